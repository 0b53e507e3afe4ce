"""Take an optimum of the search to the study's own scheme, and to a mesh that is fine enough."""

import contextlib
import math
from dataclasses import replace
from typing import Any

from kktcov.engines import JointSolution, has_alternative, settle_mesh
from kktcov.engines.refinement import Settled
from kktcov.engines.starts.base import DISTORTED_COST, Starts
from kktcov.engines.starts.floors import NoNoise
from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.search.joint import JointStrategy
from kktcov.search.optima import JointOptimum
from kktcov.search.quality import Quality

_NOT_CONVERGED = (
    "The log-likelihood was still rising when the iterations ran out, so this is the best "
    "point reached and not an optimum. Its error bars do not hold. Fit again from these "
    "estimates, or give bounds or a prior to what the data leave free."
)


def finish(
    strategy: JointStrategy, optimum: JointOptimum, allow_flat: bool
) -> Settled[JointSolution]:
    """The second engine takes over where the optimum is flat, or the first one fails there.

    It also has the last word on a path that crosses a kink or a narrow feature,
    as its nodes move with those.
    """
    first = strategy.starts
    if not has_alternative(strategy.wanted, strategy.solver):
        return _settle(first, restore(strategy, optimum, first), allow_flat)
    if optimum.flat and optimum.by_fallback:
        return _settle(strategy.fallback, restore(strategy, optimum, strategy.fallback), allow_flat)
    try:
        restored = restore(strategy, optimum, first)
        if exact := _across_kinks(strategy, restored, allow_flat):
            return exact
        settled = _settle(first, restored, allow_flat and not optimum.flat)
    except NoNoise:
        raise
    except (ConvergenceError, CovarianceError) as error:
        if solution := _handed_over(strategy, optimum):
            return _settle(strategy.fallback, solution, allow_flat)
        if isinstance(error, CovarianceError) and allow_flat:
            return _settle(first, restore(strategy, optimum, first), allow_flat)
        raise
    # The search's mesh may have stepped over the kinks, or have flattered the cost.
    return _across_kinks(strategy, settled.fit, allow_flat) or settled


def _across_kinks(
    strategy: JointStrategy, solution: JointSolution, allow_flat: bool
) -> Settled[JointSolution] | None:
    """The second engine's answer, if it is needed. On an unstable path it fails or strays."""
    if solution.problem.passes_kinks(solution.z):
        with contextlib.suppress(ConvergenceError, CovarianceError):
            again = strategy.fallback.resume(solution.z, None, solution.solver, solution.iterations)
            if again.cost < solution.cost + DISTORTED_COST:
                return _settle(strategy.fallback, again, allow_flat)
    return None


def restore(strategy: JointStrategy, optimum: JointOptimum, starts: Starts[Any]) -> JointSolution:
    """Return the optimum as a solution of this engine, with the study's own scheme and bounds."""
    if optimum.by_fallback and starts is strategy.starts:
        return starts.adopt(restore(strategy, optimum, strategy.fallback))
    if optimum.solution is not None:
        return starts.adopt(optimum.solution)
    return starts.resume(optimum.z, optimum.multipliers, optimum.solver, optimum.iterations)


def _handed_over(strategy: JointStrategy, optimum: JointOptimum) -> JointSolution | None:
    """On an unstable path, the second engine may leave a good optimum for a poor one."""
    try:
        solution = restore(strategy, optimum, strategy.fallback)
    except NoNoise:
        raise
    except ConvergenceError:
        return None
    if optimum.quality >= Quality.SIGNAL or solution.cost <= optimum.cost + DISTORTED_COST:
        return solution
    # The first engine's mesh may also have flattered the optimum, by stepping over a feature.
    quality = JointOptimum.of(solution, strategy.starts.noise, by_fallback=True).quality
    return solution if quality < Quality.SIGNAL else None


def _settle(starts: Starts[Any], first: JointSolution, allow_flat: bool) -> Settled[JointSolution]:
    first = first.allowing_flat() if allow_flat else first
    if not first.converged:
        caveat = Caveat("not_converged", [], _NOT_CONVERGED)
        return Settled(first, [caveat], refined=False, error=math.nan)
    settled = settle_mesh(first, starts.refit)
    solution = settled.fit
    starts.floors.check(solution.problem, solution.z)
    solution = solution.allowing_flat() if allow_flat else solution.refusing_flat()
    _ = solution.warnings  # This raises if the curvature is only an effect of stopping short.
    return replace(settled, fit=solution)
