"""The posterior of a condensed problem: each evaluation is a simulation and its adjoint.

Every simulation adapts its own mesh, so a chain may wander as far as a flat direction lets it. The
mesh depends on the estimates alone, which keeps the chain reversible.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import diagonal_of
from kktcov.engines.posterior.bounds import Box, change_variables, off_bounds, place_estimates
from kktcov.engines.posterior.metric import Metric, first_metric
from kktcov.engines.posterior.reference import Phase, Reference, ReportedPath, for_sampling
from kktcov.engines.posterior.trajectory import DIVERGENT, kick, kick_and_drift
from kktcov.engines.shooting.maps import READINGS
from kktcov.engines.shooting.paths import Path
from kktcov.engines.shooting.problem import Condensed

# What halving each step does to the estimate of its error, which is of order 3.
_TIGHTER = 16


@dataclass(frozen=True)
class CondensedReference(Reference):
    """The path is reported at the nodes of `fitted`, which is on the fit's mesh."""

    problem: Condensed
    fitted: Condensed

    def density(self) -> "_CondensedDensity":
        return _CondensedDensity(self)

    def reported_paths(self) -> list[ReportedPath]:
        model, paths = self.problem.study.model, []
        names = [*model.states, *model.algebraic, *model.traced]
        for experiment, nodes in zip(self.problem.study.experiments, self._nodes, strict=True):
            times = experiment.start + nodes
            # Adding the start back may round, and a row's node must show the row's own time.
            rows = np.searchsorted(nodes, experiment.times - experiment.start)
            times[rows.clip(max=len(nodes) - 1)] = experiment.times
            paths.append(ReportedPath(names, times))
        return paths

    def path(self, z: Floats) -> Floats:
        """At a jump, the values are those after it."""
        model, system, run = self.problem.study.model, self.problem.system, self.fitted.run(z)
        states = [system.states.index(name) for name in (*model.states, *model.algebraic)]
        traced = 2 * len(model.outputs) + np.arange(len(model.traced))
        if len(run.failed):
            return np.full((sum(map(len, self._nodes)), len(states) + len(traced)), np.nan)
        parts = []
        for e, nodes in enumerate(self._nodes):
            path = Path(run, e)
            shown = np.flatnonzero(path.entries["hidden"] == 0)
            parts.append(path.points(shown[np.searchsorted(path.times[shown], nodes, "right") - 1]))
        points = np.vstack(parts)
        return np.hstack([points[:, states], system.maps[READINGS].values(points)[:, traced]])

    def mesh_changes(self, draws: Floats) -> Floats:
        if self.problem.study.mesh.step or self.problem.study.model.discrete:
            return np.zeros(len(draws))
        finer = self._tighter()
        return np.array([finer.evaluate(z)[0] - self.problem.evaluate(z)[0] for z in draws])

    def refined(self) -> "CondensedReference":
        return replace(self, problem=self._tighter())

    def _tighter(self) -> Condensed:
        return self.problem.adaptive(self.centre, self.problem.mesh.tolerance / _TIGHTER)

    @functools.cached_property
    def _nodes(self) -> list[Floats]:
        return [np.unique(mesh) for mesh in self.fitted.meshes]


class _CondensedDensity:
    def __init__(self, reference: CondensedReference) -> None:
        self._reference, self.z = reference, reference.centre.copy()

    def potential(self, position: Floats, gradient: Floats) -> float:
        box = self._reference.box
        place_estimates(box, self._reference.centre, position, self.z)
        if not np.isfinite(self.z).all():
            return math.inf
        with np.errstate(all="ignore"):
            value, slopes = self._reference.problem.gradient(self.z)
        gradient.fill(0.0)
        value += change_variables(box, position, self.z, slopes, gradient)
        return value if math.isfinite(value) else math.inf

    def leapfrog(
        self, metric: Metric, angle: float, steps: int, value: float, phase: Phase
    ) -> tuple[float, float, int]:
        size = len(phase.position)
        start, gained = value + kick(metric, size, 0.0, phase), 0.0
        for taken in range(1, steps + 1):
            kick_and_drift(metric, size, angle, phase)
            value = self.potential(phase.position, phase.gradient)
            if not (gained := value + kick(metric, size, angle, phase) - start) < DIVERGENT:
                return value, math.inf, taken
        return value, gained, steps


def condensed_reference(fitted: Condensed, optimum: Floats) -> CondensedReference:
    problem = for_sampling(fitted.adaptive(optimum))
    hessian = problem.information(optimum)
    steepness = abs(problem.gradient(optimum)[1]) + np.sqrt(abs(diagonal_of(hessian)))
    centre = off_bounds(problem, optimum, steepness, lambda z: problem.gradient(z)[0])
    hessian = hessian if centre is optimum else problem.information(centre)
    box = Box.around(problem, centre)
    return CondensedReference(problem, centre, box, first_metric([hessian], box), fitted)
