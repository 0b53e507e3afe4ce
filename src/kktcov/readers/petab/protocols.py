"""What is done in each experiment, from either version's conditions, and what is measured in it."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kktcov.readers.petab.listing import ProblemFiles
from kktcov.readers.petab.tables import TsvRow, by_identifier, read_table
from kktcov.readers.petab.trees import PetabFormula, read_formula
from kktcov.readers.spelling import quoted

Assignments = dict[str, PetabFormula]


@dataclass(frozen=True)
class Protocol:
    """`preequilibration` is None without one. `initial` is applied at `start`, after it, and each
    of `later` at its time. `measurements` are positions in their table.
    """

    name: str
    measurements: list[int]
    start: float = 0.0
    preequilibration: Assignments | None = None
    initial: Assignments = field(default_factory=dict)
    later: dict[float, Assignments] = field(default_factory=dict)

    @property
    def first(self) -> Assignments:
        """The changes with which the model is initialised."""
        return self.initial if self.preequilibration is None else self.preequilibration


def read_protocols(
    listing: ProblemFiles, measurements: Sequence[TsvRow], aliases: Mapping[str, str]
) -> list[Protocol]:
    """A protocol for each experiment that has measurements. Targets have the model's own IDs."""
    return (_version_1 if listing.version == 1 else _version_2)(listing, measurements, aliases)


def _version_1(
    listing: ProblemFiles, measurements: Sequence[TsvRow], aliases: Mapping[str, str]
) -> list[Protocol]:
    rows = by_identifier(read_table(listing.tables["condition"], ["conditionId"]), "conditionId")
    groups = defaultdict(list)
    for position, row in enumerate(measurements):
        before = row.text("preequilibrationConditionId")
        before = before and row.reference("preequilibrationConditionId", rows, "condition")
        groups[before, row.reference("simulationConditionId", rows, "condition")].append(position)

    def changes(row: TsvRow) -> Assignments:
        targets = (key for key in row.cells if key not in ("conditionId", "conditionName"))
        return {aliases.get(key, key): read_formula(row, key) for key in targets if row.text(key)}

    ambiguous = len({during for _, during in groups}) < len(groups)
    return [
        Protocol(
            f"{before}:{during}" if before and ambiguous else during,
            positions,
            preequilibration=changes(rows[before]) if before else None,
            initial=changes(rows[during]),
        )
        for (before, during), positions in groups.items()
    ]


def _version_2(
    listing: ProblemFiles, measurements: Sequence[TsvRow], aliases: Mapping[str, str]
) -> list[Protocol]:
    conditions = defaultdict(list)
    for row in read_table(listing.tables["condition"], ["conditionId", "targetId", "targetValue"]):
        conditions[row.identifier("conditionId")].append(row)
    experiments: dict[str, dict[float, Assignments]] = defaultdict(dict)
    for row in read_table(listing.tables["experiment"], ["experimentId", "time", "conditionId"]):
        if (time := row.number("time")) == math.inf:
            raise row.error("a period cannot start at the time inf")
        changes = experiments[row.identifier("experimentId")].setdefault(time, {})
        if not row.text("conditionId"):
            continue
        for change in conditions[row.reference("conditionId", conditions, "condition")]:
            target = change.identifier("targetId")
            if aliases.get(target, target) in changes:
                raise row.error(f"{quoted(target)} is changed twice at the time {time:g}")
            changes[aliases.get(target, target)] = read_formula(change, "targetValue")
    groups = defaultdict(list)
    for position, row in enumerate(measurements):
        row.refuse(("simulationConditionId", "preequilibrationConditionId"), 2)
        name = row.text("experimentId") and row.reference("experimentId", experiments, "experiment")
        groups[name].append(position)
    protocols = []
    for name, positions in groups.items():
        periods = dict(sorted(experiments[name].items()))
        before, start = periods.pop(-math.inf, None), next(iter(periods), 0.0)
        label = name or ("(no experiment)" if len(groups) > 1 else "")
        protocols.append(Protocol(label, positions, start, before, periods.pop(start, {}), periods))
    return protocols
