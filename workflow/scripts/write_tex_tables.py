"""The article's tables."""

from kktcov.pipeline import job

job(snakemake)

from kktcov.pipeline.files import save_text
from kktcov.replication.article.results import ArticleResults
from kktcov.replication.article.tables import TABLES

results = ArticleResults(snakemake.input, snakemake.params.settings)
for name, path in snakemake.output.items():
    save_text(path, TABLES[name](results))
