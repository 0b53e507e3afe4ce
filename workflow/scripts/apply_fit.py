"""`kktcov predict`, `simulate`, `track` or `design` on a study, from its fit if it has one."""

from kktcov.pipeline import job

job(snakemake)

from functools import partial

from kktcov.commands.design import design
from kktcov.commands.predict import predict
from kktcov.commands.simulate import simulate
from kktcov.commands.track import track
from kktcov.pipeline.study_outcomes import fit_folder, record
from kktcov.results import layout
from kktcov.results.design import result as designing
from kktcov.results.tracking import result as tracking

params, analysis = snakemake.params, snakemake.wildcards.analysis
command, files = {
    "predict": (partial(predict, solver=params.solver), layout.PREDICTION_FILES),
    "simulate": (partial(simulate, seed=params.seed), layout.simulation_files(petab=True)),
    "track": (track, tracking.FILES),
    "design": (design, designing.FILES),
}[analysis]
record(
    snakemake,
    analysis,
    files,
    lambda: command(params.study, fit=fit_folder(*snakemake.input.fit), **params.options),
)
