"""Jumps whose place depends on the estimates.

A step has no slope, so the derivatives miss what moving it does. The solver then stops where the
other slopes vanish, which is no optimum, and the covariance lacks the jump's share.
"""

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines import Equations, Problem
from kktcov.engines.forcing import bisect, with_forcing_nodes
from kktcov.engines.mesh import default_mesh
from kktcov.errors import Caveat
from kktcov.study import Expr, Study
from kktcov.study.expressions import steps_in, switching_function
from kktcov.study.timeline import input_limits
from kktcov.words import in_words

_SLIGHT = 1e-3  # of the most that a step changes anywhere on the path
_ASIDE = 1e-6  # of an interval
_REMEDY = (
    "Write it smoothly: step(x) as (1 + tanh(x/w))/2 and sign(x) as tanh(x/w), with a small w."
)


def jump_warnings(problem: Problem, z: Floats) -> list[Caveat]:
    """Warn where the path chatters, or crosses a step that is a jump and cannot be located."""
    equations = problem.equations
    symbols = [*equations.arguments, *map(symengine.Symbol, problem.study.model.algebraic)]
    found: dict[str, None] = {}
    for expression, step, names in _movable_steps(problem.study, equations):
        sides = [expression.xreplace({step: value}) for value in (step.args[0], step.args[2])]
        parts = [switching_function(step.args[1]), sides[0] - sides[1], expression]
        if not expression.free_symbols <= set(symbols):  # It is in a delayed input.
            continue
        function = Compiled(parts, symbols)
        for experiment in range(len(problem.study.experiments)):
            if _jumps_along(function, _node_table(problem, z, experiment)):
                found |= dict.fromkeys(names)
    if not found:
        return _chatter_warnings(problem, z)
    message = (
        f"The model jumps at a step or sign that depends on {in_words(list(found))}. Derivatives "
        f"cannot see a jump move, so the estimates and error bars may be far off. {_REMEDY}"
    )
    return [Caveat("jump", list(found), message)]


def _chatter_warnings(problem: Problem, z: Floats) -> list[Caveat]:
    model = problem.study.model
    known = [*model.dynamics, *model.algebraic, *model.parameters]
    if not (names := sorted({symbol.name for symbol in problem.sliding(z)}.intersection(known))):
        return []
    message = (
        f"The model chatters at a jump that depends on {in_words(names)}: both of its sides push "
        "the path towards it. The results are those of a switch with no delay, along which the "
        "path slides. If the real one has a dead band, write its two edges as `when` events."
    )
    return [Caveat("jump", names, message)]


def _node_table(problem: Problem, z: Floats, experiment: int) -> Floats:
    """A row for each node, with the equations' arguments and then the algebraic variables."""
    model, record = problem.study.model, problem.study.experiments[experiment]
    path = problem.path(z, experiment)
    times = next(iter(path.values())).times if path else record.times
    columns = [path[state].value for state in model.states]
    columns += [*z[list(problem.parameters_of(experiment).values())], times]
    for name, hold in model.inputs.items():
        columns.append(input_limits(record.times, record.inputs[name], hold, times)[1])
    columns += [np.array(value) for value in problem.equations.constants_of(record)]
    columns += [path[x].value for x in model.algebraic]
    return np.column_stack(np.broadcast_arrays(*columns))


def advice_on_corners(study: Study) -> str:
    """What in the model may have kept a fit from converging or from having a covariance."""
    equations, advice = Equations.of(study), []
    if names := sorted({name for *_, own in _movable_steps(study, equations) for name in own}):
        advice.append(
            f"A step or sign depends on {in_words(names)}, and has no slope to follow. {_REMEDY}"
        )
    powers = (
        power.args for rate in study.model.dynamics.values() for power in rate.atoms(symengine.Pow)
    )
    rooted = {base for base, exponent in powers if not exponent.is_Integer}
    for state in [state for state in equations.states if state in rooted][:1]:
        advice.append(f"If {state} can reach zero, write max({state}, 0) under its root or power.")
    if study.mesh.step is not None:
        given = [default_mesh(experiment, study.mesh.step) for experiment in study.experiments]
        if sum(map(len, with_forcing_nodes(study, given))) > sum(map(len, given)):
            advice.append("The mesh's `step` may miss a switch or a pulse in time: leave it out.")
    return " ".join(advice)


def _movable_steps(study: Study, equations: Equations) -> list[tuple[Expr, Expr, list[str]]]:
    """List each step with the expression that it is in, and the names that move it.

    A state moves a step only in continuous time. At a sample or a row, it is on one side of it.
    In an ODE's rates, a step that turns along the path is located, and so is left out.
    """
    parameters = set(equations.parameters)
    is_ode = not (study.model.diffusion or study.model.discrete)
    followed, varying = equations.dynamics if is_ode else (), study.model.varying
    moving = parameters if study.model.discrete else {*parameters, *equations.states}
    places = [(rate, moving) for rate in equations.dynamics]
    places += [(output.value, parameters) for output in equations.outputs]
    return [
        (expression, step, sorted(map(str, step.free_symbols & movers)))
        for expression, movers in places
        for step in steps_in(expression)
        if step.free_symbols & movers
        and not (expression in followed and step.free_symbols & varying)
    ]


def _jumps_along(function: Compiled, table: Floats) -> bool:
    """`function` gives the step's argument, what the step changes, and the whole expression.

    Another step may make up for this one, so the expression is read on both sides of each root.
    """
    argument, change, _ = function(table).T
    table, sides = table[argument != 0], np.sign(argument[argument != 0])
    crossed = np.flatnonzero(sides[:-1] != sides[1:])
    low, high = table[crossed], table[crossed + 1]
    aside = _ASIDE * (high - low)
    low, high = bisect(lambda rows: np.sign(function(rows)[:, :1]), low, high)
    across = function(high + aside)[:, 2] - function(low - aside)[:, 2]
    jumps = np.fmin(abs(across), abs(function(high)[:, 1]))
    return bool((jumps > _SLIGHT * np.nanmax(abs(change))).any())
