"""How far an SDE's estimates are off where its noise is not as the study states it.

An ODE's estimates only scatter more. In an SDE the noise decides how the data are shared between
the path and the sensor, so a wrong one biases the drift, and may leave the innovations all but
white. So a fuller model is fitted, whose covariance and shift give the estimates' mean square error
along the shared `moves`.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Solution
from kktcov.engines.costs import prior_costs
from kktcov.engines.problem import OtherNoise
from kktcov.errors import CovarianceError
from kktcov.inference.errorbars.evidence import owners_of
from kktcov.inference.errorbars.gram import Gram, LeastSquares
from kktcov.inference.errorbars.innovations import Influence, Innovations
from kktcov.inference.errorbars.mixing import FEWEST_PAIRS, Mixing
from kktcov.inference.errorbars.noise_model import Evidence, NoiseModel
from kktcov.inference.errorbars.shapes import PRICE
from kktcov.inference.errorbars.spread import Spread
from kktcov.study import likelihood_of

# A freedom that the data hardly see is held by a prior with this standard deviation.
_WIDEST = 2.0
_STEP, _SETTLED, _RIDGE = 1e-5, 0.05, 1e-6
_ITERATIONS, _HALVINGS = 15, 6
_MOST_CORRELATED = 12  # outputs, beyond which each pair's pass of the filter would take too long


def with_bias(
    spread: Spread | None, influence: Influence, evidence: Evidence, model: NoiseModel
) -> Spread | None:
    """A stated size that is wrong also colours the innovations, and is the simpler cause."""
    solution, found = influence.solution, None
    is_normal = not any(likelihood_of(y).heavy_tailed for y in solution.problem.equations.outputs)
    if solution.problem.study.estimator == "marginal" and (spread or is_normal):
        with contextlib.suppress(np.linalg.LinAlgError, CovarianceError):
            found = _FreeNoise(solution, influence, evidence).fitted()
    if spread and not (found and not model.effects.size):
        spread = spread.at_least(_weighted(evidence, model))
    if not found:
        return spread
    spread = spread or Spread.plain(evidence.count, evidence.n_own, *evidence.weights.shape)
    return spread.at_least(found[1]).allowing_for(*found[0])


def _weighted(evidence: Evidence, model: NoiseModel) -> Floats:
    """By one step of generalised least squares."""
    white = evidence.whitened(model, evidence.rows(model.effects))
    probes = np.eye(white.shape[1])[model.effects.shape[1] + evidence.n_own : -1]
    fit = LeastSquares(evidence.whole(white))
    root = fit.orthogonalised(probes, np.zeros(len(probes), dtype=np.int64))
    return root @ root.T


def _common_noises(evidence: Evidence, spreads: Floats) -> Floats:
    """The covariance of one for each pair of outputs, and for all, as large as an innovation."""
    present, count = 1.0 * (evidence.places >= 0), len(evidence.outputs)
    shared = (present.T @ present >= FEWEST_PAIRS) & ~np.eye(count, dtype=bool)
    pairs = np.argwhere(np.triu(shared) & (count <= _MOST_CORRELATED))
    members = [np.isin(range(count), pair) for pair in pairs]
    members += [np.ones(count, dtype=bool)] * int(count > 2 and shared.any())
    size = max((np.median(spreads[x.samples]) for x in evidence.outputs), default=1.0) ** 2
    return np.array([np.outer(own, own) * shared * size for own in members])


class _Point(NamedTuple):
    z: Floats
    freedoms: Floats
    innovations: Floats
    log_units: Floats


class _FreeNoise:
    """The Kalman filter's likelihood, with freedoms that the study's noise lacks.

    They are the logarithms of a factor on each stated sigma and diffusion, and then the
    covariances of noises that outputs have in common.
    """

    def __init__(self, solution: Solution, influence: Influence, evidence: Evidence) -> None:
        self._solution, self._influence, self._evidence = solution, influence, evidence
        self._filter, problem = Innovations(solution), solution.problem
        model, equations = problem.study.as_written.model, problem.equations
        sigmas = [None if likelihood_of(y).counts else y.sigma for y in model.outputs.values()]
        sizes = sigmas + [model.diffusion[model.states[k]] for k in equations.noisy]
        self._sizes = len(sizes)
        stated = [k for k, x in enumerate(sizes) if x is not None and not model.is_estimated(x)]
        self._common = _common_noises(evidence, influence.spreads)
        self._open = stated + [len(sizes) + k for k in range(len(self._common))]

    def fitted(self) -> tuple[list[str], Floats] | None:
        """What the freedoms that pay their way allow for, and the mean square error."""
        if not self._open:
            return None
        solution, count = self._solution, len(self._solution.held)
        point = self._at(solution.z, np.zeros(self._sizes + len(self._common)))
        channels = [weights for weights, _ in self._influence.channels]
        if not (prices := self._promising(self._regression(point, channels, self._open))):
            return None
        chosen, first = list(prices), self._cost(point)
        # The filter's own optimum is not quite the fit's, which is no bias.
        offset = self._roots(self._regression(point, channels, []), 0)[:, -1]
        for _ in range(_ITERATIONS):
            roots = self._roots(fit := self._regression(point, channels, chosen), len(chosen))
            change = np.zeros(len(point.freedoms))
            change[chosen] = roots[count:, -1]
            moved = self._descended(point, solution.response(roots[:count, -1]), change)
            if moved is None:
                break
            point, gain = moved, self._cost(point) - self._cost(moved)
            if gain < _SETTLED:
                break
            changes = (self._influence.directions * self._influence.steps).T
            ahead = [self._at(point.z + change, point.freedoms) for change in changes]
            channels = self._slopes(point, ahead, self._influence.steps)
        held_back = np.sum(point.freedoms**2) / _WIDEST**2
        if 2 * (first - self._cost(point)) + held_back < sum(prices.values()):
            return None
        parts = ["scale" if k < self._sizes else "between_outputs" for k in chosen]
        return parts, self._square(fit, len(chosen), (point.z - solution.z)[:count] - offset)

    def _square(self, fit: LeastSquares, n_free: int, change: Floats) -> Floats:
        """The covariance along the shared moves, plus the square of the estimates' change."""
        solution, count = self._solution, len(change)
        n_own, width = self._evidence.n_own, self._evidence.weights.shape[1]
        moves = self._influence.directions[:count]
        shared = solution.problem.is_parameter & ~moves[:, :n_own].any(axis=1)
        moves = moves[shared, n_own:]
        sizes = np.linalg.norm(moves, axis=1, keepdims=True).clip(1e-300)
        shift = np.linalg.pinv(moves / sizes) @ (change[shared] / sizes[:, 0])
        probes = np.eye(width + n_free + 1)[n_own:width]
        root = fit.orthogonalised(probes, np.zeros(len(probes), dtype=np.int64))[:, :-1]
        return root @ root.T + np.outer(shift, shift)

    def _at(self, z: Floats, freedoms: Floats) -> _Point:
        evidence, samples = self._evidence, self._solution.problem.samples
        n_outputs = len(self._solution.problem.equations.outputs)
        sigmas, diffusions, common = np.split(freedoms, [n_outputs, self._sizes])
        mixing, logs = Mixing(), sigmas[samples.output]
        if common.any():
            # It comes on top of each output's own noise, which the outputs' differences pin down.
            added = np.tensordot(common, self._common, 1)
            level = 1 - np.linalg.eigvalsh(added)[0]
            mixing = Mixing.given(evidence.places, added + level * np.eye(len(added)))
        factors = np.exp(logs)[:, None]
        noise = OtherNoise(lambda columns: mixing.whitened(columns / factors), np.exp(diffusions))
        innovations, units = self._filter(z, noise)
        for own, factor in mixing.sets:
            logs[own] += np.log(factor.diagonal())
        return _Point(z, freedoms, innovations, np.log(units) + logs)

    def _cost(self, point: _Point) -> float:
        priors = self._solution.problem.shared(prior_costs)(point.z[: len(self._solution.held)])
        squares = np.sum(point.innovations**2) + np.sum(point.freedoms**2) / _WIDEST**2
        of_parameters = priors.cost[self._solution.problem.is_parameter].sum()
        return float(squares / 2 + point.log_units.sum() + of_parameters)

    def _slopes(self, point: _Point, ahead: list[_Point], steps: Floats | float) -> list[Floats]:
        """The weights of both channels, as `Influence` has them."""
        shift, stretch = np.empty((2, len(point.innovations), len(ahead)))
        for j, other in enumerate(ahead):
            stretch[:, j] = other.log_units - point.log_units
            shift[:, j] = point.innovations * (1 - stretch[:, j]) - other.innovations
        return [shift / steps, stretch * 2**0.5 / steps]

    def _regression(self, point: _Point, channels: list[Floats], free: list[int]) -> LeastSquares:
        """This is a step of Fisher's scoring, in the moves and then the `free` freedoms."""
        evidence, problem, errors = self._evidence, self._solution.problem, point.innovations
        steps = _STEP * np.eye(len(point.freedoms))[free]
        added = self._slopes(point, [self._at(point.z, point.freedoms + x) for x in steps], _STEP)
        weights, noise = self._influence.priors
        count, width = weights.shape
        noise = noise + (point.z - self._solution.z)[:count] * self._influence.prior_roots
        priors = np.column_stack([weights, np.zeros((count, len(free))), -noise])
        owners = owners_of(problem)
        kept = np.flatnonzero(problem.is_parameter)
        kept = kept[np.argsort(owners[kept], kind="stable")]
        held = np.column_stack([np.zeros((len(free), width)), np.eye(len(free))])
        held = np.column_stack([held, -point.freedoms[free]]) / _WIDEST
        parts = [(priors[kept], owners[kept]), (held, np.zeros(len(free), dtype=np.int64))]
        for own in zip(channels, added, (errors, (errors**2 - 1) / 2**0.5), strict=True):
            parts.append((np.nan_to_num(np.column_stack(own)), evidence.experiment))
        first, *others = (Gram.of(*part, evidence.count, evidence.n_own) for part in parts)
        return LeastSquares(sum(others, first).plus_identity(_RIDGE))

    def _promising(self, fit: LeastSquares) -> dict[int, float]:
        """The freedoms, taken one by one, whose score tests say that they may gain their prices."""
        left, chosen = fit.remainder(len(self._open)), {}
        dearer = (np.array(self._open) >= self._sizes) * math.log(len(self._common) or 1)
        prices = PRICE * (1 + dearer)
        for _ in self._open:
            net = left[-1, :-1] ** 2 / left.diagonal()[:-1].clip(_RIDGE) - prices + PRICE / 2
            if not net[best := int(net.argmax())] > 0:
                break
            chosen[self._open[best]] = float(prices[best])
            left = left - np.outer(left[best], left[best]) / left[best, best]
        return chosen

    def _roots(self, fit: LeastSquares, n_free: int) -> Floats:
        """A row for each estimate and each free freedom, whose last entry is its step."""
        moves = self._influence.directions[: len(self._solution.held)]
        freedoms = np.eye(moves.shape[1] + n_free + 1)[moves.shape[1] : -1]
        probes = np.vstack([np.pad(moves, [(0, 0), (0, n_free + 1)]), freedoms])
        owners = np.pad(owners_of(self._solution.problem), (0, n_free))
        return -fit.orthogonalised(probes, owners)

    def _descended(self, point: _Point, move: Floats, change: Floats) -> _Point | None:
        for share in 0.5 ** np.arange(_HALVINGS) / max(abs(change).max(), 1):
            with contextlib.suppress(CovarianceError):
                moved = self._at(point.z + share * move, point.freedoms + share * change)
                if self._cost(moved) < self._cost(point):
                    return moved
        return None
