"""The names that a study declares, and its expressions written in terms of them."""

import graphlib
import re
from collections.abc import Callable, Mapping
from functools import partial

import symengine

from kktcov.readers.dose_records import DoseRecords
from kktcov.readers.entry import Entry
from kktcov.readers.functions import YIELDING
from kktcov.readers.grammar import WrittenExpression, is_function
from kktcov.readers.lookup import Interpolant, WrittenTable
from kktcov.readers.spelling import quoted, suggestion
from kktcov.readers.terms import ExpressionError, SizedExpr, UnknownNameError
from kktcov.readers.tokens import is_name
from kktcov.study import TIME, Delay, Expr, limits
from kktcov.study.records import LookUp

STATIC_KINDS = ("parameter", "constant")


class Scope:
    """`kinds` says what each name is, and `used` which names some expression mentions.

    `to_check` has the expressions whose values the constants must leave possible, each with its
    place and whether it must be positive. `is_column` tells whether a name heads a column of data.
    `texts` has the constants that are text, each with a place that says so and the texts that it
    is compared with.
    """

    def __init__(
        self, is_column: Callable[[str], bool], records: DoseRecords | None = None
    ) -> None:
        self.kinds: dict[str, str] = {}
        self.used: set[str] = set()
        self.delays: dict[str, Delay] = {}
        self.tables: dict[str, LookUp] = {}
        self.to_check: list[tuple[Expr, Entry, bool]] = []
        self.texts: dict[str, tuple[Entry, set[str]]] = {}
        self._numbers: set[str] = set()
        self._is_column = is_column
        self._lines: dict[str, int | None] = {}
        self._meanings = {"t": SizedExpr(TIME)}
        self._records = records or DoseRecords(())
        self._calls: dict[str, Callable[[SizedExpr], SizedExpr]] = dict(self._records.calls)
        self._size = 0

    def declare(self, name: str, kind: str, entry: Entry) -> None:
        if not is_name(name):
            rule = "use letters, digits and underscores, and do not start with a digit"
            if kind == "state" and (rate := re.fullmatch(r"d(\w+) */ *dt|(\w+)['′]", name)):
                rule = f"write the state alone, as in `{rate[1] or rate[2]}: its derivative`"
            raise entry.error(f"{quoted(name)} is not a valid name: {rule}")
        if name in self.kinds:
            line = f" (line {self._lines[name]})" if self._lines[name] else ""
            raise entry.error(
                f"the name {quoted(name)} is used twice: it is already among the "
                f"{self.kinds[name]}s{line}"
            )
        self.kinds[name], self._lines[name] = kind, entry.line
        if kind != "table":
            self._meanings[name] = SizedExpr(symengine.Symbol(name))
        if kind == "input" and (name in YIELDING or not is_function(name)):
            self._calls[name] = partial(self._delayed, name)

    def define(
        self,
        entries: Mapping[str, Entry],
        kind: str,
        tables: Mapping[str, WrittenTable] | None = None,
        mixtures: Mapping[str, Expr] | None = None,
    ) -> None:
        """Give names to expressions and tables, which may use each other in any order.

        A random effect stands for its entry, a standard deviation, times its one of `mixtures`.
        """
        tables, mixtures = tables or {}, mixtures or {}
        formulas = {}
        for name, entry in entries.items():
            own = "table" if name in tables else "random effect" if name in mixtures else kind
            self.declare(name, own, entry)
            parts = tables[name].y if name in tables else [entry]
            formulas[name] = [formula_of(part) for part in parts if isinstance(part, Entry)]
        needs = {
            name: sorted(
                {other for part in parts for other in part.names if other in entries}
                | {other for part in parts for other in part.calls if other in tables}
            )
            for name, parts in formulas.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            shown = " -> ".join(cycle if len(cycle) < 20 else [*cycle[:10], "...", cycle[-1]])
            raise entries[cycle[0]].error(
                f"{quoted(cycle[0])} is defined in terms of itself, in the cycle {shown}"
            ) from None
        for name in order:
            if name in tables:
                y = [
                    self.static_expression(y) if isinstance(y, Entry) else symengine.RealDouble(y)
                    for y in tables[name].y
                ]
                x, interpolation = tables[name].x.tolist(), tables[name].interpolation
                self.tables[name] = LookUp(tuple(x), tuple(y), interpolation)
                self._calls[name] = Interpolant(self.tables[name])
            elif name in mixtures:
                deviation = self.static_expression(entries[name])
                self._meanings[name] = SizedExpr(deviation * mixtures[name])
            else:
                self._meanings[name] = self._build(formulas[name][0], entries[name])

    def expression(self, entry: Entry) -> Expr:
        return self.term(entry).expr

    def term(self, entry: Entry) -> SizedExpr:
        return self._build(formula_of(entry), entry)

    def checked_expression(self, entry: Entry, positive: bool = False) -> Expr:
        expr = self.expression(entry)
        self.to_check.append((expr, entry, positive))
        return expr

    def static_expression(self, entry: Entry) -> Expr:
        """An expression of parameters and constants alone."""
        expr = self.expression(entry)
        if what := self._varying_part(expr):
            raise entry.error(f"may use only parameters and constants, but depends on {what}")
        return expr

    def is_static(self, expr: Expr) -> bool:
        return not self._varying_part(expr)

    def names_of(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def by_state(self, section: Entry | None, *also: str) -> dict[str, Entry]:
        """A section's entries, whose keys must be states, or names of the kinds in `also`."""
        entries = section.mapping() if section else {}
        for name, entry in entries.items():
            if (kind := self.kinds.get(name)) not in ("state", *also):
                hint = suggestion(name, self.names_of("state", *also), "states")
                if kind:
                    hint = f": it is among the {kind}s"
                raise entry.error(f"{quoted(name)} is not a state{hint}")
        return entries

    def _varying_part(self, expr: Expr) -> str:
        """The first thing in it that varies along the path, in words; empty if there is none."""
        for name in sorted(symbol.name for symbol in expr.free_symbols):
            if name in self.delays:
                return f"the input {quoted(self.delays[name].input)}"
            if self.kinds.get(name) not in STATIC_KINDS:
                return f"the {self.kinds[name]} {quoted(name)}" if name in self.kinds else "time"
        return ""

    def _delayed(self, name: str, time: SizedExpr) -> SizedExpr:
        lag = TIME - time.expr
        if TIME in lag.free_symbols:
            lag = symengine.expand(lag)
        if not self.is_static(lag):
            raise ExpressionError(
                f"an input is delayed as in {name}(t - lag), where the lag may use only parameters "
                "and constants; to multiply, write *"
            )
        if lag.is_zero:
            return self._meanings[name]
        symbol = f"{name}(t - ({lag}))" if lag.is_Add else f"{name}(t - {lag})"
        self.delays[symbol] = Delay(name, lag)
        return SizedExpr(symengine.Symbol(symbol), 1 + time.size)

    def _build(self, formula: WrittenExpression, entry: Entry) -> SizedExpr:
        try:
            term = self._records.simplified(formula.build(self._meanings, self._calls))
        except ExpressionError as error:
            cause = str(error)
            if isinstance(error, UnknownNameError) and self._is_column(name := error.name):
                cause += (
                    f"{'' if cause.endswith('?') else '.'} The data have a column of that name: to "
                    f"use it, add `inputs: [{name}]`, or, if it has one value in each experiment, "
                    f"`constants: {{{name}: {{column: {name}}}}}`"
                )
            raise entry.error(cause) from None
        self.used |= formula.names | formula.texts.keys()
        self._numbers |= formula.names
        for name, texts in formula.texts.items():
            self.texts.setdefault(name, (entry, set()))[1].update(texts)
        for name in sorted(self._numbers & self.texts.keys()):
            raise entry.error(f"{quoted(name)} is compared with text, so it cannot be a number too")
        self._size += term.size
        if self._size > limits.MODEL_SIZE:
            raise entry.error(
                f"the model is too large: its expressions together are over the limit of "
                f"{limits.MODEL_SIZE:,} names, numbers and operations, with definitions written out"
            )
        return term


def formula_of(entry: Entry) -> WrittenExpression:
    try:
        return WrittenExpression(entry.text("an expression"))
    except ExpressionError as error:
        raise entry.error(str(error)) from None
