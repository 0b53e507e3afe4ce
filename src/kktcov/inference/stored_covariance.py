"""The covariance in fit.json: whole in format 1, and by blocks in format 2."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.engines.estimates import ABSENT

WHOLE, BY_BLOCKS = FORMATS = 1, 2
# The whole matrix of this many estimates takes about 30 MB.
MOST_WHOLE = 1000


class DamageError(Exception):
    """Its text completes a sentence about a part of the file."""


def format_for(names: list[str]) -> int:
    return WHOLE if len(names) <= MOST_WHOLE else BY_BLOCKS


def covariance_entry(
    names: list[str], whole: Callable[[], Floats], by_blocks: Callable[[], CovarianceBlocks]
) -> dict[str, Any]:
    """An experiment's `matrix` has a row for each own estimate: the shared columns, then those."""
    if format_for(names) == WHOLE:
        return {"names": names, "matrix": whole()}
    covariance = by_blocks()
    shared = np.flatnonzero(~covariance.own)

    def part(e: int, rows: Any, columns: Any) -> dict[str, Any]:
        own_names = [names[index] for index in covariance.columns[e, rows]]
        return {"names": own_names, "matrix": covariance.blocks[e][np.ix_(rows, columns)]}

    owns = [np.flatnonzero(covariance.own & (row != ABSENT)) for row in covariance.columns]
    return {
        "names": names,
        "shared": part(0, shared, shared),
        "experiments": [part(e, own, [*shared, *own]) for e, own in enumerate(owns) if len(own)],
    }


def read_covariance(entry: Any, version: int, names: list[str], stds: Floats) -> CovarianceBlocks:
    """An estimate without a standard deviation gets zeros."""
    shared, parts = (entry, []) if version == WHOLE else (entry["shared"], entry["experiments"])
    if sorted(name for part in (shared, *parts) for name in part["names"]) != sorted(names):
        raise DamageError("and `estimates` have different names")
    position, first = {name: index for index, name in enumerate(names)}, len(shared["names"])
    width = first + max((len(part["names"]) for part in parts), default=0)
    columns = np.full((len(parts) or 1, width), ABSENT)
    blocks = np.zeros((*columns.shape, width))
    columns[:, :first] = [position[name] for name in shared["names"]]
    blocks[:, :first, :first] = _matrix(shared, first)
    for row, block, part in zip(columns, blocks, parts, strict=False):
        end = first + len(part["names"])
        row[first:end] = [position[name] for name in part["names"]]
        block[first:end, :end] = _matrix(part, end)
        block[:first, first:] = block[first:, :first].T

    stds = np.append(stds, 0.0)[columns]
    blocks[np.isnan(stds)[:, :, None] | np.isnan(stds)[:, None, :]] = 0.0
    _check(blocks, stds)
    return CovarianceBlocks(columns, np.arange(width) >= first, blocks)


def inverse_entry(names: list[str], inverse: Inverse) -> dict[str, Any]:
    """A fit with flat directions has these besides. Each direction maps names to their moves."""

    def directions(matrix: sparse.csr_array) -> list[dict[str, float]]:
        columns = matrix.tocsc()
        rows, moves = (np.split(a, columns.indptr[1:-1]) for a in (columns.indices, columns.data))
        pairs = zip(rows, moves, strict=True)
        return [{names[k]: float(x) for k, x in zip(*pair, strict=True)} for pair in pairs]

    return {"determined": directions(inverse.root), "flat": directions(inverse.flat)}


def read_inverse(entry: Any, names: list[str]) -> Inverse | None:
    if "flat" not in entry:
        return None
    position = {name: index for index, name in enumerate(names)}

    def matrix(directions: list[dict[str, float]]) -> sparse.csr_array:
        moves = np.array([move for column in directions for move in column.values()], dtype=float)
        if not np.isfinite(moves).all():
            raise DamageError("holds a value that is not a finite number")
        rows = np.array([position[name] for column in directions for name in column], np.int64)
        ends = np.cumsum([0, *map(len, directions)])
        return sparse.csc_array((moves, rows, ends), (len(names), len(directions))).tocsr()

    return Inverse(matrix(entry["determined"]), matrix(entry["flat"]))


def _matrix(part: Any, width: int) -> Floats:
    if [len(row) for row in part["matrix"]] != [width] * len(part["names"]):
        raise DamageError("does not have a row and a column for each estimate")
    return np.array(part["matrix"], dtype=float).reshape(len(part["names"]), width)


def _check(blocks: Floats, stds: Floats) -> None:
    scale = np.where(stds > 0, stds, 1.0)
    with np.errstate(all="ignore"):
        correlation = blocks / scale[:, :, None] / scale[:, None, :]
    if not np.isfinite(correlation).all():
        raise DamageError("holds a value that is not a finite number")
    diagonal = correlation.diagonal(axis1=1, axis2=2)
    if (stds < 0).any() or not np.allclose(diagonal, stds > 0, rtol=1e-3, atol=0):
        raise DamageError("disagrees with the standard deviations in `estimates`")
    symmetric = np.allclose(correlation, correlation.mT, rtol=0, atol=1e-4)
    if not symmetric or np.linalg.eigvalsh(correlation).min(initial=0) < -1e-4:
        raise DamageError("is not symmetric and positive semidefinite")
