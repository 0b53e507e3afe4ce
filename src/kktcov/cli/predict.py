"""Run a stored fit on other data or new inputs, with bands, and score the match.

The shared parameters keep their stored values. Writes states.csv, outputs.csv, predict.json,
report.html and figures/.
"""

import argparse
from pathlib import Path

from kktcov.cli._shared import (
    add_report_argument,
    add_solver_argument,
    add_study_arguments,
    result_folder,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.add_argument(
        "--fit", type=Path, metavar="DIR", required=True, help="the --out folder of kktcov fit"
    )
    add_solver_argument(parser)
    add_report_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    from kktcov.commands.predict import predict
    from kktcov.results.layout import PREDICTION_FILES, refuse_folder_of_fit

    # A bad --out is refused before the work.
    result_folder(arguments, PREDICTION_FILES)
    refuse_folder_of_fit(arguments.out)
    result = predict(arguments.study, arguments.data, fit=arguments.fit, solver=arguments.solver)
    result.save(arguments.out, report=arguments.report)
    print(result.text(arguments.out / ("report.html" if arguments.report else "outputs.csv")))
