"""One chunk of a study's calibration; an empty file where there is no plan."""

from kktcov.pipeline import atomic, job

job(snakemake)

import pickle
from pathlib import Path

from kktcov.inference.calibration.monte_carlo import MonteCarlo
from kktcov.pipeline.jobs import chunk_range

plan = pickle.loads(Path(snakemake.input.plan).read_bytes())
with atomic(snakemake.output[0]) as partial:
    if isinstance(plan, MonteCarlo):
        plan.run(chunk_range(snakemake.wildcards.chunk)).save(partial)
    else:
        partial.touch()
