"""Run a stored fit on other data or new inputs, with bands, and score the match.

The shared parameters keep their stored values. Writes states.csv, outputs.csv, predict.json,
report.html and figures/.
"""

import argparse

import kktcov
from kktcov.cli._shared import OF_A_STUDY, add_options, call_and_save, check_out_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OF_A_STUDY, "--solver", "--no-report")
    add_options(parser, "--fit", required=True, help="the --out folder of kktcov fit")


def run(arguments: argparse.Namespace) -> None:
    check_out_folder(arguments, kktcov.Prediction.FILES)
    kktcov.Prediction.check_folder(arguments.out)
    call_and_save(kktcov.predict, arguments, "report.html", "outputs.csv")
