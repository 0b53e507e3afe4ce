"""The article's tables."""

from kktcov.pipeline import job

job(snakemake)

from kktcov.pipeline.files import save_text
from kktcov.replication.article import tables
from kktcov.replication.article.results import ArticleResults

results = ArticleResults(snakemake.input, snakemake.params.settings)
for name, path in snakemake.output.items():
    save_text(path, getattr(tables, name)(results))
