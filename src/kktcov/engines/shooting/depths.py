"""The floors and the tolerance of an exact simulation, lowered until they no longer matter.

A state that has fallen matters if it is measured with relative noise, or if anything makes much of
it later on: an event, a root in an output, or another state that it seeds. And the model may
magnify any step's error. Only a second simulation can tell.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.engines.shooting.maps import RATES
from kktcov.engines.shooting.paths import Path
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.shooting.seeds import LEAST_FLOOR

_Problem = TypeVar("_Problem", bound=Condensed)

_DEEPENINGS = 12  # The floors are lowered so many times at most.
_FALLEN = 1e-3  # A state has lost digits under this share of its floor.
_FALLING = 0.9  # It is falling where a step leaves less than this share of it.
_LEAST_SHARE = 1e-12  # The first trial goes no deeper than this share of a floor.
_SAME = 1e-6  # Two simulations agree to this share of each quantity's largest value.
# Tolerances differ by the first factor, down to the second. If two paths are within the third share
# of each state's largest value, the finer one's error is about a hundredth of that.
_TIGHTER, _TIGHTEST, _CLOSE = 100.0, 5e-13, 1e-3
_ROUNDED = 1e-13  # Within this share of a state, its distance to an equilibrium is rounding.
_NOISE = 1e-9  # A state that stays under this share of the largest may be rounding error.


def deepened(problem: _Problem, estimates: Floats) -> _Problem:
    names = problem.system.states
    is_relative = np.array([symengine.Symbol(x) in problem.equations.relative for x in names], bool)
    share = _LEAST_SHARE
    for _ in range(_DEEPENINGS):
        floors, paths = problem.mesh.floors, _paths(problem, estimates)
        at_rows, fallen = np.transpose([*map(_least, paths, floors)], (1, 0, 2))
        is_measured = is_relative & (at_rows < floors) & (floors > LEAST_FLOOR)
        has_fallen = (fallen < _FALLEN * floors) & (floors > LEAST_FLOOR)
        if not (is_measured | has_fallen).any():
            break
        # What lies below a floor is unknown, and may be far lower yet.
        lower = np.where(has_fallen, floors * np.maximum((fallen / floors) ** 2, share), floors)
        lower = np.where(is_measured, at_rows * (at_rows / floors), lower).clip(LEAST_FLOOR)
        deeper = replace(problem, mesh=problem.mesh._replace(floors=lower), steps=0, _shared={})
        if len(deeper.run(estimates).failed):
            break  # That state is mere rounding error, which no step resolves.
        if not is_measured.any() and all(map(_agree, paths, _paths(deeper, estimates))):
            break
        problem, share = deeper, share**2
    return problem


def tightened(problem: _Problem, estimates: Floats) -> _Problem:
    """If even the tightest tolerance leaves the path in doubt, the problem says from when."""

    def with_tolerance(factor: float) -> _Problem:
        mesh = problem.mesh._replace(tolerance=factor * problem.mesh.tolerance)
        return replace(problem, mesh=mesh, steps=int(problem.steps / factor**0.25), _shared={})

    looser = with_tolerance(_TIGHTER)
    while not len(problem.run(estimates).failed):
        doubts = [*map(_parting, _paths(looser, estimates), _paths(problem, estimates))]
        if min(doubts) == np.inf:
            lost = tuple(_lost_to_rounding(problem, path) for path in _paths(problem, estimates))
            return replace(problem, doubted_from=lost) if min(lost) < np.inf else problem
        tighter = with_tolerance(1 / _TIGHTER)
        if tighter.mesh.tolerance < _TIGHTEST or len(tighter.run(estimates).failed):
            return replace(problem, doubted_from=tuple(doubts))
        looser, problem = problem, tighter
    return problem


def _lost_to_rounding(problem: Condensed, path: Path) -> float:
    """When a state that came within rounding of an equilibrium would have left it again, or inf.

    Every tolerance rounds such a path alike. This looks at the states that feed back on no other.
    """
    kernels, rates = problem.system.kernels, problem.system.maps[RATES]
    is_alone = kernels.differential & (np.bincount(kernels.loops)[kernels.loops] == 1)
    rows, columns = rates.first.entries.T
    if not len(own := np.flatnonzero((rows == columns) & is_alone[rows])):
        return np.inf
    points, times = path.points(path.nodes), path.times[path.nodes]
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(rates.first.function(points)[:, own])
        gaps = abs(rates.values(points)[:, rows[own]] / slopes / points[:, rows[own]])
        has_neared = np.maximum.accumulate((gaps > _ROUNDED) & (gaps < _CLOSE))
        growth = np.cumsum(slopes * np.diff(times, prepend=times[0])[:, None], axis=0)
        least = np.minimum.accumulate(np.where(has_neared & (gaps <= _ROUNDED), growth, np.inf))
        is_lost = (growth - least > np.log(_CLOSE / _ROUNDED)).any(axis=1)
    return float(times[is_lost].min(initial=np.inf))


def _parting(looser: Path, finer: Path) -> float:
    """The time of the first row at which they differ, or inf."""
    old, new = looser.differential_states(), finer.differential_states()
    sizes, is_apart = finer.peaks[: new.shape[1]], np.ones(len(new), dtype=bool)
    allowed = _CLOSE * np.maximum(sizes, _NOISE * sizes.max(initial=0))
    is_apart[: len(old)] = (abs(old - new[: len(old)]) > allowed).any(axis=1)
    return float(finer.times[finer.readings][is_apart].min(initial=np.inf))


def _paths(problem: Condensed, estimates: Floats) -> list[Path]:
    return [Path(problem.run(estimates), e) for e in range(len(problem.data))]


def _least(path: Path, floors: Floats) -> tuple[Floats, Floats]:
    """Each state's least size at a row, and at a node from which it falls further."""
    at_rows, along = (abs(path.points(at)[:, : len(floors)]) for at in (path.readings, path.nodes))
    along = np.where(along[1:] < _FALLING * along[:-1], along[:-1], 0.0)
    return at_rows.min(0, where=at_rows > 0, initial=np.inf), along.min(
        0, where=along > 0, initial=np.inf
    )


def _agree(first: Path, second: Path) -> bool:
    old, new = first.at_rows(), second.at_rows()
    if old.shape != new.shape:  # One of them broke down on the way.
        return False
    return not (abs(old - new) > _SAME * np.fmax.reduce(abs(new), axis=0)).any()
