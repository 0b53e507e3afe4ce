"""The mode of a condensed problem: each subject's own fit, by Newton's method on all at once."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import (
    Blocks,
    Mode,
    Reduced,
    among,
    inner_volumes,
    scaled_modes,
    subject,
)
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.work import notify_watcher
from kktcov.errors import ConvergenceError

# Steps, in standard deviations: one that is left untaken; one that is taken without a look at the
# cost; and one that is short enough to be allowed for to first order instead.
_TOLERANCE, _TRUSTED, _LINEAR = 1e-6, 1e-2, 1e-3
_MAX_ITERATIONS, _HALVINGS = 100, 15
_FURTHEST = 2.0  # that a random effect moves in a step, in the population's standard deviations
_PROBE = 1e-4  # of a standard deviation, for the volume's slope in the inner estimates
_FOLDING = 0.05  # of its expected curvature, which a mode must keep in every direction
_THREADED = 1e6  # operations in a sweep, from which other threads are worth their start


@dataclass(frozen=True)
class EffectMode(Mode):
    """The subjects' modes, with a `problem` on the mesh that they keep."""

    problem: Condensed

    def sample_slopes(self) -> Floats:
        return self.problem.expand(self.z).slopes[:, 0]

    def given_variances(self, gradients: sparse.csr_array) -> Floats:
        moves = gradients @ self.given_root
        return np.asarray((moves * moves).sum(axis=1), dtype=float)

    def weighed(self, normals: Floats) -> tuple[Floats, Floats]:
        """The effects follow the parameters in the gradient, which removes most of its scatter."""
        problem, roots = self.problem, self.reduced.roots
        inner, z = problem.estimates.columns[:, self.first :], np.append(self.z, 0.0)
        z[inner] += (roots @ normals[:, :, None])[:, :, 0]
        z = z[:-1]
        priors = problem.priors(z)
        outside = np.append((z < problem.lower) | (z > problem.upper), False)
        costs = problem.costs(z) + np.append(priors.cost, 0.0)[inner].sum(axis=1)
        gradients = problem.gradients(z)
        gradients[:, self.first :] += np.append(priors.gradient, 0.0)[inner]
        weights = np.exp(self.costs - costs + np.sum(normals**2, axis=1) / 2)
        slopes = (gradients[:, None] @ self.reduced.lift)[:, 0]
        possible = np.isfinite(weights + slopes.sum(axis=1)) & ~outside[inner].any(axis=1)
        return np.where(possible, weights, 0.0), np.where(possible[:, None], slopes, 0.0)


class EffectLaplace(Laplace):
    """A mode keeps its own mesh, on which the cost is smooth enough to be differenced twice."""

    problem: Condensed

    def __init__(self, problem: Condensed, batch: bool = False, threads: int = 1) -> None:
        super().__init__(problem, batch)
        self._threads, self._effects = threads, len(problem.study.model.random)
        self._probed: tuple[Mode, Floats] | None = None

    def at(self, parameters: Floats, start: Floats | Mode) -> Mode:
        z = np.append(parameters, (start.z if isinstance(start, Mode) else start)[self.count :])
        if not self.problem.adapts:
            return self._solve(self.problem, z)
        self.problem.check(z)
        rough = self._solve(self.problem.adaptive(z), z, tolerance=_TRUSTED)
        return self._solve(self.problem.adaptive(rough.z).frozen(rough.z), rough.z)

    def near(self, mode: Mode, change: Floats) -> Mode:
        if not self._is_straight(mode, change):
            return self.at(mode.parameters + change, mode)
        problem, z = _problem_of(mode), self._along(mode, change)
        return self._solve(problem if problem.evaluate(z)[0] < np.inf else self.problem, z)

    def check(self, mode: Mode) -> None:
        """Where a subject's mode is about to vanish, its volume grows without end.

        That is a peak of the approximation alone, which the search would climb for ever.
        """
        blocks, information = self._expand(_problem_of(mode), mode.z)
        exact = among(blocks.hessians, self._integrated)
        expected = among(information, self._integrated)
        with contextlib.suppress(np.linalg.LinAlgError):
            shares = np.linalg.eigvals(np.linalg.solve(expected, exact)).real.min(axis=1, initial=1)
            if shares.min() < _FOLDING:
                raise ConvergenceError(
                    f"Laplace's method breaks down in {subject(mode.problem, int(shares.argmin()))}"
                    ", whose data leave its effects between two solutions. Look at its rows, or "
                    "estimate fewer effects and correlations"
                )

    def rises(self, mode: Mode, changes: Sequence[Floats]) -> list[Floats]:
        """Each takes one expansion on the tangent. The way on to its mode is allowed for."""
        if not changes:
            return []
        rigid, slopes = _problem_of(mode).rigid, self._volume_slopes(mode)

        def settled(point: Mode) -> Floats:
            volumes = point.volumes + np.sum(slopes * point.reduced.newton_step, axis=1)
            return np.array([volumes, volumes + point.costs - point.reduced.gains])

        def rise(change: Floats) -> Floats:
            with np.errstate(all="ignore"):
                moved = self._solve(rigid(), self._along(mode, change), tolerance=_LINEAR)
            return settled(moved) - settled(mode)

        if self._threads == 1 or _problem_of(mode).operations(mode.z) < _THREADED:
            return list(map(rise, changes))
        with ThreadPoolExecutor(self._threads) as pool:
            rises = []
            for found in pool.map(rise, changes):  # An error here cancels those that still wait.
                notify_watcher()
                rises.append(found)
            return rises

    def _along(self, mode: Mode, change: Floats) -> Floats:
        z = (mode.z + mode.tangent(change)).clip(self.problem.lower, self.problem.upper)
        z[: self.count] = mode.parameters + change
        return z

    def _volume_slopes(self, mode: Mode) -> Floats:
        if self._probed is None or self._probed[0] is not mode:
            steps = _PROBE * np.sqrt(mode.reduced.conditional.diagonal(axis1=1, axis2=2))
            slopes = np.zeros(steps.shape)
            for k, alone in enumerate(np.eye(steps.shape[1])):
                z = self._moved(mode.z, steps * alone)
                hessians = self._expand(_problem_of(mode).rigid(), z)[0].hessians
                rise = inner_volumes(mode.problem, hessians, self._integrated) - mode.volumes
                np.divide(rise, steps[:, k], out=slopes[:, k], where=steps[:, k] > 0)
            self._probed = mode, slopes
        return self._probed[1]

    def _solve(self, problem: Condensed, z: Floats, tolerance: float = _TOLERANCE) -> Mode:
        done = np.zeros(len(self.inner), dtype=bool)
        for _ in range(_MAX_ITERATIONS):
            blocks, information = self._expand(problem, z)
            gradients = blocks.gradients[:, self.first :]
            values, lower, upper = map(self._of_inner, (z, problem.lower, problem.upper))
            free = (self.inner >= 0) & np.where(gradients > 0, values > lower, values < upper)
            exact = among(blocks.hessians, free)
            convex = scaled_modes(exact)[0].min(axis=1, initial=1.0) > 0
            curvatures, vectors, sizes = scaled_modes(
                np.where(convex[:, None, None], exact, among(information, free))
            )
            vectors /= np.sqrt(sizes)[:, :, None]
            vectors /= np.sqrt(curvatures.clip(1e-13))[:, None]
            pulls = vectors.mT @ (gradients * free)[:, :, None]
            lengths = np.linalg.norm(pulls[:, :, 0], axis=1)
            if np.all(done | (lengths < tolerance)):
                volumes = inner_volumes(problem, blocks.hessians, self._integrated)
                kept = problem.frozen(z) if tolerance < _LINEAR else problem
                priors = self._outer(self._priors(z))
                reduced = Reduced.of(blocks, free & ~done[:, None])
                return EffectMode(kept, z, blocks.costs, volumes, priors, reduced)
            steps = -(vectors @ pulls)[:, :, 0] * ~done[:, None]
            furthest = abs(steps[:, : self._effects]).max(axis=1, initial=_FURTHEST)
            trusted = convex & (lengths < _TRUSTED)
            z, stuck = self._descend(
                problem, z, steps * _FURTHEST / furthest[:, None], blocks.costs, trusted | done
            )
            done |= stuck
        failed = int(np.argmax(lengths * ~done))
        raise ConvergenceError(f"{subject(problem, failed)} alone does not converge")

    def _descend(
        self, problem: Condensed, z: Floats, steps: Floats, costs: Floats, trusted: Bools
    ) -> tuple[Floats, Bools]:
        """Each subject's step is halved until it gains. One that never does is on a corner."""
        for _ in range(_HALVINGS):
            trial = self._moved(z, steps).clip(problem.lower, problem.upper)
            trial[: self.count] = z[: self.count]
            priors = self._of_inner(self._priors(trial).cost).sum(axis=1)
            worse = ~trusted & ~(problem.costs(trial) + priors < costs)
            if not worse.any():
                break
            steps[worse] /= 2
        stuck = self.inner[worse[:, None] & (self.inner >= 0)]
        trial[stuck] = z[stuck]
        return trial, worse

    def _moved(self, z: Floats, steps: Floats) -> Floats:
        moved = np.append(z, 0.0)
        moved[self.inner] += steps
        return moved[:-1]

    def _expand(self, problem: Condensed, z: Floats) -> tuple[Blocks, Floats]:
        """Return the blocks with their exact Hessians, and the expected Hessians beside them."""
        problem.check(z)
        found, columns = problem.expand(z, exact=True), problem.estimates.columns
        assert found.hessians is not None
        exact, expected = (
            Blocks(found.costs, found.gradients, matrices).with_inner_priors(
                columns, self.first, found.priors
            )
            for matrices in (found.hessians, found.information)
        )
        totals = exact.costs + exact.hessians[:, self.first :].sum(axis=(1, 2))
        for e in np.flatnonzero(~np.isfinite(totals)):
            raise ConvergenceError(f"the model is undefined in {subject(problem, int(e))}")
        return exact, expected.hessians


def _problem_of(mode: Mode) -> Condensed:
    return cast(EffectMode, mode).problem
