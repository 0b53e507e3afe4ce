"""Rows after the last measurement: a simulation that goes on from the estimated state.

They cannot change an estimate, and an optimiser would struggle with a path that nothing holds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from scipy import sparse

from kktcov.arrow import Inverse
from kktcov.engines import JointSolution
from kktcov.engines.solution import Propagated
from kktcov.inference.prediction.held import Held, own_name
from kktcov.inference.tracks import Curve, OutputCurve, Track
from kktcov.study import Experiment, Study, Unknown

_AnyCurve = TypeVar("_AnyCurve", bound=Curve)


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
        head = Track(self.problem, self.z, self.variances, widths=self.widths)
        return {name: _join(curve, self.tail.states[name]) for name, curve in head.states.items()}

    def _observe(self, names: list[str], at: Literal["rows", "nodes"]) -> list[OutputCurve]:
        return list(map(_join, super()._observe(names, at), self.tail._observe(names, at)))


def informed_rows(experiment: Experiment) -> int:
    """How many rows lie at or before the time of the last measurement."""
    last = experiment.times[experiment.is_measured][-1]
    return int(np.searchsorted(experiment.times, last, "right"))


def rest(study: Study, count: int) -> Study:
    """From the last of the first `count` rows on, with every initial state left open."""
    later = study.experiments[0].after(count - 1)
    later = replace(
        later,
        measured={name: np.full(len(later.times), np.nan) for name in later.measured},
        censored={},
        initial=dict.fromkeys(study.model.states, Unknown()),
    )
    return replace(study, experiments=(later,))


def handover(solution: JointSolution, head: Propagated, with_last_state: bool) -> Held:
    """The head's estimates with their whole covariance, for a simulation to go on from.

    `with_last_state` puts the last state in place of the initial one.
    """
    problem = solution.problem
    (experiment,), model = problem.study.experiments, problem.study.model
    count = len(model.parameters) if with_last_state else len(problem.names)
    values = dict(zip(problem.names[:count], solution.z.tolist(), strict=False))
    rows = [sparse.eye_array(count, problem.size, format="csr")]
    path = problem.path(solution.z, 0)
    for state in model.states if with_last_state else ():
        values[own_name(f"{state}(0)", experiment)] = float(path[state].value[-1])
        rows.append(path[state].gradient[[-1]])
    picks = sparse.vstack(rows, format="csr")
    # These are the inverse Hessian's correlations, at the size that the head's own variances give.
    own, wanted = solution.covariance_of(picks), (head.own or solution.variances)(picks)
    widening = np.sqrt(np.divide(wanted, own.diagonal(), out=np.ones(len(own)), where=wanted > 0))
    inherited = head.inverse.mapped(picks @ head.sensitivity)
    covariance = own * np.outer(widening, widening) + inherited.among()
    return Held(values, Inverse.of(covariance, inherited.flat.toarray()))


def _join(head: _AnyCurve, tail: _AnyCurve) -> _AnyCurve:
    arrays = [name for name, field in vars(head).items() if isinstance(field, np.ndarray)]
    joined: dict[str, Any] = {n: np.append(getattr(head, n), getattr(tail, n)[1:]) for n in arrays}
    return replace(head, **joined)
