"""Find what a planned experiment will tell, and which one would tell most.

Writes design.json, plan.csv, design.tex, design.html and figures/.
"""

import argparse

import kktcov
from kktcov.cli._shared import OF_A_STUDY, add_options, call_and_save, check_out_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OF_A_STUDY, "--no-report")
    add_options(
        parser, "--fit", help="the --out folder of kktcov fit, whose information is already had"
    )
    add_options(parser, "--starts", default=8, help="of the search (default 8)")
    add_options(parser, "--seed", help="of the starts (default 0)")


def run(arguments: argparse.Namespace) -> None:
    check_out_folder(arguments, kktcov.Design.FILES)
    call_and_save(kktcov.design, arguments, "design.html", "design.json", progress=True)
