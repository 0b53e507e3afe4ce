"""Check a study's error bars by simulation.

Fits the study, takes the fit as the truth, simulates the experiments again and again on their own
sample times and inputs, refits each, and compares the scatter with the reported error bars.
"""

import argparse

from kktcov.cli._shared import (
    add_covariance_argument,
    add_solver_argument,
    add_start_arguments,
    add_study_arguments,
    result_folder,
    whole_number,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.add_argument(
        "--runs", type=whole_number(2), default=1000, metavar="N", help="refits (default 1000)"
    )
    parser.add_argument(
        "--seed", type=whole_number(0), default=0, metavar="S", help="of the noise (default 0)"
    )
    add_covariance_argument(parser)
    add_solver_argument(parser)
    add_start_arguments(parser)
    parser.add_argument(
        "--audit",
        action="store_true",
        help="solve every hundredth run with IPOPT too, and fail if the answers differ",
    )
    parser.add_argument(
        "--processes",
        type=whole_number(1),
        metavar="P",
        help="how many to use (default: one per usable core); the result is the same",
    )


def run(arguments: argparse.Namespace) -> None:
    from kktcov.commands.calibrate import calibrate
    from kktcov.results.calibration.result import FILES

    folder = result_folder(arguments, FILES)
    calibration = calibrate(
        arguments.study,
        arguments.data,
        runs=arguments.runs,
        seed=arguments.seed,
        covariance=arguments.covariance,
        solver=arguments.solver,
        audit=arguments.audit,
        starts=arguments.starts,
        allow_flat=arguments.allow_flat,
        processes=arguments.processes,
        progress=True,
    )
    calibration.save(folder)
    print(calibration.text(arguments.out / "calibration.html"))
