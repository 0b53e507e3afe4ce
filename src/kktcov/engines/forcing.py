"""Nodes for what the equations do at given times, such as a dose written as a pulse in t.

Halving cannot find a pulse that both meshes step over, so these are placed from the expressions.
"""

import functools
from collections.abc import Callable

import numpy as np
import symengine
from numpy.typing import ArrayLike

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.compiler.unrolling.expressions import operations
from kktcov.engines.equations import Equations
from kktcov.study import TIME, Experiment, Expr, Model, Study
from kktcov.study.expressions import conditions_of, crossing, switching_function
from kktcov.study.timeline import SWITCH, input_limits

_PROBES = 2**16  # They span the record, and a smooth pulse must be wider than their spacing.
_UNSEEN = 0.25  # An interval is cut if a signal leaves its chord by this share of its range.
_INSIDE = 1e-6  # A signal is read this far inside an interval, on the near side of a jump.

Signal = Callable[[Floats], Floats]


def with_forcing_nodes(study: Study, meshes: list[Floats]) -> list[Floats]:
    """The meshes with a node at each known switch, and more wherever they would miss a pulse."""
    guesses = {name: unknown.guess or 0.0 for name, unknown in study.model.parameters.items()}
    forcing, found = Forcing(study), []
    if not (forcing.is_probed or study.model.switches or study.model.stairs_in_time):
        return meshes
    for experiment, timeline, mesh in zip(study.experiments, study.timelines, meshes, strict=True):
        actions = timeline.in_time(experiment.constants | guesses)
        switches = actions["time"][actions["kind"] == SWITCH]
        mesh = _joined(mesh, switches, _rounding(experiment, mesh))
        found.append(forcing.nodes(experiment, mesh, [*guesses.values()], _PROBES))
    return found


class Forcing:
    """Probes for the switches and pulses that no timeline has, as they are not linear in the time.

    Without `waves`, a sine or a cosine is left to the control of each step's error.
    """

    def __init__(self, study: Study, waves: bool = True) -> None:
        self._model, self._equations = model, equations = study.model, Equations.of(study)
        parts = [] if model.discrete else _known_parts(model, equations)
        parts = [p for p in parts if waves or not isinstance(p, symengine.sin | symengine.cos)]
        symbols = [TIME, *equations.inputs, *equations.parameters, *equations.constants]
        self._switches = [(Compiled([g], symbols), levels) for g, levels in _levels(parts).items()]
        pieces = {piece for part in parts for piece in _pieces(part)}
        whole = (part for part in parts if TIME in part.free_symbols and part not in pieces)
        self._shapes = [Compiled([part], symbols) for part in whole]
        self.is_probed = bool(parts)

    def nodes(
        self, experiment: Experiment, mesh: Floats, parameters: ArrayLike, count: int
    ) -> Floats:
        """The mesh with what so many probes find, at these values of the parameters."""
        if not self.is_probed:
            return mesh
        given = np.append(parameters, self._equations.constants_of(experiment))
        rows, holds = experiment.times - experiment.start, self._model.inputs.items()

        def along(function: Compiled, at: Floats) -> Floats:
            inputs = [input_limits(rows, experiment.inputs[u], hold, at)[1] for u, hold in holds]
            columns = [experiment.start + at, *inputs, np.tile(given, (len(at), 1))]
            return function(np.column_stack(columns))[:, 0]

        probes = np.union1d(mesh, np.linspace(0, mesh[-1], count))
        rounding = _rounding(experiment, mesh)
        with np.errstate(all="ignore"):
            # The inner ones come first, and lead to an outer one's roots.
            for switch, levels in self._switches:
                roots = _roots(functools.partial(along, switch), levels, probes)
                # A step that ends on a kink must not see the far side, even by a rounding error.
                mesh = _joined(mesh, roots - rounding / 2, rounding)
                probes = np.union1d(probes, roots)
            for shape in self._shapes:
                mesh = _resolving(functools.partial(along, shape), mesh, probes, rounding)
        return mesh


def _rounding(experiment: Experiment, mesh: Floats) -> float:
    return 1e-12 * mesh[-1] + 8 * np.spacing(abs(experiment.start))


def _known_parts(model: Model, equations: Equations) -> list[Expr]:
    """The calls and powers of the time and the inputs that must be probed, the inner ones first."""
    signals = {TIME, *equations.inputs}
    seen: set[Expr] = set()
    parts = []
    for node, _ in operations([e for e in equations.dynamics if e.free_symbols & signals], seen):
        seen.add(node)
        is_call = isinstance(node, symengine.Function | symengine.Pow | symengine.Piecewise)
        varying = node.free_symbols & model.varying
        if not (is_call and varying and varying <= signals):
            continue
        functions = _switching_functions(node)
        is_scheduled = functions and all(crossing(g, model.varying) is not None for g in functions)
        # A wave at a guessed frequency may be nothing like the true one.
        is_guessed = any(map(model.is_estimated, node.atoms(symengine.sin, symengine.cos)))
        if (TIME in varying or functions) and not (is_scheduled or is_guessed):
            parts.append(node)
    return parts


def _switching_functions(part: Expr) -> list[Expr]:
    return list(map(switching_function, conditions_of(part)))


def _levels(parts: list[Expr]) -> dict[Expr, Floats]:
    """The levels at which each function switches a part. A table's switches all share one."""
    levels: dict[Expr, set[float]] = {}
    for switch in (switch for part in parts for switch in _switching_functions(part)):
        function, level = _without_offset(switch)
        levels.setdefault(function, set()).add(level)
    return {function: np.array(sorted(found)) for function, found in levels.items()}


def _without_offset(switch: Expr) -> tuple[Expr, float]:
    terms = switch.args if switch.is_Add else (switch,)
    offset = sum(float(term) for term in terms if term.is_Number)
    return symengine.Add(*(term for term in terms if not term.is_Number)), -offset


def _pieces(part: Expr) -> list[Expr]:
    """The branches that only divide the same function's range further, as within a table."""

    def functions(node: Expr) -> set[Expr]:
        return {_without_offset(switch)[0] for switch in _switching_functions(node)}

    own = functions(part)
    return [branch for branch in part.args[::2] if own and functions(branch) == own]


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


def _roots(signal: Signal, levels: Floats, probes: Floats) -> Floats:
    """Find where the signal crosses a level, between probes that lie on different sides of it."""

    def side(at: Floats) -> np.ndarray:
        return np.searchsorted(levels, np.nan_to_num(signal(at), nan=-np.inf), side="right")

    roots, sides = [np.empty(0)], side(probes)
    crossings = np.flatnonzero(np.diff(sides))
    low, high, last = probes[crossings], probes[crossings + 1], sides[crossings + 1]
    while len(low):  # Several levels may lie between two probes.
        roots.append(found := bisect(side, low, high)[1])
        more = (side(found) != last) & (low < found) & (found < high)
        low, high, last = found[more], high[more], last[more]
    return np.concatenate(roots)


def _joined(mesh: Floats, nodes: Floats, rounding: float) -> Floats:
    later = np.searchsorted(mesh, nodes).clip(1, len(mesh) - 1)
    apart = np.minimum(nodes - mesh[later - 1], mesh[later] - nodes) > rounding
    return np.union1d(mesh, nodes[apart])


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
        finer = _joined(mesh, mesh[cut] + steps[cut] / 2, rounding)
        if len(finer) == len(mesh):
            return mesh
        mesh = finer
