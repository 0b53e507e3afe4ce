"""Rank stored fits of the same data by AIC, AICc and BIC.

Writes compare.json, compare.tex, compare.html and figures/.
"""

import argparse
from pathlib import Path

from kktcov.cli._shared import add_out_argument, add_report_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "fits", type=Path, nargs="+", metavar="DIR", help="two or more --out folders of kktcov fit"
    )
    add_out_argument(parser)
    parser.add_argument(
        "--nested",
        action="store_true",
        help="each model contains those with fewer estimates: add likelihood-ratio tests",
    )
    add_report_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    from kktcov.commands.compare import compare

    result = compare(arguments.fits, nested=arguments.nested)
    result.save(arguments.out, report=arguments.report)
    print(result.text(arguments.out / ("compare.html" if arguments.report else "compare.json")))
