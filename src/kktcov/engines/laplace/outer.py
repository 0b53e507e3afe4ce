"""Newton's method on the marginal cost, over the parameters."""

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Arrow, Inverse, diagonal_of, invert, step_in_region
from kktcov.engines.laplace.differences import RELATIVE_STEP, Differences
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import Mode
from kktcov.engines.laplace.scales import better_off_bound, lift, onto_bounds
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.engines.problem import Problem
from kktcov.engines.work import Iterate, notify_watcher
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.kkt.collinearity import flat_error
from kktcov.words import in_words

_MAX_ITERATIONS = 60
# In standard deviations: a step that is negligible; one that a batch takes as its last, if it is
# shorter than the differences' own; and how near zero a scale that heads there counts as on it.
_TOLERANCE, _LAST_STEP, _TOUCHING = 1e-3, 0.03, 0.1
# A population's fit goes on to this step, for as long as its steps shrink.
_PRECISE = 2e-6
# With a variance inflated by this much, the Hessian is weighed against its own error.
_SUSPECT = 1e3
_MARGIN = 0.01  # at which a sigma stops, since the model is undefined at zero
# The differenced curvatures serve until a parameter has moved by this share of its scale.
_STALE = 0.1
_FLAT = 1e-3  # of the cost, over a change in a parameter as large as itself


@dataclass(frozen=True)
class MarginalMinimum:
    """Of the marginal cost. The `hessian` is that of `centre`, at most a tiny step from `mode`.

    `shortfall` is the curvature that stopping short of the optimum may have made.
    """

    laplace: Laplace
    mode: Mode
    centre: Mode
    hessian: Arrow
    held: Bools
    on_bound: Bools
    shortfall: Floats
    iterations: int

    def solution(self, allow_flat: bool = False) -> MarginalSolution:
        """Raises CovarianceError where the marginal likelihood is flat, unless that is allowed."""
        laplace, mode, curvatures = self.laplace, self.mode, diagonal_of(self.hessian)
        problem = mode.problem.with_bounds(laplace.problem.lower, laplace.problem.upper)
        sizes = np.maximum(abs(mode.parameters), problem.guess_sizes[: laplace.count])
        lost = laplace.scales & ~self.held & ~laplace.vanishing
        lost &= abs(curvatures) * sizes**2 < _FLAT
        if not allow_flat and (names := [problem.names[i] for i in np.flatnonzero(lost)]):
            raise CovarianceError(
                f"no covariance exists: the marginal likelihood is flat in {in_words(names)}. If "
                "that is a logarithm, the data put its sigma or diffusion at zero: give it a lower "
                "bound or a prior.",
                names,
            )
        estimates = mode.z[: len(problem.names)]
        held = (estimates <= problem.lower) | (estimates >= problem.upper)
        held[: laplace.count] = self.held
        inverse = self._inverse(curvatures)
        if (chart := laplace.chart).partial.any():
            inverse = inverse.mapped(chart.slopes(chart.coordinates(mode.parameters)))
        found = MarginalSolution(
            problem, mode.z, held, mode.cost, self.iterations, mode, inverse, curvatures
        )
        if found.flat.any() and not allow_flat:
            flat = (i for i in np.flatnonzero(found.flat) if i < laplace.count)
            raise flat_error([problem.names[i] for i in flat])
        return found

    def _inverse(self, curvatures: Floats) -> Inverse:
        inverse = invert(self.hessian, self.held)
        if np.all(inverse.diagonal * curvatures < _SUSPECT):
            return inverse
        wider = Differences(self.laplace, self.centre, ~self.held, curvatures, 2.0)
        again = wider.hessian(wider.diagonals(), wider.cross_terms())
        again.diagonal[:] += self.shortfall
        nothing = again._replace(blocks=0 * again.blocks, diagonal=0 * again.diagonal)
        return invert(self.hessian, self.held, nothing, lambda: again)


def minimise_marginal(laplace: Laplace, mode: Mode) -> MarginalMinimum:
    """A scale rests on its bound only if, with the rest at their best, no other size is better."""
    mode, on_bound = lift(laplace, mode)
    for _ in range(2 + 2 * laplace.vanishing.sum()):
        found = _descend(laplace, mode, on_bound)
        mode, on_bound = found.mode, found.on_bound.copy()
        for i in np.flatnonzero(on_bound).tolist():
            if better := better_off_bound(laplace, mode, i):
                mode, on_bound[i] = better, False
        if mode is found.mode:
            return found
    raise ConvergenceError("a sigma or a diffusion keeps leaving its bound and returning")


def _operations(problem: Problem) -> float:
    model, width = problem.study.model, problem.estimates.columns.shape[1]
    nodes = sum(map(len, problem.meshes)) * (len(model.states) + 1) + len(problem.samples)
    return (1e5 + 30.0 * nodes * (width + len(model.states))) * (width - len(model.random)) ** 2


def _descend(laplace: Laplace, mode: Mode, on_bound: Bools) -> MarginalMinimum:
    problem, count = laplace.problem, laplace.count
    step, held = np.empty(count), np.empty(count, dtype=bool)
    curvature, diagonals = None, np.zeros(laplace.columns.shape)
    cross_terms = np.zeros((*diagonals.shape, laplace.first))
    precise = bool(problem.study.model.random) and not laplace.batch
    radius, last, differenced_at = 1.0, np.inf, np.full(count, np.inf)
    crossed_at, stuck, price = 0, False, _operations(problem)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        notify_watcher(Iterate(iteration, partial(float, mode.log_likelihood), True, price))
        values = laplace.chart.coordinates(mode.parameters)
        lower, upper = (
            np.where(on_bound, values, b[:count]) for b in (problem.lower, problem.upper)
        )
        laplace.check(mode)
        local = Differences(laplace, mode, lower < upper, curvature)
        radii = radius * np.maximum(abs(values), 3 * local.scales)
        # The cross terms cost most. They are the old ones, rough ones, or those of the error bars.
        for rough, fresh in ((False, False), (True, False), (False, True)):
            stale = np.any(abs(values - differenced_at) > _STALE * local.scales)
            if rough or stale or (precise and last < _LAST_STEP**2):
                diagonals, differenced_at = local.diagonals(), values
            if rough or fresh:
                cross_terms, crossed_at = local.cross_terms(rough), iteration
            gradient, hessian = local.gradient(diagonals), local.hessian(diagonals, cross_terms)
            room = lower - values, upper - values
            squared, damped = step_in_region(hessian, gradient, *room, radii, step, held)
            tiny = laplace.batch and np.all(abs(step) <= RELATIVE_STEP * local.scales / 2)
            converged = squared < (_LAST_STEP if tiny else _TOLERANCE) ** 2
            converged &= not (precise and _PRECISE**2 < squared < last / 4)
            # In a flat valley the Hessian may never be convex, and then the slope alone decides.
            stds = 1 / np.sqrt(abs(diagonal_of(hessian)) + 1e-300)
            level = np.sum((gradient * stds)[~held | (step != 0)] ** 2)
            flat = level < 1e-6 * _TOLERANCE**2 and not squared < last / 4
            serving = squared < last / 4 or iteration - crossed_at <= local.patience
            if serving and not (converged or flat or stuck or np.isnan(squared)):
                break
        if np.isnan(squared):
            raise ConvergenceError("the marginal likelihood's derivatives are not finite")
        curvature, last, stuck = diagonal_of(hessian), squared, False
        arriving = laplace.vanishing & ~on_bound & (curvature > 0)
        arriving &= np.maximum(values, 10 * (values + step)) < _TOUCHING * stds
        if arriving.any() and squared < np.inf:
            mode = onto_bounds(laplace, mode, arriving, _MARGIN * stds)
            on_bound, last = on_bound | arriving, np.inf
            continue
        moved = mode
        if converged and squared > _TOLERANCE**2:
            moved = laplace.toward(mode, np.clip(values + step, lower, upper))
        elif squared < _TOLERANCE**2 and not converged:  # Too little is gained to be seen.
            mode = laplace.toward(mode, np.clip(values + step, lower, upper))
            continue
        elif not (converged or (fresh and level < 1e-6 * _TOLERANCE**2)):
            slope = float(gradient @ step)
            moved, length = _search_line(laplace, mode, step, slope, lower, upper)
            if moved is not mode:
                mode = moved
                radius *= 2.0 if damped and length >= 1 else min(length, 1.0) ** 0.5
                continue
            if not fresh:
                last, stuck = 0.0, True
                continue
            if min(squared, level) > _LAST_STEP**2:
                raise ConvergenceError("the marginal likelihood is not smooth near its maximum")
        shortfall = 3 * abs(gradient) / local.scales
        return MarginalMinimum(laplace, moved, mode, hessian, held, on_bound, shortfall, iteration)
    raise ConvergenceError(f"no maximum of the marginal likelihood in {_MAX_ITERATIONS} iterations")


def _search_line(
    laplace: Laplace, mode: Mode, step: Floats, slope: float, lower: Floats, upper: Floats
) -> tuple[Mode, float]:
    values = laplace.chart.coordinates(mode.parameters)
    # A sigma nears zero by stages, since rounding error swamps the cost's differences there.
    sigmas = laplace.in_sigma[: laplace.count] & laplace.vanishing
    lower = np.where(sigmas, np.maximum(values / 5, lower), lower)

    def at(length: float) -> Mode:
        with contextlib.suppress(ConvergenceError):
            return laplace.toward(mode, np.clip(values + length * step, lower, upper))
        return mode

    for length in 0.5 ** np.arange(12):
        best = at(length)
        if best.cost < mode.cost + 1e-4 * length * slope:
            break
    else:
        return mode, 0.0
    # Newton's method creeps up on a scale that is far too small, gaining more than it expects.
    while 1 <= length < 64 and best.cost - mode.cost < 0.55 * slope:
        further = at(2 * length)
        if further.cost >= best.cost:
            break
        best, length = further, 2 * length
    return best, length
