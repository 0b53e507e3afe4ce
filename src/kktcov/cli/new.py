"""Start a paper of your own, whose numbers come from your studies.

Writes a small Snakemake project: an example study, a LaTeX article, a config and a GitHub
workflow. No file in DIR is overwritten, though a .gitignore gains a few lines. `kktcov build DIR`
then makes the PDF.
"""

import argparse
import shlex
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the project's folder")


def run(arguments: argparse.Namespace) -> None:
    from kktcov.pipeline.scaffold import new_project

    folder = arguments.folder
    new_project(folder)
    print(f"Put your studies in {folder / 'studies'}, and write in {folder / 'paper/paper.tex'}.")
    print(f"Make the PDF with: kktcov build {shlex.quote(folder.as_posix())}")
