"""`kktcov predict`, `simulate`, `track` or `design` on a study, from its fit if it has one."""

from kktcov.pipeline import job

job(snakemake)

from functools import partial

from kktcov.commands.design import design
from kktcov.commands.predict import predict
from kktcov.commands.simulate import simulate
from kktcov.commands.track import track
from kktcov.pipeline.study_outcomes import fit_folder, record
from kktcov.results.design import Design
from kktcov.results.prediction import Prediction
from kktcov.results.simulation import Simulation
from kktcov.results.tracking import Tracking

params, analysis = snakemake.params, snakemake.wildcards.analysis
command, kind = {
    "predict": (partial(predict, solver=params.solver), Prediction),
    "simulate": (partial(simulate, seed=params.seed), Simulation),
    "track": (track, Tracking),
    "design": (design, Design),
}[analysis]
record(
    snakemake,
    analysis,
    kind,
    lambda: command(params.study, fit=fit_folder(*snakemake.input.fit), **params.options),
)
