# What the rules of our article and of a user's have in common. Each sets RESULTS for itself.

from pathlib import Path

from kktcov.pipeline.jobs import chunk_range, chunks
from kktcov.pipeline.stamps import record_sources

# The folder that holds workflow/: the checkout, or its copy in an installed package.
ROOT = Path(str(workflow.current_basedir)).absolute().parents[1]
# Our own article must have no overfull box, and no date of the build.
ARTICLE_IS_STRICT = True


def near(path):
    """Relative where possible, so that moving the project's folder makes nothing out of date."""
    path = Path(path).absolute()
    return (path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path).as_posix()


def code(script):
    """A script, the library files that it uses, and the versions of the numerical packages."""
    file, stamp = ROOT / f"workflow/scripts/{script}.py", f".snakemake/sources/{script}.txt"
    if workflow.is_main_process:
        record_sources(file, Path(stamp))
    return [near(file), stamp, VERSIONS]


def table(name):
    return f"{RESULTS}/tables/{name}.csv"


def reported_table(name):
    return report(table(name), caption=f"../report/{name}.rst", category="Tables")


wildcard_constraints:
    chunk=r"\d+-\d+",
