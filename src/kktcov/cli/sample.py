"""Draw from a study's posterior by Hamiltonian Monte Carlo.

Writes sample.json, draws.csv, sample.html and figures/.
"""

import argparse

import kktcov
from kktcov.cli._shared import (
    OF_A_FIT,
    OF_A_STUDY,
    add_count,
    add_options,
    announce,
    call_and_save,
    check_out_folder,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OF_A_STUDY, *OF_A_FIT, "--processes", "--no-report")
    add_count(parser, "--draws", 1000, "in each chain, after its warm-up")
    add_count(parser, "--chains", 4, "how many", metavar="C")
    add_options(parser, "--seed", help="of the chains (default 0)")
    parser.add_argument(
        "--acceptance",
        type=float,
        metavar="P",
        help="what the step size is tuned for (default: 0.8 if the posterior is nearly Gaussian, "
        "else 0.95); raise it against divergences",
    )


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)
    check_out_folder(arguments, kktcov.Posterior.FILES)
    call_and_save(kktcov.sample, arguments, "sample.html", "sample.json", progress=True)
