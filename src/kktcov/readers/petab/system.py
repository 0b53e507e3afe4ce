"""The differential equations of a network under its experiments' conditions.

A quantity is a state if anything changes it along a path. The rest are fixed in an experiment,
except that they may have another value while it is pre-equilibrated. A single state, `SETTLING`,
tells the two apart, so that a dose or a time of dosing stays a constant.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import symengine

from kktcov.readers import terms
from kktcov.readers.petab import SETTLING
from kktcov.readers.petab.evaluation import (
    Constants,
    LazyScope,
    Meaning,
    as_float,
    choice,
    evaluate,
    finished,
    is_on,
    symbol,
)
from kktcov.readers.petab.network import Network, SbmlQuantity
from kktcov.readers.petab.protocols import Assignments, Protocol
from kktcov.readers.petab.rates import derivative, from_fluxes
from kktcov.readers.petab.trees import CLOCK, PetabFormula, rate_name, target_of_rate
from kktcov.readers.spelling import quoted, suggestion
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import TIME, Expr
from kktcov.study.expressions import comparisons_in

_IS_SETTLING = is_on(symengine.Symbol(SETTLING))


class NetworkOde:
    """The scopes give a name's meaning at the model's `initial` state; as an experiment is
    `running`; and `throughout`, which includes its pre-equilibration.

    `table` has the parameter table's symbols and numbers, and `aliases` the mapping table.
    """

    def __init__(
        self,
        network: Network,
        protocols: Sequence[Protocol],
        table: Mapping[str, SizedExpr],
        aliases: Mapping[str, str],
        version: int,
    ) -> None:
        self.network, self.protocols, self.table = network, protocols, table
        self._aliases, self.version = aliases, version
        self.outside = self._outside_the_model()
        self._quantities = network.quantities | self.outside
        self.constants = Constants(len(protocols))
        self.preequilibrates = any(protocol.preequilibration is not None for protocol in protocols)
        self.states = self._find_states()
        self.algebraic = {key: x.equation for key, x in self._quantities.items() if x.equation}
        self._varying = {*self.states, *self.algebraic}
        self.initial = LazyScope(self._initial)
        self._started = LazyScope(self._at_start) if self.preequilibrates else self.initial
        self.running = LazyScope(partial(self._along_path, fixed=self._started))
        self._settling = LazyScope(self._while_settling)
        self.throughout = LazyScope(self._throughout) if self.preequilibrates else self.running

    def __contains__(self, name: str) -> bool:
        return name in self._quantities or name in self.table or name in self._aliases

    def dynamics(self) -> dict[str, Expr]:
        return {state: finished(self.throughout(rate_name(state))) for state in self.states}

    def equations(self) -> dict[str, Expr]:
        return {key: finished(self.evaluate_throughout(x)) for key, x in self.algebraic.items()}

    def varies(self, symbol: Expr) -> bool:
        return symbol == TIME or symbol.name in self._varying

    def guess(self, name: str) -> Expr:
        """The value that selects an algebraic variable's root."""
        initial = self._quantities[name].initial
        return finished(evaluate(initial, self.initial)) if initial else symengine.S.One

    def target_value(self, formula: PetabFormula) -> Expr:
        """A condition reads the values of the period before it, but the time of its own."""
        scopes = {CLOCK: self.running}
        return finished(evaluate(formula, lambda name: scopes.get(name, self.throughout)(name)))

    def by_phase(self, work_out: Callable[[Meaning], SizedExpr]) -> SizedExpr:
        """One term for the pre-equilibration, and another for the rest."""
        if not self.preequilibrates:
            return work_out(self.running)
        return choice(_IS_SETTLING, work_out(self._settling), work_out(self.running))

    def initial_value(self, state: str) -> Expr:
        with self._quantities[state].place.blamed():
            return finished(self.initial(state))

    def evaluate_throughout(self, formula: PetabFormula) -> SizedExpr:
        term = evaluate(formula, self.throughout)
        both = {TIME, symengine.Symbol(SETTLING)}
        if both <= term.expr.free_symbols and any(
            both <= comparison.free_symbols for comparison in comparisons_in(term.expr)
        ):
            # The time of a switch is known beforehand only in a comparison without states.
            return self.by_phase(partial(evaluate, formula))
        return term

    def compartments(self) -> dict[str, Expr]:
        """The size of the compartment of each state that is a concentration."""
        homes = {state: self._quantities[state].compartment for state in self.states}
        return {state: finished(self.throughout(home)) for state, home in homes.items() if home}

    def _outside_the_model(self) -> dict[str, SbmlQuantity]:
        """Checks the conditions' targets. One may be a parameter that only observables use."""
        outside = {}
        for protocol in self.protocols:
            for changes in (protocol.first, protocol.initial, *protocol.later.values()):
                for target, formula in changes.items():
                    if target in self.table:
                        raise formula.place.error(
                            f"{quoted(target)} is set both here and in the parameter table"
                        )
                    if (quantity := self.network.quantities.get(target)) is None:
                        outside[target] = SbmlQuantity(formula.place)
                    elif rule := quantity.definition:
                        raise formula.place.error(
                            f"{quoted(target)} cannot be set: {rule.place.what} gives it"
                        )
        return outside

    def _find_states(self) -> list[str]:
        quantities = self._quantities
        changed = {name for name, quantity in quantities.items() if quantity.rates}
        algebraic = {name for name, quantity in quantities.items() if quantity.equation}
        homes = {quantity.compartment for quantity in quantities.values()}
        sizing = self.network.needed_for(x for x in quantities if x in homes and quantities[x].rule)
        changed.update(target for event in self.network.events for target in event.assignments)
        for protocol in self.protocols:
            changed.update(target for changes in protocol.later.values() for target in changes)
            if protocol.preequilibration is not None and self.version == 2:
                # A new value that uses the model's own is known only once that has settled, and
                # one that resizes a compartment through its rule dilutes the species there.
                changed.update(
                    target
                    for target, formula in protocol.initial.items()
                    if target in sizing or not formula.tree.names <= self.table.keys()
                )

        @cache
        def varies(name: str) -> bool:
            needed = self.network.needed_for([name])
            return CLOCK in needed or not needed.isdisjoint(changed | algebraic)

        # An amount that stays the same is a concentration that changes with its compartment.
        return [
            name
            for name, quantity in quantities.items()
            if name in changed
            or (quantity.compartment and not quantity.definition and varies(quantity.compartment))
        ]

    def _common(self, name: str, scope: Meaning) -> SizedExpr | None:
        """The meanings that do not depend on a condition."""
        if name in self.table:
            return self.table[name]
        if name in self._aliases:
            return scope(self._aliases[name])
        if name not in self._quantities:
            hint = suggestion(name, [*self._quantities, *self.table], "IDs")
            raise ExpressionError(f"unknown ID {quoted(name)}{hint}")
        rule = self._quantities[name].rule
        return evaluate(rule, scope) if rule else None

    def _initial(self, name: str, scope: LazyScope) -> SizedExpr:
        if name == CLOCK:
            return self._starts("(initial time)", lambda plan: plan.preequilibration is None)
        if target_of_rate(name):
            return self._initial_rate(name)
        if name in self.algebraic:
            raise ExpressionError(
                f"an initial value cannot use {quoted(name)}, as "
                f"{self.algebraic[name].place.what} does not give it explicitly"
            )
        if (common := self._common(name, scope)) is not None:
            return common
        label = f"{name}(0)" if self.preequilibrates or name in self.states else name
        return self._select(name, label, [protocol.first for protocol in self.protocols], scope)

    def _starts(self, label: str, counts: Callable[[Protocol], bool]) -> SizedExpr:
        """The start of each experiment that counts, and zero in the others."""
        starts = [terms.number(plan.start if counts(plan) else 0.0) for plan in self.protocols]
        return self.constants.select(label, starts)

    def _initial_rate(self, name: str) -> SizedExpr:
        rate = self._settling(name)
        moving = sorted(filter(self.varies, rate.expr.free_symbols), key=str)
        values = [
            self._starts("(start)", lambda _: True) if x == TIME else self.initial(x.name)
            for x in moving
        ]

        def at_first(expression: Expr, *initial: Expr) -> Expr:
            return expression.xreplace(dict(zip(moving, map(as_float, initial), strict=True)))

        return terms.apply("the initial rate", at_first, [rate, *values])

    def _at_start(self, name: str, scope: LazyScope) -> SizedExpr:
        """A name's value after pre-equilibration. Only version 1's parameters are found anew."""
        if name == CLOCK:
            return self._starts("(start)", lambda _: True)
        if name in self._varying or target_of_rate(name):
            return self.initial(name)
        if (common := self._common(name, scope)) is not None:
            return common
        changes = [protocol.initial for protocol in self.protocols]
        if self.version == 1 and self._quantities[name].kind == "parameter":
            return self._select(name, name, changes, scope)
        options = [evaluate(own[name], scope) if name in own else None for own in changes]
        return self.constants.select(name, [option or self.initial(name) for option in options])

    def _select(
        self, name: str, label: str, changes: Sequence[Assignments], scope: LazyScope
    ) -> SizedExpr:
        quantity, values, options = self._quantities[name], {}, []
        for protocol, own in zip(self.protocols, changes, strict=True):
            if (formula := own.get(name, quantity.initial)) is None:
                where = f" in the experiment {quoted(protocol.name)}" if protocol.name else ""
                raise ExpressionError(
                    f"{quoted(name)} has no value{where}: give it one in the model, "
                    "the parameter table or a condition"
                )
            if formula.tree not in values:
                values[formula.tree] = evaluate(formula, scope)
            options.append(values[formula.tree])
        return self.constants.select(label, options)

    def _along_path(self, name: str, scope: LazyScope, fixed: LazyScope) -> SizedExpr:
        if name == CLOCK:
            return SizedExpr(TIME)
        if name in self._varying:
            return symbol(name)
        if target := target_of_rate(name):
            return self._rate(target, scope, partial(evaluate, meaning=scope))
        return self._common(name, scope) or fixed(name)

    def _while_settling(self, name: str, scope: LazyScope) -> SizedExpr:
        """The engine's clock is held at the start, but the model's own begins at zero."""
        if name != CLOCK:
            return self._along_path(name, scope, self.initial)
        lead = self._starts("(start after settling)", lambda x: x.preequilibration is not None)
        return terms.add([SizedExpr(TIME), terms.negate(lead)])

    def _throughout(self, name: str, scope: LazyScope) -> SizedExpr:
        if name in self._aliases:
            return scope(self._aliases[name])
        if name in self._quantities and (rule := self._quantities[name].rule):
            return self.evaluate_throughout(rule)
        if target := target_of_rate(name):
            return self._rate(target, scope, self.evaluate_throughout)
        return choice(_IS_SETTLING, self._settling(name), self.running(name))

    def _rate(
        self, name: str, scope: Meaning, of_rule: Callable[[PetabFormula], SizedExpr]
    ) -> SizedExpr:
        if name in self.algebraic:
            raise ExpressionError(
                f"the rate of change of {quoted(name)} is needed, but "
                f"{self.algebraic[name].place.what} does not give it explicitly"
            )
        if name not in self.states:
            return derivative(scope(name), name, scope, self.varies)
        quantity = self._quantities[name]
        with quantity.place.blamed():
            return of_rule(quantity.rate) if quantity.rate else from_fluxes(name, quantity, scope)
