"""From libsbml's model to a network, with whatever is not supported refused."""

import math
from pathlib import Path
from typing import Any

import libsbml

from kktcov.errors import InputError
from kktcov.readers.petab.algebraic import assign_equations
from kktcov.readers.petab.documents import LOCAL_MARK, read_document
from kktcov.readers.petab.network import Network, SbmlEvent, SbmlQuantity
from kktcov.readers.petab.trees import (
    MathNode,
    PetabFormula,
    Place,
    apply,
    from_libsbml,
    name,
    number,
)
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import ExpressionError
from kktcov.study import limits


def read_network(path: Path) -> tuple[Network, dict[str, str]]:
    """The network, and by ID what is assumed of each quantity that the file gives no value."""
    document, has_lines = read_document(path)
    reader = _Reader(document.getModel(), path, has_lines)
    return reader.network, reader.assumed


def _value(parameter: Any) -> float:
    return parameter.getValue() if parameter.isSetValue() else math.nan


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


class _Reader:
    def __init__(self, model: Any, path: Path, has_lines: bool) -> None:
        """Without `has_lines`, an element's line may be one of another file."""
        self._model, self._path, self._has_lines = model, path, has_lines
        self._calls = 0
        self._variable: set[str] = set()
        self._defaults: dict[str, tuple[float, str]] = {}
        self.quantities: dict[str, SbmlQuantity] = {}
        self._refuse_unsupported()
        for compartment in model.getListOfCompartments():
            self._read_compartment(compartment)
        for parameter in model.getListOfParameters():
            self._declare(parameter, "parameter", _value(parameter))
        for species in model.getListOfSpecies():
            self._read_species(species)
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        for assignment in model.getListOfInitialAssignments():
            symbol = assignment.getSymbol()
            place = self._place(assignment, "initial assignment to", symbol)
            if assignment.isSetMath():
                self._target(symbol, place).initial = self._formula(assignment, place)
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        for rule in (rule for rule in rules if not rule.isAlgebraic()):
            self._read_rule(rule)
        # An event with no trigger never fires.
        events = [x for x in model.getListOfEvents() if _has_math(x.getTrigger())]
        self.network = Network(self.quantities, [self._read_event(x, len(events)) for x in events])
        algebraic = filter(libsbml.Rule.isAlgebraic, rules)
        if equations := [self._formula(x, self._place(x, "algebraic rule")) for x in algebraic]:
            assign_equations(self.network, equations, self._variable)
        self.assumed = self._assume_defaults()

    def _assume_defaults(self) -> dict[str, str]:
        assumed = {}
        for identifier, (value, assumption) in self._defaults.items():
            quantity = self.quantities[identifier]
            if not (quantity.initial or quantity.definition):
                quantity.initial = PetabFormula(number(value), quantity.place)
                assumed[identifier] = assumption
        return {identifier: assumption for identifier, assumption in assumed.items() if assumption}

    def _refuse_unsupported(self) -> None:
        model = self._model
        unsupported = {
            "constraint": filter(_has_math, model.getListOfConstraints()),
            "fast reaction": filter(libsbml.Reaction.getFast, model.getListOfReactions()),
            "delay of the event": filter(self._is_delayed, model.getListOfEvents()),
        }
        for kind, elements in unsupported.items():
            for element in elements:
                place = self._place(element, kind)
                raise InputError(f"{place.what} is not supported", place.file, place.line)

    @staticmethod
    def _is_delayed(event: Any) -> bool:
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        return delay is not None and not (delay.isNumber() and delay.getValue() == 0)

    def _place(self, element: Any, kind: str, identifier: str = "") -> Place:
        identifier = identifier or element.getIdAttribute() or element.getMetaId()
        what = f"the {kind} {quoted(identifier)}" if identifier else f"the {kind} with no ID"
        return Place(what, self._path, element.getLine() if self._has_lines else None)

    def _declare(self, element: Any, kind: str, value: float, prefix: str = "") -> SbmlQuantity:
        identifier = prefix + element.getId()
        place = self._place(element, kind, identifier)
        if identifier in self.quantities:
            raise place.error(f"{self.quantities[identifier].place.what} has the same ID")
        initial = None if math.isnan(value) else PetabFormula(number(value), place)
        self.quantities[identifier] = SbmlQuantity(place, initial=initial)
        if kind not in ("reaction", "local parameter") and not element.getConstant():
            self._variable.add(identifier)
        return self.quantities[identifier]

    def _target(self, identifier: str, place: Place) -> SbmlQuantity:
        if identifier not in self.quantities:
            raise place.error(f"the model has nothing called {quoted(identifier)}")
        return self.quantities[identifier]

    def _read_compartment(self, compartment: Any) -> None:
        size = compartment.getSize() if compartment.isSetSize() else math.nan
        self._declare(compartment, "compartment", size)
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        assumption = "" if is_point else "has no size in the SBML file, and is taken as 1"
        self._defaults[compartment.getId()] = 1.0, assumption

    def _read_species(self, species: Any) -> None:
        quantity = self._declare(species, "species", math.nan)
        quantity.kind, home = "species", species.getCompartment()
        if (compartment := self._model.getCompartment(home)) is None:
            raise quantity.place.error(f"the model has no compartment {quoted(home)}")
        if not species.getHasOnlySubstanceUnits() and compartment.getSpatialDimensionsAsDouble():
            quantity.compartment = home
        if species.isSetInitialAmount():
            initial = number(species.getInitialAmount())
            initial = apply("divide", initial, name(home)) if quantity.compartment else initial
        elif species.isSetInitialConcentration():
            initial = number(species.getInitialConcentration())
            initial = initial if quantity.compartment else apply("times", initial, name(home))
        else:
            assumption = "has no initial value in the SBML file, and starts at 0"
            self._defaults[species.getId()] = 0.0, assumption
            return
        quantity.initial = PetabFormula(initial, quantity.place)

    def _read_reaction(self, reaction: Any) -> None:
        quantity = self._declare(reaction, "reaction", math.nan)
        place, law, prefix = quantity.place, reaction.getKineticLaw(), f"{reaction.getId()}."
        if not _has_math(law):
            flux_balance = ", and flux balance is not supported" * self._model.isPackageEnabled(
                "fbc"
            )
            raise place.error(f"it has no kinetic law{flux_balance}")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            written = parameter.getId()
            parameter.setId(written.removesuffix(LOCAL_MARK))
            self._declare(parameter, "local parameter", _value(parameter), prefix)
            local[written] = name(prefix + parameter.getId())
        quantity.rule = self._formula(law, place, local)
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in side:
                factors = [number(sign), self._stoichiometry(reference, place)]
                if (species := self._model.getSpecies(reference.getSpecies())) is None:
                    raise place.error(f"the model has no species {quoted(reference.getSpecies())}")
                if conversion := species.getConversionFactor() or self._model.getConversionFactor():
                    factors.append(name(conversion))
                if not (species.getBoundaryCondition() or species.getConstant()):
                    flux = PetabFormula(apply("times", *factors, name(reaction.getId())), place)
                    self.quantities[species.getId()].fluxes.append(flux)

    def _stoichiometry(self, reference: Any, place: Place) -> MathNode:
        if reference.isSetStoichiometryMath():
            return self._formula(reference.getStoichiometryMath(), place).tree
        value = reference.getStoichiometry() / reference.getDenominator()
        value = 1.0 if math.isnan(value) else value
        if reference.isSetId() and reference.getLevel() >= 3:
            self._declare(reference, "species reference", value)
            return name(reference.getId())
        return number(value)

    def _read_rule(self, rule: Any) -> None:
        place = self._place(rule, "rule for", rule.getVariable())
        target = self._target(rule.getVariable(), place)
        if target.rule or target.rate or target.fluxes:
            raise place.error("another rule, or a reaction, already determines it")
        if rule.isRate():
            target.rate = self._formula(rule, place)
        else:
            target.rule = self._formula(rule, place)

    def _read_event(self, event: Any, count: int) -> SbmlEvent:
        """The only event has no use for a priority."""
        place, trigger = self._place(event, "event"), event.getTrigger()
        is_ranked = count > 1 and _has_math(event.getPriority())
        assignments = {}
        for assignment in event.getListOfEventAssignments():
            if self._target(assignment.getVariable(), place).rule:
                raise place.error(
                    f"it assigns to {quoted(assignment.getVariable())}, which a rule gives"
                )
            if assignment.isSetMath():
                assignments[assignment.getVariable()] = self._formula(assignment, place)
        return SbmlEvent(
            self._formula(trigger, place),
            assignments,
            priority=self._formula(event.getPriority(), place) if is_ranked else None,
            persistent=event.getLevel() < 3 or trigger.getPersistent(),
            fires_at_start=event.getLevel() >= 3 and not trigger.getInitialValue(),
            reads_early=event.getUseValuesFromTriggerTime(),
        )

    def _formula(
        self, element: Any, place: Place, local: dict[str, MathNode] | None = None
    ) -> PetabFormula:
        self._calls = 0
        with place.blamed():
            return PetabFormula(from_libsbml(element.getMath(), local or {}, self._call), place)

    def _call(self, function: str, operands: list[MathNode]) -> MathNode:
        definition = self._model.getFunctionDefinition(function)
        if definition is None or definition.getBody() is None:
            raise ExpressionError(f"the function {quoted(function)} is not defined")
        if (count := definition.getNumArguments()) != len(operands):
            raise ExpressionError(
                f"{quoted(function)} takes {count} arguments, not {len(operands)}"
            )
        self._calls += 1
        if self._calls > limits.EXPRESSION_SIZE:
            raise ExpressionError(f"it makes over {limits.EXPRESSION_SIZE:,} calls of functions")
        bound = {definition.getArgument(k).getName(): operand for k, operand in enumerate(operands)}
        return from_libsbml(definition.getBody(), bound, self._call)
