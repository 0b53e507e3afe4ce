"""Moving a path from one mesh to another."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.layout import Segment
from kktcov.study.schemes import Scheme

# The new variables in its rows take the old ones in its columns, each line times its weight.
Term = tuple[Ints, Ints, Floats]


def terms(
    n_estimates: int,
    segments: Iterable[tuple[Segment, Segment]],
    new_scheme: Scheme,
    old_scheme: Scheme,
) -> Iterator[Term]:
    """States follow the polynomial through an interval's nodes and stages; noise is held."""
    estimates = np.arange(n_estimates)[None, :]
    yield estimates, estimates, np.ones(1)
    for new, old in segments:
        steps = np.diff(new.mesh)
        targets = [(new.states, new.mesh)] + [
            (new.stages[:, stage], new.mesh[:-1] + fraction * steps)
            for stage, fraction in enumerate(new_scheme.points[1:-1])
        ]
        for rows, times in targets:
            yield from ((rows, *term) for term in polynomial(old_scheme, old, times))
        if new.noise.size and old.noise.size:
            held = old.noise[enclosing(old.mesh, new.mesh[:-1] + steps / 2)]
            yield new.noise, held, np.ones(len(held))


def interpolate(terms: Iterable[Term], z: Floats, size: int) -> Floats:
    """Apply the terms one by one, as their matrix takes several times the problem's memory."""
    moved = np.zeros(size)
    for rows, columns, weights in terms:
        # A node that both meshes have keeps its value, even beside one that is not finite.
        moved[rows] += weights[:, None] * np.where(weights[:, None] != 0, z[columns], 0.0)
    return moved


def as_matrix(terms: Iterable[Term], shape: tuple[int, int]) -> sparse.csr_array:
    entries = (np.broadcast_arrays(weights[:, None], new, old) for new, old, weights in terms)
    values, rows, columns = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def enclosing(mesh: Floats, times: Floats) -> Ints:
    """The interval that each time lies in."""
    return (np.searchsorted(mesh, times, "right") - 1).clip(0, len(mesh) - 2)


def polynomial(scheme: Scheme, segment: Segment, times: Floats) -> list[tuple[Ints, Floats]]:
    """The variables that the states at these times depend on, and their Lagrange weights."""
    if len(segment.mesh) == 1:
        return [(np.repeat(segment.states, len(times), axis=0), np.ones(len(times)))]
    interval = enclosing(segment.mesh, times)
    fraction = ((times - segment.mesh[interval]) / np.diff(segment.mesh)[interval]).clip(0, 1)
    knots = {point: segment.stages[interval, k] for k, point in enumerate(scheme.points[1:-1])}
    knots |= {0: segment.states[interval], 1: segment.states[interval + 1]}
    return [
        (columns, np.asarray(math.prod((fraction - p) / (point - p) for p in knots if p != point)))
        for point, columns in knots.items()
    ]
