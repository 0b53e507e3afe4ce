"""The fit that a study's calibration takes as the truth, or why there is none."""

from kktcov.pipeline import atomic, job

job(snakemake)

import pickle

from kktcov.commands.calibrate import plan_calibration
from kktcov.pipeline.study_outcomes import attempt

params = snakemake.params
options = {"solver": params.solver, "processes": 1, **params.options}
plan = attempt(lambda: plan_calibration(params.study, **options))
with atomic(snakemake.output[0]) as partial:
    partial.write_bytes(pickle.dumps(plan))
