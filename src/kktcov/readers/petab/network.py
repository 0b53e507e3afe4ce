"""What an SBML model says, as quantities and events that outlive libsbml's objects."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from kktcov.readers.petab.trees import PetabFormula, Place, name, target_of_rate


@dataclass
class SbmlQuantity:
    """Anything with a value. A `rule` gives it at all times, and a reaction's is its rate.

    A concentration has a `compartment`. `fluxes` add up to the change in a species' amount. One
    with an `equation` is a root of that, and its `initial` value is the guess that selects it.
    """

    place: Place
    kind: Literal["species", "parameter"] = "parameter"
    initial: PetabFormula | None = None
    rule: PetabFormula | None = None
    rate: PetabFormula | None = None
    equation: PetabFormula | None = None
    compartment: str | None = None
    fluxes: list[PetabFormula] = field(default_factory=list)

    @property
    def definition(self) -> PetabFormula | None:
        """What determines it at all times, so that nothing else can set it."""
        return self.rule or self.equation

    @property
    def rates(self) -> list[PetabFormula]:
        return [self.rate] if self.rate else self.fluxes


@dataclass(frozen=True)
class SbmlEvent:
    """With `fires_at_start`, a trigger that is true from the start counts as having turned true.

    With `reads_early`, its assignments take the values at the moment at which the trigger turns.
    """

    trigger: PetabFormula
    assignments: dict[str, PetabFormula]
    priority: PetabFormula | None
    persistent: bool
    fires_at_start: bool
    reads_early: bool

    @property
    def digest(self) -> float:
        changes = (name(key).digest * new.tree.digest for key, new in self.assignments.items())
        priority = self.priority.tree.digest * self.trigger.tree.digest if self.priority else 0
        return self.trigger.tree.digest + sum(changes) + priority


@dataclass(frozen=True)
class Network:
    """A reaction's local parameter is called `REACTION.PARAMETER`."""

    quantities: dict[str, SbmlQuantity]
    events: list[SbmlEvent]

    def needed_for(self, names: Iterable[str]) -> set[str]:
        """These names, and all from which their values at any one time are worked out."""
        needed = set(pending := list(names))
        for current in pending:
            target = target_of_rate(current)
            if (quantity := self.quantities.get(target or current)) is None:
                continue
            formulas = quantity.rates if target else filter(None, [quantity.definition])
            used = {target or current}.union(*(formula.tree.names for formula in formulas))
            pending += used - needed
            needed |= used
        return needed

    def digests(self) -> dict[str, dict[str, float]]:
        """Digests of the model's mathematics, which conditions leave as it is."""
        quantities = self.quantities.items()
        return {
            "states": {
                key: sum(formula.tree.digest for formula in quantity.rates)
                for key, quantity in quantities
                if quantity.rates
            },
            "algebraic": {key: x.definition.tree.digest for key, x in quantities if x.definition},
            "events": {str(count): event.digest for count, event in enumerate(self.events, 1)},
        }
