"""Where a model's equations change their branch: at a comparison, or at a level of a staircase."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.study.expressions import (
    TIME,
    Expr,
    factors_of,
    linear_terms,
    switching_function,
    symbols_in,
)
from kktcov.study.staircases import floor, is_stair, staircase, staircase_of

# This stands for a switch's function in its tests.
LEVEL = symengine.Symbol("<level>")
# A smooth peak or edge lies between these multiples of its width.
_WIDTHS = np.arange(-4.0, 5.0)
_SHARP = 5.0  # A lower power of a wave leaves no gap in which a step would see nothing.
_UNKNOWN_SHARPNESS = 100.0  # It stands in for one that changes along the path.
_ANY_WIDTH = 1e12  # Times this, no change of a slope passes for a short step.
_EDGES = ("tanh", "cosh", "erf", "erfc", "atan")
_LONGEST_EXPANDED = 2000  # characters of an expression, whose expansion may be far longer


@dataclass(frozen=True, eq=False)
class Switch:
    """The branch changes where the `function` passes one of the `levels`, which are sorted.

    With no levels, it changes at every whole number. `tests` has each of the conditions that turn
    there, written with LEVEL for the function. It `jumps` unless the equations are seen to be
    continuous across all its levels, which are then kinks.
    """

    function: Expr
    levels: Floats
    tests: dict[Expr, Expr]
    jumps: bool

    @property
    def count(self) -> Expr:
        """How many levels the function has reached."""
        if not len(self.levels):
            return floor(self.function)
        return staircase(self.function, self.levels, range(len(self.levels) + 1))

    def cells(self, values: Floats) -> Floats:
        """How many levels each of the function's values has reached. NaN has a fixed number."""
        if not len(self.levels):
            return np.floor(np.nan_to_num(values, posinf=0, neginf=0))
        return np.searchsorted(self.levels, values, "right").astype(float)


def switches_in(expressions: Iterable[Expr], varying: set[Expr]) -> list[Switch]:
    """Those that the `varying` symbols turn, the inner ones first."""
    holders: dict[Expr, set[tuple[Expr, Expr]]] = {}
    for expression in expressions:
        for part in expression.atoms(symengine.Piecewise):
            for test in part.args[1::2]:
                if test.is_Relational and test.free_symbols & varying:
                    holders.setdefault(test, set()).add((expression, part))
    groups: dict[tuple[Expr, bool], dict[Expr, tuple[Expr, Floats]]] = {}
    for test in holders:
        function, written, levels = _in_levels(test, varying)
        groups.setdefault((function, not len(levels)), {})[test] = written, levels
    switches = []
    for (function, _), group in groups.items():
        tests = {test: written for test, (written, _) in group.items()}
        levels = np.unique(np.concatenate([own for _, own in group.values()]))
        jumps = any(
            staircase_of(test.args[0]).jumps
            if is_stair(test)
            else not all(
                _is_kink(test, *holder, tests, own[0], varying) for holder in holders[test]
            )
            for test, (_, own) in group.items()
        )
        switches.append(Switch(function, levels, tests, jumps))
    return sorted(switches, key=_nesting)


def smooth_features_in(expressions: Iterable[Expr], varying: set[Expr]) -> list[Switch]:
    """Peaks and edges, such as a Gaussian or a tanh, which a long step misses as it does a switch.

    Each one's function is the distance from its middle, in its own widths.
    """
    found: dict[Expr, Floats] = {}
    for x, levels in (pair for row in expressions for pair in _distances(row, varying)):
        found[x] = max(found.get(x, levels), levels, key=lambda own: len(own) or np.inf)
    # A distance that swings with a phase is the same a whole period later.
    found |= {x: _WIDTHS[:0] for u in found for x in _phases(symengine.E, u, varying)}
    moving = (x for x in sorted(found, key=str) if x.free_symbols & varying)
    return [Switch(x, found[x], {}, False) for x in moving]


def implied_by(equations: Iterable[Expr], algebraic: set[Expr]) -> list[Expr]:
    """The inverse of each sum in a variable's factor, which peaks where the variable may."""
    plain = (x for x in equations if not x.atoms(symengine.Piecewise))
    factors = (x.diff(z) for x in plain for z in x.free_symbols & algebraic)
    sums = (x.args for factor in factors for x in factor.atoms(symengine.Add))
    parts = (symengine.Add(*(x for x in own if not x.free_symbols & algebraic)) for own in sums)
    return [1 / x for x in parts if x.is_Add]


def poles_in(expressions: Iterable[Expr], states: set[Expr]) -> list[Expr]:
    """The denominators that no path of the states takes through zero, such as Michaelis's K + S.

    A rate may be the same on both sides of one, so that a step across it shows no error. Those
    that a function may cancel, as in x/(1 - exp(-x)), or that a branch guards, are left out.
    """
    found = set()
    for expression in expressions:
        inverses = {x for x in expression.atoms(symengine.Pow) if _is_inverse(x, states)}
        passable = set().union(*(x.args[0].atoms(symengine.Pow) for x in inverses))
        for product in expression.atoms(symengine.Mul):
            curved = symbols_in(x for x in product.args if _may_cancel(x, states)) & states
            passable |= {factor for factor in product.args if factor.free_symbols & curved}
        for part in expression.atoms(symengine.Piecewise):
            tested = symbols_in(part.args[1::2]) & states
            passable |= {x for x in part.atoms(symengine.Pow) if x.free_symbols & tested}
        found |= {x.args[0] for x in inverses - passable if not _may_cancel(x.args[0], states)}
    return sorted(found, key=str)


def _is_inverse(power: Expr, states: set[Expr]) -> bool:
    base, exponent = power.args
    is_sum = base.is_Add and not states.isdisjoint(base.free_symbols)
    return bool(is_sum and exponent.is_Number and exponent < 0)


def _may_cancel(factor: Expr, states: set[Expr]) -> bool:
    powers = factor.atoms(symengine.Pow) if factor.is_Add else ()
    curved = [*factor.atoms(symengine.Function), *(x for x in powers if x.args[0] == symengine.E)]
    return not states.isdisjoint(symbols_in(curved))


def _distances(expression: Expr, varying: set[Expr]) -> Iterator[tuple[Expr, Floats]]:
    for call in expression.atoms(symengine.Function):
        if type(call).__name__ in _EDGES:
            yield call.args[0], _WIDTHS
        elif isinstance(call, symengine.log) and call.args[0].is_Add:
            yield from ((u, _WIDTHS) for u in _exponents(call.args[0], varying))
    yield from ((u, _WIDTHS) for u in _skewed_peaks(expression, varying))
    yield from ((u, _WIDTHS) for u in _hill_edges(expression, varying))
    yield from ((u, _WIDTHS[_WIDTHS < 0]) for u in _decays(expression, varying))
    for base, exponent in (power.args for power in expression.atoms(symengine.Pow)):
        yield from ((u, _WIDTHS[:0]) for u in _phases(base, exponent, varying))
        if varying.isdisjoint(base.free_symbols):
            logarithm = exponent * symengine.log(base)
            yield from _tops(logarithm, varying)
            yield from ((u, _WIDTHS) for u in _exponents(exponent, varying))
        elif base.is_Add and not (exponent.is_Number and exponent >= 0):
            offset = symengine.Add(*(x for x in base.args if varying.isdisjoint(x.free_symbols)))
            for term in base.args if not offset.is_zero else ():
                # This is a Hill term's dip at zero, and not its edge.
                for u in _squared(term / offset, varying):
                    yield u, _WIDTHS if u.atoms(symengine.Add) else _WIDTHS[_WIDTHS <= 0]
            yield from ((u, _WIDTHS) for u in _exponents(base, varying))
        elif base.is_Add and exponent.is_Number:
            # The closest approach to a point is about where a coordinate passes that point's.
            yield from ((u * _ANY_WIDTH, _WIDTHS[4:5]) for u in _squared(base, varying))


def _decays(expression: Expr, varying: set[Expr]) -> Iterator[Expr]:
    """Find the exponents of pulses that rise from zero, as u exp(-u) and exp(-u) - exp(-2u) do.

    Neither end of a long step shows such a pulse. A lone exponential is seen by its first value.
    """
    for whole in expression.atoms(symengine.Mul, symengine.Add):
        for part in whole.args:
            others = [x for x in whole.args if x != part]
            if whole.is_Add:
                others = [u for x in others for u in _exponents(x, varying)]
            for u in _exponents(part, varying):
                moving = u.free_symbols & varying
                is_straight = moving.isdisjoint(symbols_in(u.atoms(symengine.Pow, symengine.log)))
                if is_straight and any(moving & _outside_tests(x) for x in others):
                    yield u


def _outside_tests(expression: Expr) -> set[Expr]:
    is_choice = isinstance(expression, symengine.Piecewise)
    return symbols_in(expression.args[::2] if is_choice else [expression])


def _hill_edges(expression: Expr, varying: set[Expr]) -> Iterator[Expr]:
    """Find the edges of steep Hill terms that may make a window. A lone one saturates in sight."""

    def is_steep(power: Expr) -> bool:
        base, exponent = power.args
        is_mild = exponent.is_Number and abs(float(exponent)) < _SHARP
        is_fixed = varying.isdisjoint(exponent.free_symbols)
        return is_fixed and not (is_mild or varying.isdisjoint(base.free_symbols))

    powers = expression.atoms(symengine.Pow)
    steep = set(filter(is_steep, powers))
    sums = [x.args for x in powers if x.args[0].is_Add and steep & x.args[0].atoms(symengine.Pow)]
    sums = [(total, order) for total, order in sums if not (order.is_Number and order > 0)]
    if len(steep) == 1 and [order for _, order in sums] == [-1]:
        return
    for total, _ in sums:
        offset = symengine.Add(*(x for x in total.args if varying.isdisjoint(x.free_symbols)))
        for term in total.args if not offset.is_zero else ():
            factors = [*factors_of(term), *(1 / x for x in factors_of(offset))]
            moving = [x for x in factors if x.free_symbols & varying]
            if len(moving) == 1 and moving[0] in steep:
                (x, n), rest = moving[0].args, (x for x in factors if x not in moving)
                # The root is taken of each factor, since their product may overflow.
                parts = (x.args if x.is_Pow else (x, 1) for x in rest)
                yield n * (x * symengine.Mul(*((b**2) ** (k / n / 2) for b, k in parts)) - 1)


def _skewed_peaks(expression: Expr, varying: set[Expr]) -> Iterator[Expr]:
    """Find each density such as x^n exp(-k x), and give its slope against log x, in logarithms.

    That falls through zero at the peak, and the faster the narrower that is.
    """
    for term in expression.atoms(symengine.Mul, symengine.Pow):
        factors = factors_of(term)
        powers = [x.args for x in factors if x.is_Pow and x.free_symbols & varying]
        if all(base.free_symbols & varying for base, _ in powers):
            continue
        logarithm = symengine.Add(*(exponent * symengine.log(base) for base, exponent in powers))
        pieces = logarithm.atoms(symengine.Piecewise)
        # A sawtooth is its state less a staircase, and is one variable here.
        teeth = (x for x in logarithm.atoms(symengine.Add) if _is_sawtooth(x))
        pieces |= set(teeth)
        clipped = {part: symengine.Dummy() for part in pieces if part.free_symbols & varying}
        logarithm = logarithm.xreplace(clipped)
        moving = logarithm.free_symbols & (varying | set(clipped.values()))
        if len(moving) == 1 and moving & symbols_in(logarithm.atoms(symengine.log)):
            (x,) = moving
            slope = 1 + x * logarithm.diff(x)
            # To expand a high power would split it into factors that overflow.
            high = (p for p in slope.atoms(symengine.Pow) if p.args[1].is_Number)
            kept = {p: symengine.Dummy() for p in high if abs(float(p.args[1])) > _SHARP}
            slope = slope.xreplace(kept).expand().xreplace({v: p for p, v in kept.items()})
            yield slope.xreplace({dummy: part for part, dummy in clipped.items()})


def _is_sawtooth(total: Expr) -> bool:
    factors = (x for term in total.args for x in factors_of(term))
    return any(isinstance(x, symengine.Piecewise) and is_stair(x.args[1]) for x in factors)


def _tops(exponent: Expr, varying: set[Expr]) -> Iterator[tuple[Expr, Floats]]:
    """Where an exponent may rise and fall. With no known width, its slope's zero is sought."""
    squares, moving = list(_squared(exponent, varying)), exponent.free_symbols & varying
    calls = symbols_in(exponent.atoms(symengine.Piecewise, symengine.Function))
    if len(moving) == 1 and varying.isdisjoint(calls):
        (x,) = moving
        slope = exponent.diff(x)
        if varying.isdisjoint((bend := slope.diff(x)).free_symbols):
            squares = [] if bend.is_zero else [slope / (4 * bend**2) ** 0.25]
        elif x != TIME and any(u.is_Add and x in u.free_symbols for u in factors_of(slope)):
            is_square = len(squares) == 1 and not any(u.is_Add for u in factors_of(exponent))
            yield from [] if is_square else [(slope * _ANY_WIDTH, _WIDTHS[4:5])]
    yield from ((u, _WIDTHS) for u in squares)


def _phases(base: Expr, exponent: Expr, varying: set[Expr]) -> Iterator[Expr]:
    """Find the phase of each train of pulses exp(k cos x) or cos(x)^k, in widths of a pulse."""
    for wave in (base**exponent).atoms(symengine.sin, symengine.cos):
        mark = symengine.Dummy()
        if wave.free_symbols & base.free_symbols & varying:
            sharpness = exponent
        else:
            sharpness = exponent.xreplace({wave: mark}).diff(mark).xreplace({mark: 0})
        if sharpness.free_symbols & varying:
            sharpness = symengine.Float(_UNKNOWN_SHARPNESS)
        is_wide = sharpness.is_Number and abs(float(sharpness)) < _SHARP
        if not is_wide:
            yield wave.args[0] * (sharpness**2) ** 0.25


def _exponents(expression: Expr, varying: set[Expr]) -> Iterator[Expr]:
    """Find each u such that exp(u), in any base, is a factor of a term of the expression."""
    if expression.is_Add or expression.is_Mul:
        yield from (u for part in expression.args for u in _exponents(part, varying))
    elif expression.is_Pow and varying.isdisjoint(expression.args[0].free_symbols):
        yield expression.args[1] * symengine.log(expression.args[0])


def _squared(expression: Expr, varying: set[Expr]) -> Iterator[Expr]:
    """Find each u such that an even power of it, of either sign, is a term of the expression."""
    for term in expression.args if expression.is_Add else [expression]:
        factors = factors_of(term)
        moving = [factor for factor in factors if factor.free_symbols & varying]
        rest = symengine.Mul(*(factor for factor in factors if factor not in moving))
        for factor in moving if len(moving) == 1 else ():
            if factor.is_Add:
                yield from (u for part in factor.args for u in _squared(rest * part, varying))
            elif (
                factor.is_Pow
                and (power := factor.args[1]).is_Integer
                and power > 0
                and not int(power) % 2
            ):
                yield factor.args[0] * (rest**2) ** (0.5 / int(power))


def _nesting(switch: Switch) -> tuple[int, str, int]:
    function = switch.function
    return len(function.atoms(symengine.Piecewise)), str(function), len(switch.levels)


def _in_levels(test: Expr, varying: set[Expr]) -> tuple[Expr, Expr, Floats]:
    """Return a function, the test in terms of it, and its levels. x < 5 and 6 < 2*x share x."""
    if is_stair(test):
        mark, argument = test.args
        return argument, symengine.Le(mark, LEVEL), staircase_of(mark).levels
    terms = linear_terms(switching_function(test))
    offset = float(terms.pop(symengine.S.One, 0))
    lead = terms[_leading(terms, varying)] if terms else symengine.S.One
    function = symengine.Add(*(_ratio(factor, lead) * term for term, factor in terms.items()))
    level = symengine.RealDouble(-offset / float(lead))
    sides = (level, LEVEL) if lead > 0 else (LEVEL, level)
    return function, type(test)(*sides), np.array([float(level)])


def _ratio(factor: Expr, lead: Expr) -> Expr:
    """A whole ratio is exact, so that x, 1.0*x and 2*x/2 are one function."""
    ratio = float(factor) / float(lead)
    return symengine.Integer(int(ratio)) if ratio.is_integer() else symengine.RealDouble(ratio)


def _leading(terms: Iterable[Expr], varying: set[Expr]) -> Expr:
    return min(terms, key=lambda term: (varying.isdisjoint(term.free_symbols), str(term)))


def _is_kink(
    test: Expr,
    expression: Expr,
    part: Expr,
    tests: dict[Expr, Expr],
    level: float,
    varying: set[Expr],
) -> bool:
    """Whether the expression that holds this piecewise part is the same on both sides of a test."""
    if isinstance(test, symengine.Equality | symengine.Unequality):
        return False
    branches, (left, right) = set(part.args[::2]), test.args
    if branches in ({left, right}, {right, -right} if left.is_zero else None):
        return True  # These are min, max and abs.
    terms = linear_terms(switching_function(test))
    if not terms.keys() - {symengine.S.One}:
        return True
    factor = terms.pop(leading := _leading(terms, varying))
    on_level = {leading: symengine.Add(*(-w / factor * term for term, w in terms.items()))}
    sides = []
    for value in map(symengine.RealDouble, np.nextafter(level, [-np.inf, np.inf])):
        decided = {own: form.xreplace({LEVEL: value}) for own, form in tests.items()}
        sides.append({own: form for own, form in decided.items() if not is_stair(own)})
    try:
        below, above = (expression.xreplace(side).xreplace(on_level) for side in sides)
    except RuntimeError:
        return False
    gap = above - below
    return bool(gap.is_zero or (len(str(gap)) < _LONGEST_EXPANDED and gap.expand().is_zero))
