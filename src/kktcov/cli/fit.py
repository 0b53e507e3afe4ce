"""Estimate a study's parameters and states, with error bars and a report.

Writes fit.json, states.csv, outputs.csv, estimates.tex, report.html and figures/; for a PEtab
problem, also parameters.tsv and simulations.tsv.
"""

import argparse

from kktcov.cli._shared import (
    add_covariance_argument,
    add_report_argument,
    add_solver_argument,
    add_start_arguments,
    add_study_arguments,
    announce,
    result_folder,
    whole_number,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add_covariance_argument(parser)
    add_solver_argument(parser)
    add_start_arguments(parser)
    parser.add_argument(
        "--seed",
        type=whole_number(0),
        default=0,
        metavar="S",
        help="of the scattered starts (default 0)",
    )
    parser.add_argument(
        "--processes",
        type=whole_number(1),
        metavar="P",
        help="how many to use (default: one per usable core); the result is the same",
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="end the search then, and report the best optimum so far",
    )
    add_report_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)
    from kktcov.commands.fit import fit
    from kktcov.processes import usable_cores
    from kktcov.readers.load import is_petab_file
    from kktcov.results.layout import FIT_FILES, PETAB_FILES

    files = FIT_FILES + (PETAB_FILES if is_petab_file(arguments.study) else ())
    result_folder(arguments, files)  # Refuses a bad --out before the work.
    result = fit(
        arguments.study,
        arguments.data,
        covariance=arguments.covariance,
        solver=arguments.solver,
        starts=arguments.starts,
        seed=arguments.seed,
        processes=arguments.processes or usable_cores(),
        time_limit=arguments.time_limit,
        allow_flat=arguments.allow_flat,
        progress=True,
    )
    result.save(arguments.out, report=arguments.report)
    print(result.text(arguments.out / ("report.html" if arguments.report else "fit.json")))
