from kktcov.pipeline import job

job(snakemake)

from kktcov.replication.figures.situations import draw

draw(snakemake.input, snakemake.output)
