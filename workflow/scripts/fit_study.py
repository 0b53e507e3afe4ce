"""`kktcov fit` on one of the user's studies."""

from kktcov.commands.fit import fit
from kktcov.pipeline import job
from kktcov.pipeline.study_outcomes import record
from kktcov.results.fit import Fit

if __name__ == "__main__":  # Without fork, each worker process imports this script.
    job(snakemake)
    params = snakemake.params
    options = {"solver": params.solver, "processes": snakemake.threads, **params.options}
    record(snakemake, "fit", Fit, lambda: fit(params.study, **options))
