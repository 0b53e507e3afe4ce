"""The differential equations of a network under its experiments' conditions.

A quantity is a state if anything changes it along a path. The rest are fixed in an experiment,
except that they may have another value while it is pre-equilibrated. A single state, `SETTLING`,
tells the two apart, so that a dose or a time of dosing stays a constant.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import symengine

from kktcov.readers import terms
from kktcov.readers.petab import SETTLING
from kktcov.readers.petab.evaluation import (
    Constants,
    LazyScope,
    Meaning,
    choice,
    evaluate,
    finished,
    is_on,
    symbol,
)
from kktcov.readers.petab.protocols import Assignments, Protocol
from kktcov.readers.petab.sbml import Network, SbmlQuantity
from kktcov.readers.petab.trees import CLOCK, PetabFormula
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
        self._aliases, self._version = aliases, version
        self.outside = self._outside_the_model()
        self._quantities = network.quantities | self.outside
        self.constants = Constants(len(protocols))
        self.preequilibrates = any(protocol.preequilibration is not None for protocol in protocols)
        self.states = self._find_states()
        self.initial = LazyScope(self._initial)
        self._started = LazyScope(self._at_start) if self.preequilibrates else self.initial
        self.running = LazyScope(partial(self._along_path, fixed=self._started))
        self._settling = LazyScope(partial(self._along_path, fixed=self.initial))
        self.throughout = LazyScope(self._throughout) if self.preequilibrates else self.running
        self._rates: dict[str, Expr | None] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._quantities or name in self.table or name in self._aliases

    def dynamics(self) -> dict[str, Expr]:
        return {state: self._rate(state) for state in self.states}

    def initial_value(self, state: str) -> Expr:
        with self._quantities[state].place.blamed():
            return finished(self.initial(state))

    def evaluate_throughout(self, formula: PetabFormula) -> SizedExpr:
        term = evaluate(formula, self.throughout)
        both = {TIME, symengine.Symbol(SETTLING)}
        if both <= term.expr.free_symbols and any(
            both <= comparison.free_symbols for comparison in comparisons_in(term.expr)
        ):
            # The engine finds the time of a switch only in a comparison without states.
            phases = (evaluate(formula, scope) for scope in (self._settling, self.running))
            return choice(_IS_SETTLING, *phases)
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
                    elif quantity.rule:
                        raise formula.place.error(
                            f"{quoted(target)} cannot be set: {quantity.rule.place.what} gives it"
                        )
        return outside

    def _find_states(self) -> list[str]:
        changed = {
            name for name, quantity in self._quantities.items() if quantity.rate or quantity.fluxes
        }
        changed.update(target for event in self.network.events for target in event.assignments)
        for protocol in self.protocols:
            changed.update(target for changes in protocol.later.values() for target in changes)
            if protocol.preequilibration is not None and self._version == 2:
                # A new value that uses the model's own is known only once that has settled.
                changed.update(
                    target
                    for target, formula in protocol.initial.items()
                    if not formula.tree.names <= self.table.keys()
                )

        @cache
        def varies(name: str) -> bool:
            seen, pending = {name}, [name]
            while pending:
                if (quantity := self._quantities.get(pending.pop())) and quantity.rule:
                    pending += quantity.rule.tree.names - seen
                    seen |= quantity.rule.tree.names
            return CLOCK in seen or not changed.isdisjoint(seen)

        # An amount that stays the same is a concentration that changes with its compartment.
        return [
            name
            for name, quantity in self._quantities.items()
            if name in changed
            or (quantity.compartment and not quantity.rule and varies(quantity.compartment))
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
            starts = [terms.number(protocol.start) for protocol in self.protocols]
            return self.constants.select("(start)", starts)
        if (common := self._common(name, scope)) is not None:
            return common
        label = f"{name}(0)" if self.preequilibrates or name in self.states else name
        return self._select(name, label, [protocol.first for protocol in self.protocols], scope)

    def _at_start(self, name: str, scope: LazyScope) -> SizedExpr:
        """A name's value after pre-equilibration. Only version 1's parameters are found anew."""
        if name == CLOCK or name in self.states:
            return self.initial(name)
        if (common := self._common(name, scope)) is not None:
            return common
        changes = [protocol.initial for protocol in self.protocols]
        if self._version == 1 and self._quantities[name].kind == "parameter":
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
        if name in self.states:
            return symbol(name)
        return self._common(name, scope) or fixed(name)

    def _throughout(self, name: str, scope: LazyScope) -> SizedExpr:
        if name in self._aliases:
            return scope(self._aliases[name])
        if name in self._quantities and (rule := self._quantities[name].rule):
            return self.evaluate_throughout(rule)
        return choice(_IS_SETTLING, self._settling(name), self.running(name))

    def _rate(self, state: str) -> Expr:
        quantity = self._quantities[state]
        if state not in self._rates:
            self._rates[state] = None
            with quantity.place.blamed():
                self._rates[state] = self._work_out_rate(state, quantity)
        if (rate := self._rates[state]) is None:
            raise quantity.place.error("it is a concentration, and its compartment depends on it")
        return rate

    def _work_out_rate(self, state: str, quantity: SbmlQuantity) -> Expr:
        if quantity.rate:
            return finished(self.evaluate_throughout(quantity.rate))
        fluxes = [evaluate(flux, self.throughout) for flux in quantity.fluxes]
        if quantity.compartment is None:
            return symengine.Add(*map(finished, fluxes))
        size = self.throughout(quantity.compartment)
        # Dividing each flux alone lets the size cancel where a kinetic law has it as a factor.
        rate = symengine.Add(*(finished(terms.multiply([flux], [size])) for flux in fluxes))
        volume = finished(size)
        return rate - symengine.Symbol(state) * self._growth(volume, quantity.compartment) / volume

    def _growth(self, volume: Expr, compartment: str) -> Expr:
        """The derivative of a compartment's size along the path."""
        moving = {TIME, *map(symengine.Symbol, self.states)} & volume.free_symbols
        if moving and any(moving & test.free_symbols for test in comparisons_in(volume)):
            raise ExpressionError(
                f"its compartment {quoted(compartment)} has a piecewise rule, which is not "
                "supported; change a size with an event or a rate rule"
            )
        speeds = {
            variable: 1 if variable == TIME else self._rate(variable.name) for variable in moving
        }
        return symengine.Add(*(volume.diff(variable) * speed for variable, speed in speeds.items()))
