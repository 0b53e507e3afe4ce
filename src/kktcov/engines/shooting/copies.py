"""One problem at many points, as the experiments of one simulation.

A plan's simulation is so short that calling it costs more than running it.
"""

from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.problem import Problem, Slopes
from kktcov.engines.shooting.position import FULL, Mesh
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.shooting.schedule import Schedule

_MOST_ENTRIES = 20_000  # of a tape that copies share; beyond it nothing more is saved


class Copies:
    """Arrays have a first axis for the points. All is NaN at one that cannot be simulated."""

    def __init__(self, problem: Condensed) -> None:
        self._problem = problem
        self._tiled: dict[int, Condensed] = {}

    def slopes(self, points: Floats, meshes: list[Mesh] | None = None) -> Slopes:
        problem, taken = self._problem, list[Mesh]()
        values = np.full((len(points), len(problem.samples), 2), np.nan)
        slopes = np.full((*values.shape, points.shape[1]), np.nan)
        first, most = 0, max(_MOST_ENTRIES // max(problem.steps, 1), 1)
        while first < len(points):
            part = slice(first, first + most)
            count, z = len(points[part]), points[part].ravel()
            many = self._tile(problem, count)
            if meshes:
                many = replace(many, mesh=_joined(meshes[part]), _shared={})
            run = many.run(z)
            endings = run.outcome.endings.reshape(count, -1)
            values[part] = _of_samples(problem, run.outcome.readings, count)
            slopes[part] = _spread(problem, _of_samples(problem, run.slopes(), count))
            failed = first + run.failed // endings.shape[1]
            values[failed], slopes[failed] = np.nan, np.nan
            # A copy that fills the tape leaves no room for those after it, so they run again.
            done = int(np.append((endings == FULL).any(axis=1)[:-1], True).argmax()) + 1
            if meshes is None:
                taken += _split(*run.nodes(), problem.mesh)[:done]
            first += done
        return Slopes(values, slopes, taken)

    def _tile(self, problem: Condensed, count: int) -> Condensed:
        """Return copies side by side, only to be run: the study and samples stay those of one."""
        if count not in self._tiled:
            single, columns = problem.schedule, problem.estimates.columns
            schedule = Schedule(*(_repeated(part, count) for part in single))
            copy = np.arange(count).repeat(len(single.actions))
            schedule.actions["experiment"] += copy * len(columns)
            for name in ("first", "last"):
                schedule.actions[name] += copy * len(single.slots)
            columns = np.where(
                _repeated(columns, count) < 0, -1, _shifted(columns, count, problem.size)
            )
            self._tiled[count] = replace(
                problem,
                schedule=schedule._replace(slots=_shifted(single.slots, count, len(single.slots))),
                estimates=replace(problem.estimates, columns=columns),
                data=_repeated(problem.data, count),
                mesh=_joined([problem.mesh] * count),
                steps=problem.steps * count,
                _shared={},
            )
        return self._tiled[count]


def _repeated(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[None].repeat(count, axis=0).reshape(count * len(rows), *rows.shape[1:])


def _shifted(places: Ints, count: int, stride: int) -> Ints:
    return np.add.outer(stride * np.arange(count), places).reshape(-1, *places.shape[1:])


def _of_samples(problem: Condensed, readings: Floats, count: int) -> Floats:
    """The copies go on a last axis, which `Condensed.of_samples` carries along."""
    by_copy = readings.reshape(count, -1, *readings.shape[1:])
    return np.moveaxis(problem.of_samples(np.moveaxis(by_copy, 0, -1)), -1, 0)


def _joined(meshes: list[Mesh]) -> Mesh:
    offsets = np.cumsum([0, *(len(mesh.nodes) for mesh in meshes)])
    first = np.array([mesh.first[:-1] for mesh in meshes]) + offsets[:-1, None]
    return meshes[0]._replace(
        nodes=np.concatenate([mesh.nodes for mesh in meshes]),
        first=np.append(first, offsets[-1]),
        floors=np.concatenate([mesh.floors for mesh in meshes]),
    )


def _split(nodes: Floats, first: Ints, like: Mesh) -> list[Mesh]:
    """Each copy's mesh, which gets no more nodes."""
    each = len(like.floors)
    owns = (first[k : k + each + 1] for k in range(0, len(first) - 1, each))
    return [Mesh(nodes[f[0] : f[-1]], f - f[0], like.floors, like.tolerance, np.inf) for f in owns]


def _spread(problem: Problem, own: Floats) -> Floats:
    """Slopes in each sample's own experiment's columns, as slopes in all the estimates."""
    if len(problem.estimates.columns) == 1:
        return own
    slopes = np.zeros((*own.shape[:-1], problem.size + 1))
    places = problem.estimates.columns[problem.samples.experiment, None]
    np.put_along_axis(slopes, np.broadcast_to(places, own.shape), own, axis=-1)
    return slopes[..., :-1]
