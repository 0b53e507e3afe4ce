"""Find what a planned experiment will tell, and which one would tell most.

Writes design.json, plan.csv, design.tex, design.html and figures/.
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
    add_fit_argument(parser, "whose information counts as already had")
    parser.add_argument(
        "--starts", type=whole_number(1), default=8, metavar="N", help="of the search (default 8)"
    )
    parser.add_argument(
        "--seed", type=whole_number(0), default=0, metavar="S", help="of the starts (default 0)"
    )
    add_report_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    from kktcov.commands.design import design
    from kktcov.results.design.result import FILES

    result_folder(arguments, FILES)  # Refuses a bad --out before the work.
    result = design(
        arguments.study,
        arguments.data,
        fit=arguments.fit,
        starts=arguments.starts,
        seed=arguments.seed,
        progress=True,
    )
    result.save(arguments.out, report=arguments.report)
    print(result.text(arguments.out / ("design.html" if arguments.report else "design.json")))
