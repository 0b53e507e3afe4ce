"""Nodes for what the equations do at given times, such as a dose written as a pulse in t.

Halving cannot find a pulse that both meshes step over, so these are placed from the expressions.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import symengine
from numpy.typing import ArrayLike

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines.equations import Equations, fill_constants, split_constants
from kktcov.errors import InputError
from kktcov.study import TIME, Experiment, Expr, Study
from kktcov.study.expressions import crossing
from kktcov.study.limits import MESH_NODES
from kktcov.study.switches import Switch, smooth_features_in, switches_in
from kktcov.study.timeline import SWITCH, input_limits

_PROBES = 2**16  # They span the record, and a smooth pulse must be wider than their spacing.
# Where a switch turns so often that some turns may lie between the probes, they are made denser.
_PROBES_TO_A_ROOT, _MOST_PROBES = 32, 2**22
_UNSEEN = 0.25  # An interval is cut if a signal leaves its chord by this share of its range.
_INSIDE = 1e-6  # A signal is read this far inside an interval, on the near side of a jump.
_WAVES = (symengine.sin, symengine.cos)

Signal = Callable[[Floats], Floats]


class _Probed(NamedTuple):
    """A part of the rates, and its arguments' places among the time, inputs and given numbers."""

    function: Compiled
    places: list[int]


def with_forcing_nodes(study: Study, meshes: list[Floats]) -> list[Floats]:
    """The meshes with a node at each known switch, and more wherever they would miss a pulse."""
    guesses = {name: unknown.guess or 0.0 for name, unknown in study.model.parameters.items()}
    forcing, found = Forcing(study), []
    if not (forcing.is_probed or study.model.switches or study.model.stairs_in_time):
        return meshes
    for experiment, timeline, mesh in zip(study.experiments, study.timelines, meshes, strict=True):
        actions = timeline.in_time(experiment.constants | guesses)
        switches = actions["time"][actions["kind"] == SWITCH]
        mesh = joined(mesh, switches, rounding_of(experiment, mesh))
        found.append(forcing.nodes(experiment, mesh, [*guesses.values()], _PROBES))
    return found


class Forcing:
    """Probes for the switches and pulses that no timeline has, as they are not linear in the time.

    Without `waves`, a sine or a cosine is left to the control of each step's error.
    """

    def __init__(self, study: Study, waves: bool = True) -> None:
        self._model, self._equations = model, equations = study.model, Equations.of(study)
        signals = {TIME, *equations.inputs}
        shared, _ = split_constants([experiment.constants for experiment in study.experiments])
        driven = (x for x in model.dynamics.values() if x.free_symbols & signals)
        rates = [fill_constants(x, shared, bounded=False) for x in driven if not model.discrete]
        symbols = [TIME, *equations.inputs, *equations.parameters, *equations.constants]

        def probed(part: Expr) -> _Probed:
            places = [k for k, symbol in enumerate(symbols) if symbol in part.free_symbols]
            return _Probed(Compiled([part], [symbols[k] for k in places]), places)

        def is_known(part: Expr) -> bool:
            varying = part.free_symbols & model.varying
            # A wave at a guessed frequency may be nothing like the true one.
            is_guessed = any(map(model.is_estimated, part.atoms(*_WAVES)))
            return bool(varying) and varying <= signals and not is_guessed

        switches = [
            s for s in switches_in(rates, signals) if crossing(s.function, model.varying) is None
        ]
        self._switches = [
            (probed(switch.function), switch)
            for switch in switches + smooth_features_in(rates, signals)
            if is_known(switch.function)
        ]
        calls = {x for rate in rates for x in rate.atoms(symengine.Function, symengine.Pow)}
        calls = {call for call in calls if not isinstance(call, symengine.Piecewise)}
        shapes = (
            x for x in calls if TIME in x.free_symbols and (waves or not isinstance(x, _WAVES))
        )
        self._shapes = [probed(x) for x in sorted(filter(is_known, shapes), key=str)]
        self.is_probed = bool(self._switches or self._shapes)

    def nodes(
        self, experiment: Experiment, mesh: Floats, parameters: ArrayLike, count: int
    ) -> Floats:
        """The mesh with what so many probes find, at these values of the parameters."""
        if not self.is_probed:
            return mesh
        given = np.append(parameters, self._equations.constants_of(experiment))
        rows, holds = experiment.times - experiment.start, [*self._model.inputs.items()]

        def along(part: _Probed, at: Floats) -> Floats:
            points = np.empty((len(at), len(part.places)))
            for column, place in zip(points.T, part.places, strict=True):
                if 0 < place <= len(holds):
                    name, hold = holds[place - 1]
                    column[:] = input_limits(rows, experiment.inputs[name], hold, at)[1]
                else:
                    column[:] = given[place - 1 - len(holds)] if place else experiment.start + at
            return part.function(points)[:, 0]

        probes = np.union1d(mesh, np.linspace(0, mesh[-1], count))
        rounding = rounding_of(experiment, mesh)
        with np.errstate(all="ignore"):
            # The inner ones come first, and lead to an outer one's roots.
            for function, switch in self._switches:
                signal = functools.partial(along, function)
                roots = roots_of(signal, switch, probes)
                if len(roots) * _PROBES_TO_A_ROOT > count and count < _MOST_PROBES:
                    return self.nodes(experiment, mesh, parameters, 8 * count)
                roots = roots if switch.tests else crowded(roots, mesh)
                # A step that ends on a kink must not see the far side, even by a rounding error.
                mesh = joined(mesh, roots - rounding / 2, rounding)
                probes = np.union1d(probes, roots)
            for shape in self._shapes:
                mesh = _resolving(functools.partial(along, shape), mesh, probes, rounding)
        return mesh


def rounding_of(experiment: Experiment, mesh: Floats) -> float:
    return 1e-12 * mesh[-1] + 8 * np.spacing(abs(experiment.start))


def bisect(
    side: Callable[[Floats], np.ndarray], low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Close each pair of numbers, or of rows, on the place where its `side` changes."""
    first = side(low)
    for _ in range(50):
        middle = (low + high) / 2
        before = side(middle) == first
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return low, high


def roots_of(signal: Signal, switch: Switch, probes: Floats) -> Floats:
    """Find where the signal crosses a level, between probes that lie on different sides of it."""

    def side(at: Floats) -> Floats:
        return switch.cells(signal(at))

    sides = side(probes)
    if abs(np.diff(sides)).sum() > MESH_NODES:
        raise InputError(f"the equations switch more than the limit of {MESH_NODES:,} times")
    crossings = np.flatnonzero(np.diff(sides))
    low, high, first, last = (
        probes[crossings],
        probes[crossings + 1],
        sides[crossings],
        sides[crossings + 1],
    )
    # Several levels may lie between two probes, so each half that holds one is kept.
    for _ in range(50 if len(low) else 0):
        between = side(middle := (low + high) / 2)
        halves = np.array([[low, middle, first, between], [middle, high, between, last]])
        low, high, first, last = np.hstack([half[:, half[2] != half[3]] for half in halves])
    return np.unique(high)


def crowded(roots: Floats, mesh: Floats) -> Floats:
    """The roots that share their interval with another. A feature between them may go unseen."""
    intervals = np.searchsorted(mesh, roots)
    return roots[np.bincount(intervals, minlength=1)[intervals] > 1]


def joined(mesh: Floats, nodes: Floats, rounding: float) -> Floats:
    later = np.searchsorted(mesh, nodes).clip(1, len(mesh) - 1)
    apart = np.minimum(nodes - mesh[later - 1], mesh[later] - nodes) > rounding
    nodes = np.sort(nodes[apart])
    return np.union1d(mesh, nodes[np.diff(nodes, prepend=-np.inf) > rounding])


def _resolving(signal: Signal, mesh: Floats, probes: Floats, rounding: float) -> Floats:
    """Halve each interval over which the signal strays far from its chord, until none does."""
    values = signal(probes)
    finite = values[np.isfinite(values)]
    if len(mesh) < 2 or not len(finite):
        return mesh
    allowed = _UNSEEN * np.ptp(finite) + 1e-9 * abs(finite).max()
    while True:
        steps = np.diff(mesh)
        first, last = signal(mesh[:-1] + _INSIDE * steps), signal(mesh[1:] - _INSIDE * steps)
        own = np.searchsorted(mesh, probes).clip(1, len(steps)) - 1
        share = (probes - mesh[own]) / steps[own]
        strays = abs(values - first[own] - share * (last - first)[own]) > allowed
        cut = np.unique(own[strays & (abs(share - 0.5) < 0.49)])
        finer = joined(mesh, mesh[cut] + steps[cut] / 2, rounding)
        if len(finer) == len(mesh):
            return mesh
        mesh = finer
