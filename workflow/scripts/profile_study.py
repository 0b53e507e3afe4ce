"""`kktcov profile` on one of the user's studies."""

from kktcov.pipeline import job

job(snakemake)

from kktcov.commands.profile import profile
from kktcov.pipeline.study_outcomes import record
from kktcov.results.profile import Profile

params = snakemake.params
options = {"solver": params.solver, **params.options}
record(snakemake, "profile", Profile, lambda: profile(params.study, **options))
