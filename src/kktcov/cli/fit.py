"""Estimate a study's parameters and states, with error bars and a report.

Writes fit.json, states.csv, outputs.csv, estimates.tex, report.html and figures/; for a PEtab
problem, also parameters.tsv and simulations.tsv.
"""

import argparse

import kktcov
from kktcov.cli._shared import (
    OF_A_FIT,
    OF_A_STUDY,
    add_options,
    announce,
    call_and_save,
    check_out_folder,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OF_A_STUDY, "--covariance", *OF_A_FIT, "--processes", "--no-report")
    add_options(parser, "--seed", help="of the scattered starts (default 0)")
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="end the search then, and report the best optimum so far",
    )


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)

    from kktcov.processes import usable_cores
    from kktcov.readers.load import is_petab_file

    of_petab = kktcov.Fit.PETAB_FILES if is_petab_file(arguments.study) else ()
    check_out_folder(arguments, kktcov.Fit.FILES + of_petab)
    arguments.processes = arguments.processes or usable_cores()
    call_and_save(kktcov.fit, arguments, "report.html", "fit.json", progress=True)
