"""Every number in the article's text, and the outcome of each check that its words follow."""

from kktcov.pipeline import job

job(snakemake)

from kktcov.pipeline.files import save_table, save_text
from kktcov.replication.article.claims import check_claims, claim_table, claim_tabular
from kktcov.replication.article.macros import article_macros
from kktcov.replication.article.results import ArticleResults

results = ArticleResults(snakemake.input, snakemake.params.settings)
claims = check_claims(results)
save_text(snakemake.output.macros, article_macros(results, claims))
save_text(snakemake.output.tabular, claim_tabular(claims))
save_table(snakemake.output.claims, claim_table(claims))
