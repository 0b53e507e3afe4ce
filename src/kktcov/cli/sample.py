"""Draw from a study's posterior by Hamiltonian Monte Carlo.

Writes sample.json, draws.csv, sample.html and figures/.
"""

import argparse

from kktcov.cli._shared import (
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
    parser.add_argument(
        "--draws",
        type=whole_number(1),
        default=1000,
        metavar="N",
        help="in each chain, after its warm-up (default 1000)",
    )
    parser.add_argument(
        "--chains", type=whole_number(1), default=4, metavar="C", help="how many (default 4)"
    )
    parser.add_argument(
        "--seed", type=whole_number(0), default=0, metavar="S", help="of the chains (default 0)"
    )
    parser.add_argument(
        "--acceptance",
        type=float,
        metavar="P",
        help="what the step size is tuned for (default: 0.8 if the posterior is nearly Gaussian, "
        "else 0.95); raise it against divergences",
    )
    parser.add_argument(
        "--processes",
        type=whole_number(1),
        metavar="P",
        help="how many to use (default: one per usable core); the draws are the same",
    )
    add_solver_argument(parser)
    add_start_arguments(parser)
    add_report_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)
    from kktcov.commands.sample import sample
    from kktcov.results.posterior.result import FILES

    result_folder(arguments, FILES)  # Refuses a bad --out before the work.
    posterior = sample(
        arguments.study,
        arguments.data,
        draws=arguments.draws,
        chains=arguments.chains,
        seed=arguments.seed,
        acceptance=arguments.acceptance,
        solver=arguments.solver,
        starts=arguments.starts,
        allow_flat=arguments.allow_flat,
        processes=arguments.processes,
        progress=True,
    )
    posterior.save(arguments.out, report=arguments.report)
    print(posterior.text(arguments.out / ("sample.html" if arguments.report else "sample.json")))
