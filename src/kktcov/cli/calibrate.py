"""Check a study's error bars by simulation.

Fits the study, takes the fit as the truth, simulates the experiments again and again on their own
sample times and inputs, refits each, and compares the scatter with the reported error bars.
"""

import argparse

import kktcov
from kktcov.cli._shared import (
    OF_A_FIT,
    OF_A_STUDY,
    add_count,
    add_options,
    call_and_save,
    check_out_folder,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OF_A_STUDY, "--covariance", *OF_A_FIT, "--processes")
    add_count(parser, "--runs", 1000, "refits", least=2)
    add_options(parser, "--seed", help="of the noise (default 0)")
    parser.add_argument(
        "--audit",
        action="store_true",
        help="solve every hundredth run with IPOPT too, and fail if the answers differ",
    )


def run(arguments: argparse.Namespace) -> None:
    check_out_folder(arguments, kktcov.Calibration.FILES)
    call_and_save(kktcov.calibrate, arguments, "calibration.html", progress=True)
