"""The options that several commands take, and the one way in which a command is run."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def whole_number(least: int) -> Callable[[str], int]:
    """An argparse type for counts and seeds."""

    def parse(text: str) -> int:
        try:
            if int(text) >= least:
                return int(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")

    return parse


_OPTIONS: dict[str, dict[str, Any]] = {
    "study": {"type": Path, "metavar": "STUDY.yaml", "help": "the study file"},
    "--data": {"type": Path, "metavar": "FILE", "help": "a data file in place of the study's"},
    "--out": {"type": Path, "metavar": "DIR", "required": True, "help": "the results' folder"},
    "--fit": {"type": Path, "metavar": "DIR"},
    "--seed": {"type": whole_number(0), "default": 0, "metavar": "S"},
    "--covariance": {
        "choices": ("auto", "hessian", "gauss-newton", "sandwich", "coloured"),
        "help": "the kind of error bar (default: the study's `covariance`, or else auto)",
    },
    "--guesses": {"type": Path, "metavar": "DIR", "help": "start from this stored fit's estimates"},
    "--solver": {
        "choices": ("auto", "newton", "ipopt"),
        "default": "auto",
        "help": "auto (the default) takes Newton's method, then IPOPT where that cannot finish",
    },
    "--starts": {
        "type": whole_number(1),
        "metavar": "N",
        "help": "make exactly N starts; 1 is a local fit from the guesses (default: as many as the "
        "fit seems to need)",
    },
    "--allow-flat": {
        "action": "store_true",
        "help": "where the data leave some estimates free, name those and report the rest",
    },
    "--processes": {
        "type": whole_number(1),
        "metavar": "P",
        "help": "how many to use (default: one per usable core); the result is the same",
    },
    "--cores": {"type": whole_number(1), "metavar": "N", "help": "how many to use (default: all)"},
    "--no-report": {
        "dest": "report",
        "action": "store_false",
        "help": "write no HTML report and no figures",
    },
}
OF_A_STUDY = ("study", "--data", "--out")
OF_A_FIT = ("--guesses", "--solver", "--starts", "--allow-flat")


def add_options(parser: argparse.ArgumentParser, *names: str, **changes: Any) -> None:
    """Add shared options. `changes` are argparse's keywords, for what differs in this command."""
    for name in names:
        parser.add_argument(name, **_OPTIONS[name] | changes)


def add_count(
    parser: argparse.ArgumentParser,
    name: str,
    default: int,
    what: str,
    least: int = 1,
    metavar: str = "N",
) -> None:
    """Add an option that is a whole number, whose help names its default."""
    text = f"{what} (default {default})"
    parser.add_argument(name, type=whole_number(least), default=default, metavar=metavar, help=text)


def announce(arguments: argparse.Namespace) -> None:
    """Say so before the imports and the compilation, which can take many seconds."""
    print(f"Reading and compiling {arguments.study}", file=sys.stderr, flush=True)


def check_out_folder(arguments: argparse.Namespace, files: Sequence[str]) -> None:
    """Refuse before the work an `--out` that is not writable, or would lose the study's files."""
    from kktcov.readers.load import study_files
    from kktcov.results.report import refuse_bad_folder

    data = [arguments.data] if arguments.data else []
    inputs = study_files(arguments.study, data_replaced=bool(data)) + data
    refuse_bad_folder(arguments.out, files, inputs)


def call_and_save(
    function: Callable[..., Any],
    arguments: argparse.Namespace,
    report: str,
    without_report: str = "",
    **more: Any,
) -> None:
    """Pass each option as a keyword, save the result, and print a summary that names a file."""
    from kktcov.compiler.helpers import compiling_beside
    from kktcov.processes import usable_cores

    options = vars(arguments) | more
    del options["run"], options["version"], options["out"]
    saving = {"report": options.pop("report")} if "report" in options else {}
    with compiling_beside(options.get("processes") or usable_cores()):
        result = function(**options)
        result.save(arguments.out, **saving)
    print(result.text(arguments.out / (report if saving.get("report", True) else without_report)))
