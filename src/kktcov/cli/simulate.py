"""Run a model at its guesses or at a stored fit, and draw noisy data that `fit` reads.

It needs no measurements. Writes data.csv, states.csv, outputs.csv, simulation.json, report.html and
figures/.
"""

import argparse
from decimal import Decimal, InvalidOperation
from pathlib import Path

from kktcov.cli._shared import add_report_argument, add_study_arguments, announce, whole_number
from kktcov.study import limits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.add_argument(
        "--times",
        type=_times,
        metavar="START:STOP:STEP",
        help="sample at these times, STOP included, in place of a data file's rows",
    )
    parser.add_argument(
        "--fit", type=Path, metavar="DIR", help="take the values from this --out of kktcov fit"
    )
    parser.add_argument(
        "--seed", type=whole_number(0), default=0, metavar="S", help="of the noise (default: 0)"
    )
    add_report_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    announce(arguments)
    from kktcov.commands.simulate import simulate

    options = {"times": arguments.times, "fit": arguments.fit, "seed": arguments.seed}
    result = simulate(arguments.study, arguments.data, **options)
    result.save(arguments.out, report=arguments.report)
    print(result.text(arguments.out / ("report.html" if arguments.report else "outputs.csv")))


def _times(text: str) -> list[float]:
    """In decimal arithmetic, so that three steps of 0.1 make 0.3."""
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
