"""The outputs, in groups whose noise has one size."""

from dataclasses import dataclass

import numpy as np
import symengine

from kktcov.arrays import Bools, Ints
from kktcov.engines import Problem
from kktcov.study import Expr, Output, Study, likelihood_of
from kktcov.study.expressions import symbols_in


@dataclass(frozen=True)
class Scale:
    """The noise is proportional to this `power` of a parameter, or else of its exponential.

    A `partial` one scales only a part of the variance, as a dispersion does.
    """

    power: float
    exponential: bool
    partial: bool


@dataclass(frozen=True)
class Group:
    """`columns` are those of the parameters that set nothing but this noise: none if it is known.

    If one of them is each experiment's `own`, so is the group. One alone may have a `scale`.
    A group with no outputs is the random `effect` of that index, whose samples are the experiments.
    """

    outputs: tuple[int, ...]
    columns: tuple[int, ...]
    own: bool
    scale: Scale | None
    has_corner: bool
    effect: int = -1


@dataclass(frozen=True)
class Grouping:
    """`of_output` and `of_sample` index `groups`. `sets_noise` marks their estimates.

    `nonlinear` marks the estimates of which the outputs may not be linear functions.
    """

    groups: list[Group]
    of_output: Ints
    of_sample: Ints
    sets_noise: Bools
    nonlinear: Bools


def grouping_of(problem: Problem) -> Grouping:
    """An SDE's diffusions and sigmas act together, so all its outputs are one group."""
    model, table = problem.study.model, problem.estimates
    outputs, symbols = list(model.outputs.values()), list(map(symengine.Symbol, model.parameters))
    values = [output.value for output in outputs]
    found: list[tuple[set[int], set[Expr]]] = []
    for position, output in enumerate(outputs):
        sizes = [output.sigma] if likelihood_of(output).size_power else []
        members = {position}
        scales = (
            symbols_in([*sizes, *model.diffusion.values()])
            & problem.study.roles.noise
            & set(symbols)
        )
        for other in list(found):
            if model.diffusion or scales & other[1] or not (scales or other[1]):
                found.remove(other)
                members, scales = members | other[0], scales | other[1]
        found.append((members, scales))

    groups: list[Group] = []
    of_output = np.empty(len(outputs), dtype=np.int64)
    sets_noise = np.zeros(len(table.names), dtype=bool)
    for members, scales in found:
        own = [outputs[position] for position in members]
        columns = sorted(map(symbols.index, scales))
        scale = _scale(own, *scales) if len(scales) == 1 and not model.diffusion else None
        corner = all(likelihood_of(output).has_corner for output in own)
        of_output[list(members)], sets_noise[table.columns[:, columns]] = len(groups), True
        is_own = bool(table.own[columns].any())
        groups.append(Group(tuple(sorted(members)), tuple(columns), is_own, scale, corner))

    for symbol, (effect, scale) in _deviations(problem.study, symbols).items():
        column = symbols.index(symbol)
        sets_noise[table.columns[:, column]] = True
        groups.append(Group((), (column,), False, scale, False, effect))

    states = set(map(symengine.Symbol, model.states))
    curved = [x for x in symbols if any(_is_curved(value, x, set()) for value in values)]
    curved += [x for x in symbols if any(_is_curved(f, x, states) for f in model.dynamics.values())]
    nonlinear = problem.involving(curved)
    return Grouping(groups, of_output, of_output[problem.samples.output], sets_noise, nonlinear)


def _is_curved(expression: Expr, symbol: Expr, others: set[Expr]) -> bool:
    """Whether its slope in the symbol depends on that, or on the others."""
    if symbol not in expression.free_symbols:
        return False
    return bool(expression.diff(symbol).free_symbols & {symbol, *others})


def _deviations(study: Study, parameters: list[Expr]) -> dict[Expr, tuple[int, Scale]]:
    """Each is only a part of what sets its subjects apart, as their samples have noise too."""
    found = {}
    for k, effect in enumerate(study.model.random.values()):
        symbols = effect.deviation.free_symbols & set(parameters)
        if len(symbols) == 1 and (scale := _scale_of(effect.deviation, min(symbols), 1.0, True)):
            found[symbols.pop()] = k, scale
    return found


def _scale(outputs: list[Output], symbol: Expr) -> Scale | None:
    pairs = ((output.sigma, likelihood_of(output)) for output in outputs)
    scales = {_scale_of(sigma, symbol, noise.size_power, noise.counts) for sigma, noise in pairs}
    return scales.pop() if len(scales) == 1 else None


def _scale_of(size: Expr, symbol: Expr, size_power: float, partial: bool) -> Scale | None:
    slope = size.diff(symbol) / size * size_power
    power = slope if slope.is_Number else slope * symbol
    return Scale(float(power), slope.is_Number, partial) if power.is_Number and power != 0 else None
