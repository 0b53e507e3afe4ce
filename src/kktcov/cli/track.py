"""Estimate states and parameters row by row, each from the past alone, over a moving window.

Writes states.csv, track.json, track.tex, track.html and figures/.
"""

import argparse

import kktcov
from kktcov.cli._shared import OF_A_STUDY, add_count, add_options, call_and_save, check_out_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OF_A_STUDY, "--no-report")
    add_options(
        parser, "--fit", help="the --out folder of kktcov fit, to start the parameters from"
    )
    add_count(parser, "--horizon", 20, "how many past rows each update fits again")


def run(arguments: argparse.Namespace) -> None:
    check_out_folder(arguments, kktcov.Tracking.FILES)
    kktcov.Tracking.check_folder(arguments.out)
    call_and_save(kktcov.track, arguments, "track.html", "states.csv", progress=True)
