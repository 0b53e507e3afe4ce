"""The files of `kktcov calibrate`, from a study's chunks."""

import pickle
from pathlib import Path

from kktcov.errors import KktcovError
from kktcov.inference.calibration.runs import Runs
from kktcov.pipeline import job
from kktcov.pipeline.study_outcomes import record
from kktcov.results.calibration import Calibration


def finish():
    plan = pickle.loads(Path(snakemake.input.plan).read_bytes())
    if isinstance(plan, str):
        raise KktcovError(plan)
    return Calibration(Runs.load(*snakemake.input.runs))


job(snakemake)
record(snakemake, "calibrate", Calibration, finish)
