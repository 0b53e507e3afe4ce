"""The posterior of a condensed problem: each evaluation is a simulation and its adjoint.

Every simulation adapts its own mesh, so a chain may wander as far as a flat direction lets it. The
mesh depends on the estimates alone, which keeps the chain reversible.
"""

import functools
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import Arrow
from kktcov.engines.posterior.function import FunctionReference, function_reference
from kktcov.engines.posterior.reference import ReportedPath
from kktcov.engines.shooting.maps import READINGS
from kktcov.engines.shooting.paths import Path
from kktcov.engines.shooting.problem import Condensed

# What halving each step does to the estimate of its error, which is of order 3.
_TIGHTER = 16


@dataclass(frozen=True)
class CondensedReference(FunctionReference):
    """The path is reported at the nodes of `fitted`, which is on the fit's mesh."""

    problem: Condensed
    fitted: Condensed

    def reported_paths(self) -> list[ReportedPath]:
        model, courses = self.problem.study.model, []
        names = [*model.states, *model.algebraic, *model.traced]
        for experiment, nodes in zip(self.problem.study.experiments, self._nodes, strict=True):
            times = experiment.start + nodes
            # Adding the start back may round, and a row's node must show the row's own time.
            rows = np.searchsorted(nodes, experiment.times - experiment.start)
            times[rows.clip(max=len(nodes) - 1)] = experiment.times
            courses.append(ReportedPath(names, times))
        return courses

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
        finer, start = self._tighter(), (self.centre, self.box, self.metric)
        return CondensedReference(finer, *start, finer.gradient, self.fitted)

    def _tighter(self) -> Condensed:
        return self.problem.adaptive(self.centre, self.problem.mesh.tolerance / _TIGHTER)

    @functools.cached_property
    def _nodes(self) -> list[Floats]:
        return [np.unique(mesh) for mesh in self.fitted.meshes]


def condensed_reference(fitted: Condensed, optimum: Floats) -> CondensedReference:
    problem = fitted.adaptive(optimum)
    found = function_reference(
        problem, optimum, problem.gradient, functools.partial(information, problem)
    )
    problem = problem.with_bounds(found.problem.lower, found.problem.upper)
    return CondensedReference(problem, found.centre, found.box, found.metric, found.cost, fitted)


def information(problem: Condensed, z: Floats) -> Arrow:
    """The expected Hessian, which is never indefinite."""
    table, expansion = problem.estimates, problem.expand(z)
    return Arrow(table.columns, table.own, expansion.information, expansion.priors.information)
