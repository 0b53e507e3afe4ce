"""Curves for figures. A high-order scheme needs so few nodes that lines between them would kink."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.engines.mesh import subdivide
from kktcov.inference.prediction.continuation import Continued
from kktcov.inference.tracks import Track

# No interval of a drawn curve is longer than this share of the record.
_LONGEST = 1 / 200


def smoothed(tracks: Sequence[Track]) -> list[Track]:
    """Read each track and its bands between the nodes, by the scheme's own polynomials."""
    smooth: list[Track] = []
    for problem, group in itertools.groupby(tracks, lambda track: track.problem):
        own = list(group)
        curved = problem.scheme.stages and not problem.study.model.diffusion
        smooth += _smoothed(problem, own) if curved else own
    return [
        dataclasses.replace(track, tail=smoothed([track.tail])[0])
        if isinstance(track, Continued)
        else track
        for track in smooth
    ]


def _smoothed(problem: Problem, tracks: list[Track]) -> list[Track]:
    meshes = problem.meshes
    for track in tracks:
        mesh = meshes[track.position]
        parts = np.ceil(np.diff(mesh) / (_LONGEST * (mesh[-1] or 1))).astype(np.int64)
        meshes[track.position] = subdivide(mesh, parts)
    if sum(map(len, meshes)) == sum(map(len, problem.meshes)):
        return tracks
    fine = problem.on_meshes(meshes)
    interpolation, coarse = fine.interpolation(problem), tracks[0]

    def variances(gradients: csr_array) -> Floats:
        return coarse.variances(gradients @ interpolation)

    z = interpolation @ coarse.z
    return [dataclasses.replace(t, problem=fine, z=z, variances=variances) for t in tracks]
