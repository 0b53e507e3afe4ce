"""One chunk of one repeated experiment."""

from kktcov.pipeline import atomic, job

job(snakemake)

from kktcov.pipeline.jobs import chunk_range
from kktcov.replication.repeated import run_chunk

params, indices = snakemake.params, chunk_range(snakemake.wildcards.chunk)
with atomic(snakemake.output[0]) as partial:
    print(run_chunk(snakemake.input.study, params.plan, params.seed, indices, partial))
