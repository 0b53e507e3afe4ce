"""`kktcov compare` on a user's study and its rivals."""

from kktcov.pipeline import job

job(snakemake)

from kktcov.commands.compare import compare
from kktcov.pipeline.study_outcomes import fit_folder, record
from kktcov.results.comparison import Comparison

nested, fits = snakemake.params.options.get("nested", False), snakemake.input.fits
record(
    snakemake, "compare", Comparison, lambda: compare(list(map(fit_folder, fits)), nested=nested)
)
