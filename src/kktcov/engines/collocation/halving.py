"""What halving a collocated fit's mesh does to it. The measure is direct: the fit is repeated."""

import math
from typing import cast

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.collocation.crossings import refuse_poles, with_crossings
from kktcov.engines.collocation.meshes import cut_where_needed, node_limit, stable_parts
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.forcing import with_forcing_nodes
from kktcov.engines.mesh import halved, node_count
from kktcov.engines.refinement import Halving
from kktcov.engines.solution import Fitted, Refit, Trajectory
from kktcov.errors import KktcovError
from kktcov.study.limits import MESH_NODES
from kktcov.study.schemes import RUNGE_KUTTA

# A tighter tolerance is meant for the estimates' digits: no one reads a band so closely.
_PATH_TOLERANCE = 0.003
_MOST_SIGHTINGS = 12


def halve_open(
    problem: Collocated, coarse: Fitted, refit: Refit[Fitted], tolerance: float
) -> Halving[Fitted]:
    """The finer fit is the one to report, and the next mesh is cut where the error arises."""
    limit, seeing = node_limit(problem), with_crossings(problem, coarse.z)
    # A path that stepped over a feature crosses it elsewhere once the mesh has nodes there.
    for _ in range(_MOST_SIGHTINGS):
        if not node_count(problem.meshes) < node_count(seeing) <= limit / 2:
            break
        coarse = coarse.on_meshes(seeing, refit)
        problem = cast(Collocated, coarse.problem)
        seeing = with_crossings(problem, coarse.z)
    if 2 * node_count(seeing) > limit:
        cause = f"checking the mesh would take over the limit of {limit:,} nodes"
        return Halving(coarse, math.nan, effect=cause)
    fine = coarse.on_meshes(halved(seeing), refit)
    refuse_poles(cast(Collocated, fine.problem), fine.z)
    change = _Change(coarse, fine)
    excess = max(change.error / tolerance, change.path_error / max(tolerance, _PATH_TOLERANCE))

    def refined(stalled: bool) -> Fitted | None:
        meshes = fine.problem.meshes
        if not problem.equations.noisy:
            # The path's error guides the cuts. When they stop helping, the sensitivities need them.
            path = problem.transfer(cast(Collocated, fine.problem), fine.z)
            meshes = cut_where_needed(problem, path, change.scales, 3 * excess, stalled)
        if 2 * node_count(meshes) > limit:
            return None
        is_same = all(map(np.array_equal, meshes, fine.problem.meshes))
        return fine if is_same else fine.on_meshes(meshes, refit)

    only_path = change.error <= tolerance
    facts = change.error, change.describe(only_path), change.names(tolerance)
    halving = Halving(fine, excess, refined, *facts, only_path, limit)
    return halving if excess > 1 else _unless_unstable(halving)


def halve_given(
    problem: Collocated, given: Fitted, refit: Refit[Fitted], tolerance: float
) -> Halving[Fitted]:
    """The fit on the study's own mesh is the one to report."""
    refuse_poles(problem, given.z)
    if 2 * node_count(problem.meshes) > MESH_NODES:
        return Halving(given, 0.0)
    try:
        seeing = with_forcing_nodes(problem.study, with_crossings(problem, given.z))
        fine = given.on_meshes(halved(seeing), refit)
    except (KktcovError, MemoryError):
        cause = f"the fit could not be repeated with half of step {problem.study.mesh.step:g}"
        return _unless_unstable(Halving(given, math.nan, effect=cause))
    change = _Change(given, fine)
    # By Richardson's rule, the halved mesh has 2^-order of the error left.
    factor = 1 / (1 - 0.5**problem.scheme.order)
    error, names = factor * change.error, change.names(tolerance / factor)
    only_path = error <= tolerance and not given.estimate_variances().any()
    excess = change.path_error / max(tolerance, 1) if only_path else error / tolerance
    effect = change.describe(only_path)
    return _unless_unstable(Halving(given, excess, error=error, effect=effect, names=names))


def _unless_unstable(halving: Halving[Fitted]) -> Halving[Fitted]:
    fit, problem = halving.result, cast(Collocated, halving.result.problem)
    if problem.scheme is not RUNGE_KUTTA or (parts := stable_parts(problem, fit.z).max()) <= 1:
        return halving
    cause = (
        f"it is up to {parts:.0f} times too coarse for the shooting scheme to be stable on this "
        "stiff model. Use `scheme: radau`"
    )
    return Halving(fit, math.nan, effect=cause)


class _Change:
    """What halving the mesh did, in the finer fit's standard deviations."""

    def __init__(self, coarse: Trajectory, fine: Trajectory) -> None:
        self._names, self._states = coarse.problem.names, coarse.problem.study.model.states
        count = len(self._names)
        # An estimate that is on a bound in one fit is judged by its std in the other.
        coarse_std, fine_std = (np.sqrt(fit.estimate_variances()) for fit in (coarse, fine))
        std = np.where(np.isnan(fine_std), coarse_std, fine_std)
        std = np.where(std > 0, std, np.inf)
        self._moves = abs(coarse.z[:count] - fine.z[:count]) / std
        self._widths = np.nan_to_num(abs(coarse_std - fine_std) / std)
        self.error = float(np.max([*self._moves, *self._widths], initial=0))

        paths, bands, shifts = [], [], []
        segments = (cast(Collocated, fit.problem).segments for fit in (coarse, fine))
        variances = (fit.state_variances() for fit in (coarse, fine))
        for old, new, *both in zip(*segments, *variances, strict=True):
            old_band, band = np.sqrt(both[0].clip(0)), np.sqrt(both[1].clip(0))
            shared = np.searchsorted(new.mesh, old.mesh)
            path, band = fine.z[new.states[shared]], np.nan_to_num(band[shared])
            shifts.append(np.fmax(abs(coarse.z[old.states] - path), abs(old_band - band)))
            paths.append(path)
            bands.append(band)
        self.scales = _path_scales(paths, bands, np.vstack(shifts).max(axis=0))
        self._paths = (np.vstack(shifts) / np.vstack(self.scales)).max(axis=0)
        self.path_error = float(self._paths.max())

    def names(self, threshold: float) -> list[str]:
        worst = np.maximum(self._moves, self._widths)
        return [self._names[i] for i in np.argsort(-worst, kind="stable") if worst[i] > threshold]

    def describe(self, path: bool) -> str:
        if path:
            state = self._states[self._paths.argmax()]
            return f"moves the path or band of {state} by {self.path_error:.2g} standard deviations"
        if self._moves.max() >= self._widths.max():
            name = self._names[self._moves.argmax()]
            return f"moves {name} by {self.error:.2g} standard deviations"
        name = self._names[self._widths.argmax()]
        return f"changes the standard deviation of {name} by {100 * self.error:.2g}%"


def _path_scales(paths: list[Floats], bands: list[Floats], shift: Floats) -> list[Floats]:
    """What a state's change is measured against: its band, with a floor.

    Bands pinch to nothing where a state is known or has decayed, and are nothing if all is known.
    """
    floors = np.array(
        [
            0.01 * band.max(axis=0) + 1e-4 * np.ptp(path, axis=0) + 1e-9 * abs(path).max(axis=0)
            for path, band in zip(paths, bands, strict=True)
        ]
    )
    floors = np.maximum(floors, 1e-4 * floors.max(axis=0))
    # A state that is zero throughout holds only the rounding errors of the others.
    size = np.max([(abs(p) + b).max(axis=0) for p, b in zip(paths, bands, strict=True)], axis=0)
    floors[:, (size <= 1e-12 * size.max()) & (shift >= 0.01 * size)] = np.inf
    return [np.maximum(band, floor) for band, floor in zip(bands, floors, strict=True)]
