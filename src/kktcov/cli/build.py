"""Fit a project's studies and typeset its paper.

Runs Snakemake in a folder that `kktcov new` wrote, and redoes only what is out of date. The paper
is DIR/results/paper.pdf. It needs the `paper` extra, and LaTeX.
"""

import argparse
from pathlib import Path

from kktcov.cli._shared import add_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=Path(),
        metavar="DIR",
        help="the project's folder (default: this one)",
    )
    add_options(parser, "--cores")
    parser.add_argument(
        "--profile",
        metavar="PROFILE",
        help="a Snakemake profile, such as the project's profiles/slurm",
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="only list what is out of date, and why"
    )


def run(arguments: argparse.Namespace) -> None:
    from kktcov.pipeline.packaged import build_project

    options = {"cores": arguments.cores, "profile": arguments.profile}
    print(build_project(arguments.folder, dry_run=arguments.dry_run, **options), end="")
