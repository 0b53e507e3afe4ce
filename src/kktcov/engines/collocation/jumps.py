"""Doses and events at known times, as intervals of a collocated problem.

Each takes an interval of its own, too short for the dynamics to matter, whose first node is the
state before it and whose last is the state after. So a sample can lie on either side, and the
sweeps need not know of it.
"""

from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.study.timeline import JUMP, READ, START_ROW

_INSTANT = 1e-9  # A jump takes this share of the experiment's length.


class Placed(NamedTuple):
    """A mesh with room for the `jumps`, the node of each row, and the interval of each jump."""

    mesh: Floats
    row_nodes: Ints
    jumps: np.ndarray
    intervals: Ints


def place_jumps(actions: np.ndarray, rows: Floats, mesh: Floats) -> Placed:
    """`actions` are a timeline's, in the order of time, and `rows` count from the start."""
    next_rows = np.cumsum((actions["kind"] == READ) & (actions["subject"] != START_ROW))
    within = (actions["kind"] == JUMP) & (next_rows < len(rows))
    jumps, instant = actions[within], _INSTANT * (rows[-1] or 1.0)
    (starts, ends), end = np.empty((2, len(jumps))), 0.0
    earliest = np.zeros(len(rows))  # This is the end of the last jump before each row.
    for k, (time, row) in enumerate(zip(jumps["time"], next_rows[within], strict=True)):
        # A jump that ties with the rows around it takes their time, whatever the rounding.
        starts[k] = max(min(time, rows[row]), rows[row - 1] if row else 0.0, end)
        earliest[row] = ends[k] = end = starts[k] + instant
    if len(jumps):
        rows = np.maximum(rows, np.maximum.accumulate(earliest))
        inside = np.searchsorted(starts, mesh, "left") > np.searchsorted(ends, mesh, "right")
        mesh = np.union1d(mesh[~inside], [starts, ends])
    row_nodes = np.searchsorted(mesh, rows)
    if not np.array_equal(mesh.take(row_nodes, mode="clip"), rows):
        raise ValueError("a mesh must contain the time of every row, less the start")
    return Placed(mesh, row_nodes, jumps, np.searchsorted(mesh, starts))
