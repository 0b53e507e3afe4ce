"""Find 95% intervals that follow the likelihood, however far from quadratic it is.

Writes profile.json, profile.html and figures/.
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
    add_options(parser, *OF_A_STUDY, "--covariance", *OF_A_FIT)


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)
    check_out_folder(arguments, kktcov.Profile.FILES)
    call_and_save(kktcov.profile, arguments, "profile.html", progress=True)
