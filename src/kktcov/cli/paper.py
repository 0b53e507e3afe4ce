"""Regenerate the article, with all its tables and figures.

Runs the pipeline that ships with the package, in DIR; the article is DIR/results/paper.pdf.
Run it again to resume after an interruption. It needs the `paper` extra, and LaTeX.
"""

import argparse

from kktcov.cli._shared import add_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, "--out", help="the folder to build in")
    parser.add_argument(
        "--quick", action="store_true", help="a draft from small runs, in DIR/results/quick"
    )
    add_options(parser, "--cores")


def run(arguments: argparse.Namespace) -> None:
    from kktcov.pipeline.packaged import build_paper

    print(build_paper(arguments.out, quick=arguments.quick, cores=arguments.cores))
