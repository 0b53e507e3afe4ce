"""What a generator of starts is given, and what it gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from kktcov.arrays import Floats
from kktcov.newton.work import Work
from kktcov.problem import Problem
from kktcov.search.ending import Ending
from kktcov.search.scene import Scene

Served = TypeVar("Served", bound=Problem)


@dataclass(frozen=True)
class Start:
    """A point to solve from.

    An `unlimited` start may take any number of slow steps, and change its rates' signs at once.
    `solver` overrides the search's own.
    """

    z: Floats
    unlimited: bool = False
    solver: str | None = None


@dataclass(frozen=True)
class Turn(Generic[Served]):
    """What a generator is given each time that it is asked for a start.

    `number` counts its earlier turns, and `rng` is this turn's own. The generator adds what it
    costs to `work`, and keeps any fits of its own within the `allowance` of operations.
    """

    scene: Scene
    problem: Served
    number: int
    rng: np.random.Generator
    best: Ending | None
    solver: str
    work: Work
    allowance: float

    @property
    def has_good_fit(self) -> bool:
        return self.best is not None and self.best.plausible


@dataclass(frozen=True)
class Generator:
    """A way to make starts, for the kind of problem that it `serves`.

    `make` yields the points of one start, which are tried until a fit leaves only noise
    unexplained. It yields none where it has nothing to offer.

    A generator that `repeats` draws at random, and has turn after turn. A `rescue` has no turn
    while the best fit leaves only noise. One that `polishes` has a turn for each new best optimum,
    whatever the budget, and all its points are tried.
    """

    origin: str
    make: Callable[[Turn[Any]], Iterator[Start]]
    serves: type[Problem]
    repeats: bool = False
    rescue: bool = False
    polishes: bool = False
