"""The span that each row's increment covers."""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.study.records import Experiment, Model

# This share of a time's size is rounding: 0.3 - 0.1 is not 0.2, but is that row's time.
ROUNDING = 1e-13


class Spans(NamedTuple):
    """`origins` has, by output, the reading that each row's increment is counted from.

    That is -1 for the start, a row's index, or beyond those, the place of one of the `further`
    times, which have no row. A span begins after all that happens at its first time.
    """

    origins: dict[str, Ints]
    further: Floats


def spans_of(model: Model, experiment: Experiment) -> Spans:
    times, origins, further = experiment.times, {}, np.empty(0)
    for name, output in model.outputs.items():
        if output.span:
            slack = ROUNDING * abs(times[[0, -1]]).max()
            begins = np.maximum(times - output.span, experiment.start)
            origins[name] = np.searchsorted(times, begins + slack, "right") - 1
            lacking = begins - np.append(times, experiment.start)[origins[name]] > slack
            own, places = np.unique(begins[lacking], return_inverse=True)
            origins[name][lacking] = len(times) + len(further) + places
            further = np.append(further, own)
        elif output.increment:
            origins[name] = np.searchsorted(times, times, "left") - 1
    return Spans(origins, further)
