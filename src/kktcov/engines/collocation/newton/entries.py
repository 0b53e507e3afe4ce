"""The sweeps' entry points for one problem.

Numba finds a kernel's version from the types of all its arrays, at every call. For a small model
that is a tenth of a whole fit, so a batch finds them once. An entry point checks nothing: z and
the other vectors must be contiguous floats.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from kktcov.engines.collocation.newton import packing
from kktcov.engines.collocation.newton.merit import evaluate
from kktcov.engines.collocation.newton.sweeps import empty_factor, sweep_back, sweep_forward
from kktcov.engines.collocation.problem import Collocated


class Entries(NamedTuple):
    sweep_back: Callable[..., bool]
    sweep_forward: Callable[..., float]
    evaluate: Callable[..., tuple[float, float]]


CHECKED = Entries(sweep_back, sweep_forward, evaluate)


def unchecked(problem: Collocated) -> Entries:
    stages, factor, vector = packing.stages(problem), empty_factor(problem, False), np.empty(0)
    functions = problem.shared(packing.functions, None)
    return Entries(
        _entry(sweep_back, stages, functions, 0, vector, vector, factor, vector, vector),
        _entry(sweep_forward, stages, 0, factor, vector, vector),
        _entry(evaluate, stages, functions.table, 0, vector, vector, vector),
    )


def _entry(kernel: Any, *arguments: object) -> Any:
    return kernel.compile(tuple(map(numba.typeof, arguments)))
