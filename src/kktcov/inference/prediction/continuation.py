"""Rows after the last measurement: a simulation that goes on from the estimated state.

They cannot change an estimate, and an optimiser would struggle with a path that nothing holds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from kktcov.inference.prediction.held import Held, own_name
from kktcov.inference.tracks import Curve, OutputCurve, Track, Variances, gradients_of
from kktcov.newton.collocated import CollocatedSolution
from kktcov.newton.solution import Solution
from kktcov.problem.jumps import still_to_act
from kktcov.study.records import Experiment, Study, Unknown

_Curve = TypeVar("_Curve", bound=Curve)


@dataclass(frozen=True, kw_only=True)
class Continued(Track):
    """A track, and a `tail` whose first row and node are its last."""

    whole: Experiment
    tail: Track

    @property
    def experiment(self) -> Experiment:
        return self.whole

    @cached_property
    def states(self) -> dict[str, Curve]:
        head = Track(self.problem, self.z, self.variances, reaches=self.reaches)
        return {name: _join(curve, self.tail.states[name]) for name, curve in head.states.items()}

    def _observe(self, names: list[str], at: Literal["rows", "nodes"]) -> list[OutputCurve]:
        return list(map(_join, super()._observe(names, at), self.tail._observe(names, at)))


def informed_rows(experiment: Experiment) -> int:
    """How many rows lie at or before the time of the last measurement."""
    measured = ~np.isnan(list(experiment.measured.values())).all(axis=0)
    return int(np.searchsorted(experiment.times, experiment.times[measured][-1], "right"))


def first_rows(study: Study, count: int) -> Study:
    return replace(study, experiments=(study.experiments[0].with_rows(slice(count)),))


def rest(study: Study, count: int) -> Study:
    """From the last of the first `count` rows on, with every initial state left open."""
    later = still_to_act(study.model, study.experiments[0], count - 1)
    later = later.with_rows(slice(count - 1, None))
    later = replace(
        later,
        start=float(later.times[0]),
        measured={name: np.full(len(later.times), np.nan) for name in later.measured},
        censored={},
        initial=dict.fromkeys(study.model.states, Unknown()),
    )
    return replace(study, experiments=(later,))


def handover(solution: CollocatedSolution, held: Held, variances: Variances) -> Held:
    """The parameters and the last state, named as the rest's estimates, with their covariance."""
    problem = solution.problem
    (experiment,), (segment,) = problem.study.experiments, problem.segments
    names = [problem.names[index] for index in segment.parameters.values()]
    names += [own_name(f"{state}(0)", experiment) for state in problem.study.model.states]
    which = np.array([*segment.parameters.values(), *segment.states[-1]])
    return as_held(solution, held, variances, dict(zip(names, which.tolist(), strict=True)))


def as_held(solution: Solution, held: Held, variances: Variances, places: dict[str, int]) -> Held:
    """Some of the solution's unknowns, with their own covariance and that of the held values."""
    problem, given, which = solution.problem, solution.covariance(), list(places.values())
    picks = gradients_of(np.array(which), problem.size)
    # The inverse Hessian's correlations, at the size that `variances` gives.
    own = given.propagate(picks)
    widening = np.sqrt(
        np.divide(variances(picks), own.diagonal(), out=np.ones(len(own)), where=own.diagonal() > 0)
    )
    own *= np.outer(widening, widening)
    sensitivity = given.sensitivity(held.positions(problem))[which]
    moves = sensitivity @ held.root()
    values = dict(zip(places, solution.z[which].tolist(), strict=True))
    return Held(values, own + moves @ moves.T, sensitivity @ held.free)


def _join(head: _Curve, tail: _Curve) -> _Curve:
    arrays = [name for name, field in vars(head).items() if isinstance(field, np.ndarray)]
    joined: dict[str, Any] = {n: np.append(getattr(head, n), getattr(tail, n)[1:]) for n in arrays}
    return replace(head, **joined)
