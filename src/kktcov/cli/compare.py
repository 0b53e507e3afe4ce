"""Rank stored fits of the same data by AIC, AICc and BIC.

Writes compare.json, compare.tex, compare.html and figures/.
"""

import argparse
from pathlib import Path

import kktcov
from kktcov.cli._shared import add_options, call_and_save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "fits", type=Path, nargs="+", metavar="DIR", help="two or more --out folders of kktcov fit"
    )
    add_options(parser, "--out", "--no-report")
    parser.add_argument(
        "--nested",
        action="store_true",
        help="each model contains those with fewer estimates: add likelihood-ratio tests",
    )


def run(arguments: argparse.Namespace) -> None:
    call_and_save(kktcov.compare, arguments, "compare.html", "compare.json")
