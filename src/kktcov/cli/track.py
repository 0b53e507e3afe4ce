"""Estimate states and parameters row by row, each from the past alone, over a moving window.

Writes states.csv, track.json, track.tex, track.html and figures/.
"""

import argparse

from kktcov.cli._shared import (
    add_fit_argument,
    add_report_argument,
    add_study_arguments,
    result_folder,
    whole_number,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add_fit_argument(parser, "to start the parameters from")
    parser.add_argument(
        "--horizon",
        type=whole_number(1),
        default=20,
        metavar="N",
        help="how many past rows each update fits again (default 20)",
    )
    add_report_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    from kktcov.commands.track import track
    from kktcov.results.tracking.result import FILES, refuse_folder_of_states

    # A bad --out is refused before the work.
    result_folder(arguments, FILES)
    refuse_folder_of_states(arguments.out)
    result = track(
        arguments.study, arguments.data, fit=arguments.fit, horizon=arguments.horizon, progress=True
    )
    result.save(arguments.out, report=arguments.report)
    print(result.text(arguments.out / ("track.html" if arguments.report else "states.csv")))
