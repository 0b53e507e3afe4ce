"""NONMEM's columns: which rows give a dose, which reset the system, and which hold measurements."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.errors import InputError
from kktcov.readers.spelling import listed, quoted
from kktcov.readers.tables.body import Body
from kktcov.readers.tables.cells import NumberReader, is_missing, label_of
from kktcov.readers.tables.table import no_column
from kktcov.study.columns import DoseColumn

ITEMS = ("RATE", "ADDL", "II", "SS", "EVID", "MDV")
# Other programs' columns. Reading on without them would change a dose or a measurement unnoticed.
FOREIGN = {
    "DUR": "an infusion's duration is not read; give its RATE, the amount over the duration",
    "TINF": "an infusion's duration is not read; give its RATE, the amount over the duration",
}
CENSORING, ENDPOINT = ("CENS", "BLQ", "BQL", "BLOQ"), "DVID"
_RAISED = ("1", "-1", "y", "yes", "true")
COMPARTMENT = "CMT"
FLAGS = {"MDV": ("1",), "EVID": ("1", "2", "3", "4")}
_OTHER_EVENT, _RESET, _RESET_AND_DOSE = 2, 3, 4


@dataclass(frozen=True)
class Dosing:
    """A value for each row. `amounts` are by state, and `items` by NONMEM's names, 0 if empty."""

    amounts: dict[str, Floats]
    items: dict[str, Floats]

    @property
    def is_dose(self) -> Bools:
        return np.any([amounts != 0 for amounts in self.amounts.values()], axis=0)

    @property
    def is_reset(self) -> Bools:
        return self.items["EVID"] >= _RESET

    @property
    def is_sample(self) -> Bools:
        return ~self.is_dose & (self.items["EVID"] == 0) & (self.items["MDV"] == 0)

    def __getitem__(self, rows: np.ndarray | slice) -> "Dosing":
        return Dosing(
            *({k: v[rows] for k, v in part.items()} for part in (self.amounts, self.items))
        )


def read_compartments(body: Body, positions: Mapping[str, int]) -> np.ndarray:
    """Each row's CMT as text. It is empty where the row has none, or NONMEM's 0."""
    if COMPARTMENT not in positions:
        return np.full(len(body.lines), "")
    cells = body.cells[positions[COMPARTMENT]]
    labels = {cell: "" if is_missing(cell) else label_of(cell) for cell in set(cells)}
    found = np.array([labels[cell] for cell in cells])
    return np.where(found == "0", "", found)


def flagged_rows(body: Body, flags: Mapping[str, int]) -> Bools:
    """Rows that hold no measurement, in a study without doses. NONMEM's files put a 0 there."""
    flagged = np.zeros(len(body.lines), dtype=bool)
    for name in FLAGS.keys() & flags.keys():
        flagged |= [label_of(cell) in FLAGS[name] for cell in body.cells[flags[name]]]
    return flagged


def check_numbers(body: Body, flags: Mapping[str, int], output: str, is_number: Bools) -> None:
    """Refuses an output's plain numbers where another column says that they are something else."""
    rows = np.flatnonzero(is_number).tolist()
    for name, position in flags.items():
        labels = [label_of(body.cells[position][row]) for row in rows]
        for row, label in zip(rows, labels, strict=True):
            if name in CENSORING and label.lower() in _RAISED:
                cause = "a flag for censoring is not read; write the measurement's cell as in <0.1"
                raise body.error(f"{label} is not supported: {cause}", position, row)
            if name == ENDPOINT and label != labels[0]:
                cause = (
                    f"{quoted(labels[0])} and {quoted(label)} would both count as the output "
                    f"{quoted(output)}; give each a column, or a CMT and an output with that "
                    "`compartment`"
                )
                raise body.error(cause, position, row)


def read_dosing(
    body: Body,
    numbers: NumberReader,
    positions: Mapping[str, int],
    routes: Mapping[str, DoseColumn],
) -> Dosing:
    def values(name: str) -> Floats:
        if name not in positions:
            return np.zeros(len(body.lines))
        return np.nan_to_num(body.read(numbers, positions[name]))

    def refuse(rows: Bools, name: str, cause: str) -> None:
        if rows.any() and name in positions:
            row = int(np.argmax(rows))
            cell = label_of(body.cells[positions[name]][row]) or "an empty cell"
            raise body.error(f"{cell} {cause}", positions[name], row)

    given = {route.name: values(route.name) for route in routes.values()}
    items = {name: values(name) for name in ITEMS}
    rate, more, interval, steady, event, unmeasured = items.values()
    is_dose = np.any([amounts != 0 for amounts in given.values()], axis=0)
    refuse(~np.isin(event, range(5)), "EVID", "is not supported; EVID is 0, 1, 2, 3 or 4")
    refuse(~np.isin(unmeasured, (0, 1)), "MDV", "is not supported; MDV is 0 or 1")
    refuse(~np.isin(steady, (0, 1)), "SS", "is not supported; SS is 0 or 1")
    refuse(rate < 0, "RATE", "is not supported; a RATE is the infusion's own, not a modelled one")
    refuse((more < 0) | (more % 1 != 0), "ADDL", "is not a whole number of further doses")
    refuse(interval < 0, "II", "is not an interval between doses")
    if "EVID" in positions:
        is_stated = ~np.array([is_missing(cell) for cell in body.cells[positions["EVID"]]])
        denied = is_dose & is_stated & np.isin(event, (0, _OTHER_EVENT, _RESET))
        refuse(denied, "EVID", "is no dose, but the row has an amount; a dose has EVID 1 or 4")
    refuse(~is_dose & (rate > 0), "RATE", "is the rate of an infusion, but the row has no amount")
    # A placebo's rows have an amount of zero, and may have the rest of a dose.
    is_bare = ~is_dose & ~np.isin(event, (1, _RESET_AND_DOSE))
    for name in ("ADDL", "SS"):
        refuse(is_bare & (items[name] > 0), name, "belongs to a dose, but the row has no amount")
        refuse(is_dose & (items[name] > 0) & (interval == 0), name, "needs the interval under II")
    for name, amounts in given.items():
        refuse((amounts < 0) & (rate > 0), name, "cannot be infused at a positive RATE")
    for name, cause in FOREIGN.items():
        refuse(is_dose & (rate == 0) & (values(name) != 0), name, f"is not supported: {cause}")
    return Dosing(_by_state(body, positions, routes, given), items)


def _by_state(
    body: Body,
    positions: Mapping[str, int],
    routes: Mapping[str, DoseColumn],
    given: Mapping[str, Floats],
) -> dict[str, Floats]:
    """A state with no `compartment` takes the doses that no other state claims."""
    compartments = read_compartments(body, positions)

    def error(cause: str, row: int) -> InputError:
        return body.source.error(f"column {quoted(COMPARTMENT)}: {cause}", body.lines[row])

    amounts = {}
    for column, values in given.items():
        takers = {state: r.compartment for state, r in routes.items() if r.name == column}
        named = [compartment for compartment in takers.values() if compartment]
        unclaimed = (values != 0) & ~np.isin(compartments, named)
        rows = np.flatnonzero(unclaimed)
        if len(rows) and None not in takers.values():
            if COMPARTMENT not in positions:
                raise no_column(body.header, COMPARTMENT)
            raise error(
                f"no state under `doses` has the compartment {quoted(compartments[rows[0]])}; "
                f"theirs are {listed(named)}",
                rows[0],
            )
        rows = rows[compartments[rows] != ""]
        if len(other := rows[compartments[rows] != compartments[rows[:1]]]):
            raise error(
                f"doses go to {quoted(compartments[rows[0]])} and to "
                f"{quoted(compartments[other[0]])}; give each state its `compartment`",
                other[0],
            )
        for state, compartment in takers.items():
            taken = compartments == compartment if compartment else unclaimed
            amounts[state] = np.where(taken, values, 0.0)
    return amounts
