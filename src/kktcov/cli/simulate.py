"""Run a model at its guesses or at a stored fit, and draw noisy data that `fit` reads.

It needs no measurements. Writes data.csv, states.csv, outputs.csv, simulation.json, report.html and
figures/.
"""

import argparse
from decimal import Decimal, InvalidOperation

import kktcov
from kktcov.cli._shared import OF_A_STUDY, add_options, announce, call_and_save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OF_A_STUDY, "--no-report")
    parser.add_argument(
        "--times",
        type=_times,
        metavar="START:STOP:STEP",
        help="sample at these times, STOP included, in place of a data file's rows",
    )
    add_options(parser, "--fit", help="take the values from this --out of kktcov fit")
    add_options(parser, "--seed", help="of the noise (default 0)")


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)
    call_and_save(kktcov.simulate, arguments, "report.html", "outputs.csv")


def _times(text: str) -> list[float]:
    """The times are found in decimal arithmetic, so that three steps of 0.1 make 0.3."""
    from kktcov.study import limits

    try:
        start, stop, step = map(Decimal, text.split(":"))
        count = int((stop - start) / step) + 1 if step > 0 and stop >= start else 0
    except (ValueError, InvalidOperation, OverflowError):
        count = 0
    if count < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP:STEP, such as 0:10:0.5")
    if count > limits.ROWS:
        raise argparse.ArgumentTypeError(f"{text!r} is over the limit of {limits.ROWS:,} rows")
    return [float(start + k * step) for k in range(count)]
