"""All that shooting's code for a study depends on, and what can be read off it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import symengine
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from kktcov.arrays import Bools
from kktcov.engines.equations import jumps_of, split_constants
from kktcov.engines.shooting.maps import JUMPS
from kktcov.errors import InputError
from kktcov.study import ZERO, Changes, Event, Expr, Hold, Steady, Study, Unknown
from kktcov.study.expressions import symbols_in
from kktcov.study.timeline import with_further_states

ELAPSED, START = symengine.Symbol("<elapsed>"), symengine.Symbol("<start>")
MIDTIME = symengine.Symbol("<midtime>")  # It is the middle of the present step.


@dataclass(frozen=True)
class Outline:
    """Equal outlines share their system.

    `constants` have the same value in every experiment, and `data` do not. `switches` are the
    comparisons that the clock turns, and `times_and_origins` the schedule's coefficients.
    """

    dynamics: Changes
    algebraic: Changes
    readings: tuple[Expr, ...]
    jumps: tuple[Changes, ...]
    cycled: tuple[Changes, ...]
    triggers: tuple[Event, ...]
    inputs: tuple[tuple[str, Expr, Hold], ...]
    switches: tuple[Expr, ...]
    times_and_origins: tuple[Expr, ...]
    estimates: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]
    data: tuple[str, ...]

    @classmethod
    def of(cls, study: Study, initial: list[str]) -> "Outline":
        """`initial` are the states that some experiment estimates."""
        model, experiments, jumps = study.model, study.experiments, jumps_of(study)
        shared, data = split_constants(constants_of(study))
        needed = [lag for timeline in study.timelines for lag in timeline.lags]
        needed += [origin_of(x, value) for e in experiments for x, value in e.initial.items()]
        readings = [part for y in model.outputs.values() for part in (y.value, y.sigma)]
        triggers = _distinct(event for timeline in study.timelines for event in timeline.triggers)
        # A lag that is known is already in the times of the knots.
        inputs = (
            (name, delay.lag if model.is_estimated(delay.lag) else ZERO, model.inputs[delay.input])
            for name, delay in model.signals.items()
        )
        return cls(
            dynamics=tuple(with_further_states(model.dynamics, jumps).items()),
            algebraic=tuple(model.algebraic.items()),
            readings=(*readings, *model.traced.values()),
            jumps=jumps,
            cycled=_distinct(jump for timeline in study.timelines for jump in timeline.cycled),
            triggers=tuple(sorted(triggers, key=lambda event: event.row)),
            inputs=tuple(inputs),
            switches=(*model.switches, *model.stairs_in_time),
            times_and_origins=_distinct(part for part in needed if part.free_symbols),
            estimates=(*model.parameters, *(f"<{state} at first>" for state in initial)),
            constants=tuple(shared.items()),
            data=tuple(data),
        )

    @property
    def states(self) -> list[str]:
        return [name for name, _ in (*self.dynamics, *self.algebraic)]

    def jump(self, changes: Changes) -> int:
        """The index of its map."""
        return JUMPS + self.jumps.index(changes)

    def matched(self) -> list[Expr]:
        """The algebraic equations, ordered so that each holds its own variable."""
        equations = [equation for _, equation in self.algebraic]
        variables = [symengine.Symbol(name) for name, _ in self.algebraic]
        holds = np.array(
            [[x in equation.free_symbols for x in variables] for equation in equations]
        )
        if not equations or holds.diagonal().all():
            return equations
        order = maximum_bipartite_matching(csr_array(holds), perm_type="row")
        if (order < 0).any():
            raise InputError(
                f"no equation determines {variables[order.argmin()]}: the index is over 1"
            )
        return [equations[k] for k in order]

    def accumulating(self) -> Bools:
        """Marks the states that no other reads, but for those that accumulate in turn.

        Only the jumps within a cycle count, so a state may be emptied or stored outside it.
        """
        reads = {name: set(row.free_symbols) for name, row in self.dynamics}
        fired = (event.captured + event.changes for event in self.triggers)
        for name, value in (change for jump in (*self.cycled, *fired) for change in jump):
            reads[name] |= (value - symengine.Symbol(name)).free_symbols
        rest = symbols_in([*dict(self.algebraic).values(), *(e.when for e in self.triggers)])
        found: list[str] = []
        while True:
            read = rest.union(*(own for name, own in reads.items() if name not in found))
            if (unread := [name for name in reads if symengine.Symbol(name) not in read]) == found:
                return np.array([name in found for name in self.states], dtype=bool)
            found = unread


def origin_of(state: str, initial: Expr | Unknown | Steady) -> Expr:
    if isinstance(initial, Unknown):
        return symengine.Symbol(f"<{state} at first>")
    if isinstance(initial, Steady):
        return ZERO if initial.origin is None else initial.origin
    return initial


def constants_of(study: Study) -> list[dict[str, float]]:
    """An experiment borrows those of the timelines' that it lacks, so that none is undefined."""
    lent = {name: value for line in study.timelines for name, value in line.constants.items()}
    pairs = zip(study.experiments, study.timelines, strict=True)
    return [e.constants | lent | line.constants | {START.name: e.start} for e, line in pairs]


def _distinct(items: Iterable) -> tuple:
    return tuple(dict.fromkeys(items))
