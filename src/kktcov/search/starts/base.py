"""What a generator of starts is given, and what it gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Work
from kktcov.engines.collocation.problem import Collocated
from kktcov.search.ending import Ending
from kktcov.search.scene import Scene

Served = TypeVar("Served", bound=Problem)


@dataclass(frozen=True)
class Start:
    """A point to solve from. A `signed` one trusts the signs of its rates.

    A `patient` one may take any number of slow steps. `solver` overrides the search's own.
    """

    z: Floats
    signed: bool = True
    patient: bool = False
    solver: str | None = None


@dataclass(frozen=True)
class Turn(Generic[Served]):
    """`number` counts this generator's earlier turns, and `rng` is the turn's own.

    A generator adds what it costs to `work`, and keeps its own fits within the `allowance`.
    `search_alone` gives the best optimum of a smaller problem, within so many operations.
    """

    scene: Scene
    problem: Served
    number: int
    rng: np.random.Generator
    best: Ending | None
    solver: str
    work: Work
    allowance: float
    search_alone: Callable[[Collocated, float], tuple[Ending | None, float]]

    @property
    def satisfied(self) -> bool:
        return self.best is not None and self.best.plausible


@dataclass(frozen=True)
class Generator:
    """`make` yields a start's points: they are tried until one leaves only noise unexplained.

    It yields none where it has nothing to offer. A generator that `repeats` draws at random, and
    has turn after turn. A `rescue` has no turn while the best fit leaves only noise. One that
    `polishes` has a turn for each new best optimum, whatever the budget, and tries all its points.
    """

    origin: str
    make: Callable[[Turn[Any]], Iterator[Start]]
    serves: type[Problem]
    repeats: bool = False
    rescue: bool = False
    polishes: bool = False
