"""`kktcov sample` on one of the user's studies."""

from kktcov.commands.sample import sample
from kktcov.pipeline import job
from kktcov.pipeline.study_outcomes import record
from kktcov.results.posterior import Posterior

if __name__ == "__main__":  # Without fork, each worker process imports this script.
    job(snakemake)
    params = snakemake.params
    options = {"solver": params.solver, "processes": snakemake.threads, **params.options}
    record(snakemake, "sample", Posterior, lambda: sample(params.study, **options))
