"""Mesh nodes, counted from an experiment's start so that epoch times lose no digits."""

from collections.abc import Sequence

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.errors import InputError
from kktcov.study import Experiment
from kktcov.study.limits import MESH_NODES


def default_mesh(experiment: Experiment, step: float | None) -> Floats:
    """The start and the row times, each gap cut into the fewest equal parts of at most `step`."""
    mesh = np.unique(np.append(experiment.times - experiment.start, 0.0))
    if step is None:
        return mesh
    gaps = np.diff(mesh)
    rounding = 4 * np.spacing(abs(experiment.start) + mesh[-1]) + 1e-9 * gaps
    parts = np.maximum(np.ceil((gaps - rounding) / step), 1)
    if parts.sum() >= MESH_NODES:
        raise InputError(f"mesh step {step:g} gives more than the limit of {MESH_NODES:,} nodes")
    return subdivide(mesh, parts.astype(np.int64))


def subdivide(mesh: Floats, parts: Ints | int) -> Floats:
    """Cut each interval into equal parts. The old nodes keep their exact values."""
    counts = np.broadcast_to(parts, len(mesh) - 1)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    nodes = np.repeat(mesh[:-1], counts) + within * np.repeat(np.diff(mesh) / counts, counts)
    return np.append(nodes, mesh[-1])


def halved(meshes: list[Floats]) -> list[Floats]:
    return [cut_mesh(mesh, 2) for mesh in meshes]


def cut(meshes: list[Floats], parts: Floats) -> list[Floats]:
    """`parts` has an entry for every interval of every mesh."""
    ends = np.cumsum([len(mesh) - 1 for mesh in meshes])
    return list(map(cut_mesh, meshes, np.split(parts.astype(np.int64), ends[:-1])))


def cut_mesh(mesh: Floats, parts: Ints | int) -> Floats:
    """Rows a rounding error apart leave no room for a node between them."""
    return np.unique(subdivide(mesh, parts))


def node_count(meshes: Sequence[Floats]) -> int:
    return sum(map(len, meshes))
