"""Where the workflow's files are."""

from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# A wheel carries them inside the package; an editable install has them in the checkout.
ROOT = PACKAGE / "_project" if (PACKAGE / "_project").is_dir() else PACKAGE.parents[1]
WORKFLOW = ROOT / "workflow"
# The Snakemake module that builds a paper of one's own.
MODULE = str(WORKFLOW / "module" / "Snakefile")
# The list of verdicts, in the folder that the module generates for LaTeX.
VERDICTS = "verdicts.txt"
