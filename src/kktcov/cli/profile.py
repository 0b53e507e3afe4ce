"""Find 95% intervals that follow the likelihood, however far from quadratic it is.

Writes profile.json, profile.html and figures/.
"""

import argparse

from kktcov.cli._shared import (
    add_solver_argument,
    add_start_arguments,
    add_study_arguments,
    announce,
    result_folder,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add_solver_argument(parser)
    add_start_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)
    from kktcov.commands.profile import profile
    from kktcov.results.profile.result import FILES

    result_folder(arguments, FILES)  # Refuses a bad --out before the work.
    result = profile(
        arguments.study,
        arguments.data,
        solver=arguments.solver,
        progress=True,
        starts=arguments.starts,
        allow_flat=arguments.allow_flat,
    )
    result.save(arguments.out)
    print(result.text(arguments.out / "profile.html"))
