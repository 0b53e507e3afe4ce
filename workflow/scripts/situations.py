"""The inverse Hessian's intervals and the default ones, on ordinary data."""

from kktcov.pipeline import job

job(snakemake)

from kktcov.pipeline.files import save_table
from kktcov.replication.situations import situation_table

save_table(snakemake.output[0], situation_table(snakemake.params.seed, snakemake.params.runs))
