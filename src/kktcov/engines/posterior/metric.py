"""A square root of the covariance of the estimates' coordinates, and how draws improve it.

With many estimates it has the arrow's form, so that a step and the warm-up are linear in the number
of experiments.
"""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow import Arrow, CovarianceBlocks
from kktcov.arrow.blocks import dense
from kktcov.engines.posterior.bounds import Box

# Up to this many, the warm-up learns the covariance of every pair, and needs two draws for each.
_MOST_DENSE = 100
_LEAST_EIGENVALUE = 1e-14  # This floor is for a matrix with a unit diagonal.


class Metric(NamedTuple):
    """For each experiment, y[columns] = roots @ w[columns], with w a unit Gaussian.

    A shared coordinate does not follow the `own` ones. A column of -1 has a unit root, and no y.
    """

    columns: Ints
    own: Bools
    roots: Floats

    @property
    def size(self) -> int:
        return int(self.columns.max(initial=-1)) + 1

    @property
    def covariance(self) -> CovarianceBlocks:
        return CovarianceBlocks(self.columns, self.own, self.roots @ self.roots.mT)

    def colour(self, white: Floats) -> Floats:
        """Return the y of a unit Gaussian w."""
        y = np.zeros(len(white) + 1)
        y[self.columns] = (self.roots @ np.append(white, 0.0)[self.columns, None])[..., 0]
        return y[:-1]


def first_metric(hessians: list[Arrow], box: Box) -> Metric:
    """Invert the first of these Hessians in the estimates that is positive definite in y."""
    for hessian in hessians:
        columns, own, blocks, diagonal = _in_coordinates(hessian, box.free, box.stretch)
        # A bound confines y to a width of about 1, however little the data say.
        diagonal = np.append(diagonal + box.bounded, 1.0)[columns] / np.where(own, 1, len(columns))
        blocks = np.nan_to_num(blocks + diagonal[:, None] * np.eye(len(own)))

        scale, values, vectors = _spectrum(blocks[:, own][:, :, own])
        own_roots = scale * (vectors / np.sqrt(abs(values))[:, None]) @ vectors.mT
        lift = np.zeros((*columns.shape, np.count_nonzero(~own)))
        lift[:, ~own] = np.eye(lift.shape[2])
        lift[:, own] = -own_roots @ own_roots.mT @ blocks[:, own][:, :, ~own]
        scale, shared_values, vectors = _spectrum((lift.mT @ blocks @ lift).sum(axis=0))
        if (values > 0).all() and (shared_values > 0).all():
            break
    roots = np.zeros(blocks.shape)
    roots[:, :, ~own] = lift @ (scale * vectors / np.sqrt(abs(shared_values)))
    roots[np.ix_(range(len(roots)), own, own)] = own_roots
    return Metric(columns, own, roots)


def _in_coordinates(hessian: Arrow, free: Ints, stretch: Floats) -> Arrow:
    """Take the Hessian to y, without the held estimates, and as one block if the rest are few."""
    places = np.full(len(hessian.diagonal) + 1, -1)
    places[free] = np.arange(len(free))
    kept = (places[hessian.columns] >= 0).any(axis=0)
    columns = np.ascontiguousarray(places[hessian.columns[:, kept]])
    slopes = np.append(stretch, 0.0)[columns]
    blocks = np.nan_to_num(hessian.blocks[:, kept][:, :, kept])
    blocks = blocks * slopes[:, None] * slopes[..., None]
    arrow = Arrow(columns, hessian.own[kept], blocks, hessian.diagonal[free] * stretch**2)
    if len(free) > _MOST_DENSE and len(columns) > 1:
        return arrow
    shared = np.zeros(len(free), dtype=bool)
    return Arrow(np.arange(len(free))[None], shared, dense(arrow)[None], np.zeros(len(free)))


def _spectrum(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """The scales that make the diagonal one, as a column; then eigenvalues and eigenvectors."""
    with np.errstate(all="ignore"):
        diagonal = abs(matrices.diagonal(axis1=-2, axis2=-1))[..., None]
        scale = np.nan_to_num(diagonal**-0.5, nan=1, posinf=1)
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices * scale * scale.mT))
    size = np.maximum(abs(values), _LEAST_EIGENVALUE)
    return scale, np.where(values > 0, size, -size), vectors


def adapt(metric: Metric, positions: Floats, gradients: Floats) -> tuple[Metric, float] | None:
    """A better metric, and the largest variance that the draws then have. None if they overflow.

    The shared coordinates are adapted together, and each experiment's own by themselves.
    """
    columns, own, roots = metric
    ys, slopes = (np.pad(rows, [(0, 0), (0, 1)]).T[columns] for rows in (positions, gradients))
    slopes[:, ~own] /= len(columns)
    with np.errstate(all="ignore"):
        whitened, forces = np.linalg.solve(roots, ys), roots.mT @ slopes
    parts = [
        (~own, whitened[:1, ~own], forces[:, ~own].sum(axis=0, keepdims=True)),
        (own, whitened[:, own], forces[:, own]),
    ]
    roots, excess = roots.copy(), 1.0
    for chosen, w, force in parts:
        if not chosen.any():
            continue
        if (change := _change(w, force)) is None:
            return None
        roots[:, :, chosen] = roots[:, :, chosen] @ change
        excess = max(excess, _excess(np.linalg.solve(change, w), change.mT @ force))
    return metric._replace(roots=roots), excess


def _change(positions: Floats, gradients: Floats) -> Floats | None:
    """What to multiply each root by. The draws run along the last axis.

    The new covariance is the geometric mean of the draws' and the inverse of their gradients'. The
    two err in opposite ways, so for a Gaussian it is exact from a handful of draws.
    """

    def scatter(draws: Floats) -> Floats:
        centred = draws - draws.mean(axis=-1, keepdims=True)
        return (centred @ centred.mT + np.eye(draws.shape[1])) / (draws.shape[2] + 1)

    def power(matrices: Floats, exponent: float) -> Floats:
        values, vectors = np.linalg.eigh(matrices)
        values = np.maximum(values, 1e-12 * values[:, -1:])
        return vectors * values[:, None] ** exponent @ vectors.mT

    with np.errstate(all="ignore"):
        spread, curvature = scatter(positions), scatter(gradients)
        if not np.isfinite(spread @ curvature).all():
            return None
        half = power(curvature, 0.5)
        change = power(curvature, -0.5) @ power(half @ spread @ half, 0.25)
    # Symmetric, so that the metric turns no more than it must.
    return power(change @ change.mT, 0.5)


def _excess(positions: Floats, gradients: Floats) -> float:
    """The largest variance along a principal axis, rid of most of its sampling error.

    A coordinate's covariance with its own gradient is 1, and errs as its variance does.
    """
    positions = positions - positions.mean(axis=-1, keepdims=True)
    variances, axes = np.linalg.eigh(positions @ positions.mT / positions.shape[2])
    controls = np.mean((axes.mT @ positions) * (axes.mT @ gradients), axis=-1)
    return float(np.max(variances / np.maximum(controls, 1)))
