"""An SBML file as quantities and events, with whatever is not supported refused."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from xml.parsers import expat

import libsbml

from kktcov.errors import InputError
from kktcov.readers.files import read_text
from kktcov.readers.petab.trees import (
    MathNode,
    PetabFormula,
    Place,
    apply,
    from_libsbml,
    name,
    number,
)
from kktcov.readers.spelling import listed, quoted
from kktcov.readers.terms import ExpressionError
from kktcov.study import limits

# libsbml recurses without a limit of its own.
_DEEPEST_XML = 1000
# A package may be required and yet add no more than mathematics or interfaces.
_HARMLESS_PACKAGES = ("l3v2extendedmath", "comp")


@dataclass
class SbmlQuantity:
    """Anything with a value. A `rule` gives it at all times, and a reaction's is its rate.

    A concentration has a `compartment`. `fluxes` add up to the change in a species' amount.
    """

    place: Place
    kind: Literal["species", "parameter"] = "parameter"
    initial: PetabFormula | None = None
    rule: PetabFormula | None = None
    rate: PetabFormula | None = None
    compartment: str | None = None
    fluxes: list[PetabFormula] = field(default_factory=list)


@dataclass(frozen=True)
class SbmlEvent:
    """With `fires_at_start`, a trigger that is true from the start counts as having turned true.

    With `reads_early`, its assignments do not see those of other events at the same time.
    """

    trigger: PetabFormula
    assignments: dict[str, PetabFormula]
    fires_at_start: bool
    reads_early: bool


@dataclass(frozen=True)
class Network:
    """A reaction's local parameter is called `REACTION.PARAMETER`."""

    quantities: dict[str, SbmlQuantity]
    events: list[SbmlEvent]

    def digests(self) -> dict[str, dict[str, float]]:
        """Digests of the model's mathematics, which conditions leave as it is."""
        laws = {
            identifier: sum(formula.tree.digest for formula in formulas)
            for identifier, quantity in self.quantities.items()
            if (formulas := [*filter(None, (quantity.rule, quantity.rate)), *quantity.fluxes])
        }
        events = {
            str(count): event.trigger.tree.digest
            + sum(name(key).digest * new.tree.digest for key, new in event.assignments.items())
            for count, event in enumerate(self.events, 1)
        }
        ruled = {key: laws.pop(key) for key, quantity in self.quantities.items() if quantity.rule}
        return {"states": laws, "algebraic": ruled, "events": events}


def read_network(path: Path) -> tuple[Network, dict[str, str]]:
    """The network, and by ID what is assumed of each quantity that the file gives no value."""
    document = _read_document(path)
    reader = _Reader(document.getModel(), path)
    return Network(reader.quantities, reader.events), reader.assumed


def _read_document(path: Path) -> Any:
    # The text is decoded by now, whatever encoding it declares.
    body = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path))
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    _check_xml(text, path)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            cause = " ".join(error.getMessage().strip().splitlines()[-1].split())
            cause = f"not valid SBML: {error.getShortMessage()}. {cause}"
            raise InputError(cause, path, error.getLine())
    if document.getModel() is None:
        raise InputError("the SBML file holds no model", path)
    packages = (document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins()))
    required = [package for package in packages if document.getPackageRequired(package)]
    if document.getLevel() >= 3 and (refused := set(required).difference(_HARMLESS_PACKAGES)):
        raise InputError(f"the SBML package {listed(sorted(refused))} is not supported", path)
    return document


def _check_xml(text: str, path: Path) -> None:
    """libsbml would expand entities, so it never sees a file that can declare any."""
    parser, depth = expat.ParserCreate(), 0

    def refuse_doctype(*_: object) -> None:
        cause = "a DOCTYPE is not allowed in an SBML file: XML entities are not expanded"
        raise InputError(cause, path, parser.CurrentLineNumber)

    def descend(levels: int) -> None:
        nonlocal depth
        if (depth := depth + levels) > _DEEPEST_XML:
            cause = f"the XML is nested beyond the limit of {_DEEPEST_XML:,} levels"
            raise InputError(cause, path, parser.CurrentLineNumber)

    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler = lambda *_: descend(1)
    parser.EndElementHandler = lambda _: descend(-1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        raise InputError(cause, path, error.lineno) from None


def _value(parameter: Any) -> float:
    return parameter.getValue() if parameter.isSetValue() else math.nan


class _Reader:
    def __init__(self, model: Any, path: Path) -> None:
        self._model, self._path = model, path
        self._calls = 0
        self.quantities: dict[str, SbmlQuantity] = {}
        self.assumed: dict[str, str] = {}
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
                self.assumed.pop(symbol, None)
        for rule in model.getListOfRules():
            self._read_rule(rule)
        self.events = [self._read_event(event) for event in model.getListOfEvents()]

    def _refuse_unsupported(self) -> None:
        model, composition = self._model, self._model.getPlugin("comp")
        events = model.getListOfEvents()
        unsupported = {
            "algebraic rule": filter(libsbml.Rule.isAlgebraic, model.getListOfRules()),
            "constraint": model.getListOfConstraints(),
            "fast reaction": filter(libsbml.Reaction.getFast, model.getListOfReactions()),
            "submodel": composition.getListOfSubmodels() if composition else [],
            "delay of the event": filter(self._is_delayed, events),
            "priority of the event": [e for e in events if e.isSetPriority() and len(events) > 1],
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
        return Place(what, self._path, element.getLine())

    def _declare(self, element: Any, kind: str, value: float, prefix: str = "") -> SbmlQuantity:
        identifier = prefix + element.getId()
        place = self._place(element, kind, identifier)
        if identifier in self.quantities:
            raise place.error(f"{self.quantities[identifier].place.what} has the same ID")
        initial = None if math.isnan(value) else PetabFormula(number(value), place)
        self.quantities[identifier] = SbmlQuantity(place, initial=initial)
        return self.quantities[identifier]

    def _target(self, identifier: str, place: Place) -> SbmlQuantity:
        if identifier not in self.quantities:
            raise place.error(f"the model has nothing called {quoted(identifier)}")
        return self.quantities[identifier]

    def _read_compartment(self, compartment: Any) -> None:
        has_size = compartment.isSetSize()
        self._declare(compartment, "compartment", compartment.getSize() if has_size else 1.0)
        if not has_size and compartment.getSpatialDimensionsAsDouble() != 0:
            self.assumed[compartment.getId()] = "has no size in the SBML file, and is taken as 1"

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
            initial = number(0)
            self.assumed[species.getId()] = "has no initial value in the SBML file, and starts at 0"
        quantity.initial = PetabFormula(initial, quantity.place)

    def _read_reaction(self, reaction: Any) -> None:
        quantity = self._declare(reaction, "reaction", math.nan)
        place, law, prefix = quantity.place, reaction.getKineticLaw(), f"{reaction.getId()}."
        if law is None or not law.isSetMath():
            raise place.error("it has no kinetic law")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            self._declare(parameter, "local parameter", _value(parameter), prefix)
            local[parameter.getId()] = name(prefix + parameter.getId())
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
        if not rule.isSetMath():
            return
        place = self._place(rule, "rule for", rule.getVariable())
        target = self._target(rule.getVariable(), place)
        if target.rule or target.rate or target.fluxes:
            raise place.error("another rule, or a reaction, already determines it")
        if rule.isRate():
            target.rate = self._formula(rule, place)
        else:
            target.rule = self._formula(rule, place)
            self.assumed.pop(rule.getVariable(), None)

    def _read_event(self, event: Any) -> SbmlEvent:
        place, trigger = self._place(event, "event"), event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            raise place.error("it has no trigger")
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
