"""Rates rewritten so that a step can be solved across a jump, or down to a root's zero.

A jump is locked: its tests read a register, so that every step sees one smooth branch. The
simulation turns the register once it has located the crossing.
"""

from collections.abc import Callable, Iterator, Sequence

import symengine

from kktcov.engines.equations import numbered
from kktcov.engines.saturation import hill_powers
from kktcov.study import Changes, Expr
from kktcov.study.expressions import comparisons_in, switching_function
from kktcov.study.special import either
from kktcov.study.switches import LEVEL, Switch

_LEAST_BASE = symengine.Float(1e-100)  # It stands for zero under a negative power.
# A lock's registers. A locked part is its value at BELOW, plus a share of its change up to ABOVE.
# That share is SHARE + STEEPNESS × (function − CENTRE), and is zero unless the path slides.
BELOW, ABOVE, SHARE, STEEPNESS, CENTRE, LOCK = range(6)


class Locks:
    """Rewrites expressions so that the switches that jump are locked."""

    def __init__(self, switches: Sequence[Switch]) -> None:
        self.switches = [switch for switch in switches if switch.jumps]
        self.registers = numbered("lock", LOCK * len(self.switches))
        self._anchors = numbered("anchor", len(self.switches))
        self._tests = {
            test: written.xreplace({LEVEL: anchor})
            for switch, anchor in zip(self.switches, self._anchors, strict=True)
            for test, written in switch.tests.items()
        }

    def applied(self, rows: Sequence[Expr], prepare: Callable[[Expr], Expr]) -> list[Expr]:
        """`prepare` rewrites a row while its steps can still be recognised."""
        functions = [switch.function for switch in self.switches]
        rows = [prepare(row.xreplace(self._tests)) for row in (*functions, *rows)]
        for k, anchor in enumerate(self._anchors):
            below, above, share, steepness, centre = self.registers[LOCK * k :][:LOCK]
            share += steepness * (rows[k] - centre)
            blends = {}
            for part in _outermost_nonlinear(rows, anchor):
                low, high = (part.xreplace({anchor: side}) for side in (below, above))
                blends[part] = low + share * (high - low)
            rows = [row.xreplace(blends) for row in rows]
        return rows[len(functions) :]


def _outermost_nonlinear(rows: Sequence[Expr], symbol: Expr) -> set[Expr]:
    """The least parts that hold the symbol, and in which the rows are linear.

    To blend those is to blend the whole rows, as Filippov's solution asks.
    """
    pending, seen, parts = list(rows), set(), set()
    while pending:
        if (node := pending.pop()) in seen or symbol not in node.free_symbols:
            continue
        seen.add(node)
        holders = [part for part in node.args if symbol in part.free_symbols]
        is_choice = isinstance(node, symengine.Piecewise) and not any(
            x.is_Relational for x in holders
        )
        if node.is_Add or is_choice or (node.is_Mul and len(holders) == 1):
            pending += holders
        else:
            parts.add(node)
    return parts


class Roots:
    """Guards the fractional powers of the states, which rounding may carry just below zero."""

    def __init__(self, states: Sequence[Expr], exponent_of: Callable[[Expr], Expr]) -> None:
        """`exponent_of` fills in the constants that all experiments share."""
        self._states, self._exponent_of = set(states), exponent_of
        self.bands: dict[Expr, Expr] = {}

    def guarded(self, expression: Expr, margins: set[Expr]) -> Expr:
        """A base within its error of zero counts as zero, with no slope to stall Newton's method.

        Further down the power is as written, unless the base is among the `margins` of switches:
        then a locked branch may be asked for it there.
        """
        guards, hill = {}, hill_powers(expression)
        for power, _ in self._roots(expression):
            written, exponent = power.args
            # Replacing a power hides those within it, so they are guarded first.
            base = self.guarded(written, margins)
            is_bounded = written in margins or isinstance(written, symengine.Piecewise)
            is_zero = symengine.Le(base if is_bounded else base * (base + self._band(base)), 0)
            if power in hill:
                guards[power] = either(is_zero, 0, base) ** exponent
            else:
                at_zero = _LEAST_BASE**exponent if exponent.is_negative else 0
                guards[power] = either(is_zero, at_zero, base**exponent)
        return expression.xreplace(guards) if guards else expression

    def draining(self, dynamics: Changes) -> list[Expr]:
        """The bases that may reach zero in a finite time, as the level in a tank does."""
        bases = {
            _without_max(power.args[0])
            for state, rate in dynamics
            for power, exponent in self._roots(rate)
            if symengine.Symbol(state) in power.args[0].free_symbols
            and (not exponent.is_Number or 0 < float(exponent) < 1)
        }
        return sorted((base for base in bases if not base.atoms(symengine.Piecewise)), key=str)

    def steep_tests(self, rates: Sequence[Expr]) -> set[Expr]:
        """The comparisons that turn where a root's slope is infinite, as one under it does."""
        roots = (root for rate in rates for root in self._roots(rate))
        bases = {x.args[0] for x, exponent in roots if not exponent.is_Number or 0 < exponent < 1}
        tests = set().union(*map(comparisons_in, rates if bases else ()))
        at_zero = {x for x in tests if bases & {x.args[0] - x.args[1], x.args[1] - x.args[0]}}
        return at_zero.union(*map(comparisons_in, bases))

    def _roots(self, expression: Expr) -> Iterator[tuple[Expr, Expr]]:
        for power in expression.atoms(symengine.Pow):
            base, exponent = power.args
            if not (exponent.is_Integer or self._states.isdisjoint(base.free_symbols)):
                exponent = self._exponent_of(exponent)
                if not exponent.is_Number or float(exponent) % 1:
                    yield power, exponent

    def _band(self, base: Expr) -> Expr:
        terms = []
        for state in base.free_symbols & self._states:
            slope = base.diff(state)
            size = symengine.Piecewise((slope, symengine.Le(0, slope)), (-slope, True))
            terms.append(
                size * self.bands.setdefault(state, symengine.Symbol(f"<band of {state}>"))
            )
        return symengine.Add(*terms)


def _without_max(base: Expr) -> Expr:
    """Take x out of max(x, 0)."""
    branches = base.args[::2] if isinstance(base, symengine.Piecewise) else [base]
    others = [branch for branch in branches if not branch.is_zero]
    return others[0] if len(others) == 1 else base


def margins_of(expressions: Sequence[Expr]) -> set[Expr]:
    """What is zero where some comparison turns, with either sign."""
    tests = set().union(*map(comparisons_in, expressions))
    pairs = (pair for test in tests for pair in (test.args, test.args[::-1]))
    return {a - b for a, b in pairs} | {-switching_function(test) for test in tests}
