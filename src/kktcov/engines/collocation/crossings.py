"""Where a collocated path crosses the switches that move with it, along its own polynomials."""

import functools

import numpy as np
import symengine

from kktcov.arrays import Floats, Ints
from kktcov.compiler import Compiled
from kktcov.engines.collocation.interpolation import polynomial
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.forcing import crowded, joined, roots_of, rounding_of
from kktcov.engines.mesh import cut_mesh
from kktcov.errors import ConvergenceError
from kktcov.study import TIME, Expr
from kktcov.study.switches import Switch
from kktcov.study.timeline import input_limits

_PROBES = 4  # Each interval is looked at in so many parts.
_APART = 1e-9  # Nodes are at least this share of the record apart.


def crossings(problem: Collocated, z: Floats, switches: list[Switch]) -> list[Floats]:
    """For each experiment, the times since its start at which a level is passed."""
    found: list[Floats] = []
    for e, segment in enumerate(problem.segments):
        probes, roots = cut_mesh(segment.mesh, _PROBES), [np.empty(0)]
        for switch in switches:
            signal = functools.partial(_along, problem, z, e, switch)
            with np.errstate(all="ignore"):
                roots.append(roots_of(signal, switch, probes))
            # An outer switch may turn and turn back on either side of an inner one.
            probes = np.union1d(probes, roots[-1])
        found.append(np.unique(np.concatenate(roots)))
    return found


def beyond_poles(problem: Collocated, z: Floats) -> list[Ints]:
    """For each experiment, the nodes that a step reaches only by jumping over a pole."""
    found = []
    for e, segment in enumerate(problem.segments):
        path, steps = z[segment.states], np.diff(segment.mesh)
        passed, middles = np.zeros(len(steps), dtype=bool), segment.mesh[:-1] + steps / 2
        for pole in problem.study.model.poles:
            first, last = (_value(problem, z, e, pole, x, middles) for x in (path[:-1], path[1:]))
            passed |= (np.sign(first) * last < 0) & (steps > 0)
        found.append(1 + np.flatnonzero(passed))
    return found


def refuse_poles(problem: Collocated, z: Floats) -> None:
    for segment, nodes in zip(problem.segments, beyond_poles(problem, z), strict=True):
        if len(nodes):
            raise ConvergenceError(
                f"the path jumps over a zero of a denominator before time "
                f"{segment.times[nodes[0]]:.6g}, and so does not solve the model. If a state runs "
                "out there, write it as in S/(K + abs(S))"
            )


def with_crossings(problem: Collocated, z: Floats) -> list[Floats]:
    """The meshes, with nodes wherever an interval holds several crossings.

    Halving finds a single kink, but not a narrow feature between two that both meshes step over.
    """
    model = problem.study.model
    if not (switches := model.moving_switches + model.smooth_features):
        return problem.meshes
    parts = zip(
        problem.study.experiments, problem.meshes, crossings(problem, z, switches), strict=True
    )
    return [
        joined(mesh, crowded(roots, mesh), _APART * mesh[-1] + rounding_of(e, mesh))
        for e, mesh, roots in parts
    ]


def _along(problem: Collocated, z: Floats, e: int, switch: Switch, at: Floats) -> Floats:
    terms = polynomial(problem.scheme, problem.segments[e], at)
    states = sum(np.reshape(weights, (-1, 1)) * z[places] for places, weights in terms)
    return _value(problem, z, e, switch.function, np.asarray(states), at)


def _value(
    problem: Collocated, z: Floats, e: int, expression: Expr, states: Floats, at: Floats
) -> Floats:
    experiment, segment, columns = problem.study.experiments[e], problem.segments[e], [states]
    rows, holds = experiment.times - experiment.start, problem.study.model.inputs.items()
    columns += [input_limits(rows, experiment.inputs[u], hold, at)[1] for u, hold in holds]
    fixed = [*z[list(segment.parameters.values())], *experiment.constants.values()]
    equations = problem.equations
    symbols = [*equations.states, *equations.inputs, TIME, *equations.parameters]
    function = _compiled(expression, (*symbols, *map(symengine.Symbol, experiment.constants)))
    return function(
        np.column_stack([*columns, experiment.start + at, np.tile(fixed, (len(at), 1))])
    )[:, 0]


@functools.lru_cache(maxsize=256)
def _compiled(function: Expr, symbols: tuple[Expr, ...]) -> Compiled:
    return Compiled([function], symbols, plain=True)
