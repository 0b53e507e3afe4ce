"""NONMEM's columns: which rows give a dose, which reset the system, and which hold measurements."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.errors import InputError
from kktcov.readers.spelling import listed, quoted
from kktcov.readers.tables.body import Body
from kktcov.readers.tables.cells import NumberReader, is_missing, label_of
from kktcov.readers.tables.table import no_column
from kktcov.study.columns import Columns, DoseColumn
from kktcov.study.records import MODELLED_DURATION, MODELLED_RATE

ITEMS = ("RATE", "ADDL", "II", "SS", "EVID", "MDV")
# Other programs' columns. Reading on without them would change a dose or a measurement unnoticed.
FOREIGN = ("DUR", "DURATION", "INFDUR", "TINF", "INFUSION_DURATION")
SPELT_OUT = {"INFUSION_RATE": "RATE", "STEADY_STATE": "SS", "ADDITIONAL_DOSES": "ADDL"}
CENSORING = ("CENS", "BLQ", "BQL", "BLOQ", "BLLOQ", "ALQ", "AQL", "ALOQ")
ENDPOINTS, ROUTE = ("DVID", "YTYPE", "OBSID"), "ADM"
_LOWERED = ("0", "n", "no", "f", "false", "none")
COMPARTMENT = "CMT"
# NONMEM's estimation passes over the whole of a row that has one of these under MDV.
_IGNORED = ("100", "101")
FLAGS = {"MDV": ("1", *_IGNORED), "EVID": ("1", "2", "3", "4")}
_DOSE, _OTHER_EVENT, _RESET, _RESET_AND_DOSE = 1, 2, 3, 4
_TURNED_OFF = re.compile(r"^-(?=\d+$)")
_OUTPUT_COMPARTMENT = ("100", "1000")


@dataclass(frozen=True)
class Dosing:
    """A value for each row. `items` are by NONMEM's names, and 0 if empty. The rest are by state.

    `amounts` are NaN where the state gets no dose, and `turns` are 1 for on and -1 for off.
    """

    amounts: dict[str, Floats]
    items: dict[str, Floats]
    turns: dict[str, Ints]
    has_rates: bool

    @property
    def is_dose(self) -> Bools:
        return ~np.isnan(list(self.amounts.values())).all(axis=0)

    @property
    def is_reset(self) -> Bools:
        return self.items["EVID"] >= _RESET

    @property
    def is_sample(self) -> Bools:
        return ~self.is_dose & (self.items["EVID"] == 0) & (self.items["MDV"] == 0)

    def __getitem__(self, rows: np.ndarray | slice) -> "Dosing":
        def cut(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: values[rows] for name, values in columns.items()}

        return Dosing(cut(self.amounts), cut(self.items), cut(self.turns), self.has_rates)


def labels_of(body: Body, positions: Mapping[str, int], name: str) -> np.ndarray:
    """A column's cells as text, which is empty where the cell or the whole column is missing."""
    if name not in positions:
        return np.full(len(body.lines), "")
    cells = body.cells[positions[name]]
    labels = {cell: "" if is_missing(cell) else label_of(cell) for cell in set(cells)}
    return np.array([labels[cell] for cell in cells])


def refuse(body: Body, positions: Mapping[str, int], rows: Bools, name: str, cause: str) -> None:
    """Raise an error about the column's cell in the first of the rows, if there is one."""
    if rows.any() and name in positions:
        row = int(np.argmax(rows))
        cell = label_of(body.cells[positions[name]][row]) or "an empty cell"
        raise body.error(f"{cell} {cause}", positions[name], row)


def read_compartments(body: Body, positions: Mapping[str, int]) -> np.ndarray:
    """Each row's CMT as text, without a sign. It is empty where the row has none, or NONMEM's 0."""
    different, places = np.unique(labels_of(body, positions, COMPARTMENT), return_inverse=True)
    return np.array([_TURNED_OFF.sub("", label) * (label != "0") for label in different.tolist()])[
        places
    ]


def turned_off(body: Body, positions: Mapping[str, int]) -> Bools:
    labels = labels_of(body, positions, COMPARTMENT)
    return np.isin(labels, list(filter(_TURNED_OFF.match, set(labels.tolist()))))


def check_flags(body: Body, positions: Mapping[str, int]) -> None:
    for name, raised in FLAGS.items():
        is_unknown = ~np.isin(labels_of(body, positions, name), ("", "0", *raised))
        cause = f"is not supported; {name} is 0, {', '.join(raised[:-1])} or {raised[-1]}"
        refuse(body, positions, is_unknown, name, cause)


def flagged_rows(body: Body, flags: Mapping[str, int]) -> Bools:
    """Rows that hold no measurement, in a study without doses. NONMEM's files put a 0 there."""
    return np.any([np.isin(labels_of(body, flags, name), FLAGS[name]) for name in FLAGS], axis=0)


def ignored_rows(body: Body, positions: Mapping[str, int]) -> Bools:
    """Rows of which not even the inputs count."""
    return np.isin(labels_of(body, positions, "MDV"), _IGNORED)


def rows_of_outputs(
    body: Body, positions: Mapping[str, int], columns: Columns, is_sample: Bools
) -> dict[str, Bools]:
    """The rows that may measure each output. Those of no compartment go to their column's first."""
    compartments, rows = read_compartments(body, positions), {}
    for name, output in columns.outputs.items():
        rows[name] = is_sample.copy()
        if output.compartment and COMPARTMENT in positions:
            sharing = [other for other in columns.outputs.values() if other.name == output.name]
            is_default = output is sharing[0] and all(other.compartment for other in sharing)
            rows[name] &= np.isin(compartments, [output.compartment, *[""] * is_default])
    is_alias = np.isin(compartments, _OUTPUT_COMPARTMENT)
    cause = "stands for NONMEM's output compartment, which no output has; write its own number"
    refuse(body, positions, is_alias & is_sample & ~np.any([*rows.values()], 0), COMPARTMENT, cause)
    return rows


def check_numbers(body: Body, flags: Mapping[str, int], output: str, is_number: Bools) -> None:
    """Refuses an output's plain numbers where another column says that they are something else."""
    rows = np.flatnonzero(is_number).tolist()
    for name, position in flags.items():
        if name not in (*CENSORING, *ENDPOINTS):
            continue
        labels = [label_of(body.cells[position][row]) for row in rows]
        for row, label in zip(rows, labels, strict=True):
            if name in CENSORING and _is_raised(label):
                cause = "a flag for censoring is not read; write the measurement's cell as in <0.1"
                cause = f"column {quoted(name)}: {label} is not supported: {cause}"
                raise body.source.error(cause, body.lines[row])
            if name in ENDPOINTS and label != labels[0]:
                cause = (
                    f"{quoted(labels[0])} and {quoted(label)} would both count as the output "
                    f"{quoted(output)}; give each an output, as in "
                    f"{{column: DV, rows: {name} == {label}, ...}}"
                )
                raise body.error(cause, position, row)


def check_routes(body: Body, flags: Mapping[str, int], dosing: Dosing) -> None:
    """Refuse doses that Monolix would give by several routes, where one state takes them all."""
    routes = labels_of(body, flags, ROUTE)
    for state, amounts in dosing.amounts.items():
        is_given = (np.nan_to_num(amounts) != 0) & (routes != "")
        cause = (
            f"is another route than an earlier dose into {quoted(state)} has; name the column CMT "
            "and give each state its `compartment`, or remove it"
        )
        refuse(body, flags, is_given & (routes != routes[is_given.argmax()]), ROUTE, cause)


def check_gaps(body: Body, flags: Mapping[str, int], is_empty: Bools) -> None:
    """Refuse a censored sample whose cell is empty, which would pass for one never taken."""
    for name in (name for name in CENSORING if name in flags):
        labels = labels_of(body, flags, name)
        is_raised = np.isin(labels, list(filter(_is_raised, set(labels.tolist()))))
        cause = (
            "marks a censored measurement, but its cell is empty; write that cell as in <0.1, or "
            "as BLQ with the output's `limit`. To leave such rows out, use `rows` or MDV 1"
        )
        refuse(body, flags, is_empty & is_raised, name, cause)


def _is_raised(label: str) -> bool:
    return label.lower() not in _LOWERED and not is_missing(label)


def read_dosing(
    body: Body,
    numbers: NumberReader,
    positions: Mapping[str, int],
    columns: Columns,
    has_value: Bools,
) -> Dosing:
    """`has_value` marks the rows where an output's cell is neither empty nor 0."""

    def values(name: str) -> Floats:
        if name not in positions:
            return np.zeros(len(body.lines))
        return np.nan_to_num(body.read(numbers, positions[name]))

    def check(rows: Bools, name: str, cause: str) -> None:
        refuse(body, positions, rows, name, cause)

    given = {route.name: values(route.name) for route in columns.doses.values()}
    items = {name: values(name) for name in ITEMS}
    rate, more, interval, steady, event, unmeasured = items.values()
    has_amount = np.any([amounts != 0 for amounts in given.values()], axis=0)
    is_dose, is_off = has_amount | (steady > 0), turned_off(body, positions)
    check_flags(body, positions)
    check(~np.isin(steady, range(4)), "SS", "is not supported; SS is 0, 1, 2 or 3")
    is_code = np.isin(rate, (MODELLED_RATE, MODELLED_DURATION))
    check((rate < 0) & ~is_code, "RATE", "is not supported; a negative RATE is -1 or -2")
    check((more < 0) | (more % 1 != 0), "ADDL", "is not a whole number of further doses")
    check(interval < 0, "II", "is not an interval between doses")
    is_stated = labels_of(body, positions, "EVID") != ""
    denied = is_stated & ~np.isin(event, (_DOSE, _RESET_AND_DOSE))
    check(
        denied & has_amount, "EVID", "is no dose, but the row has an amount; a dose has EVID 1 or 4"
    )
    check(denied & is_dose, "SS", "belongs to a dose, which has EVID 1 or 4")
    is_constant = (steady > 0) & (interval == 0) & (rate != MODELLED_DURATION)
    is_infused = (rate > 0) | (is_code & is_dose)
    check(
        is_infused & ~has_amount & ~is_constant & ~(is_code & (interval > 0)),
        "RATE",
        "is for an infusion, but the row has no amount; a constant one has SS, and no II",
    )
    marks = labels_of(body, positions, "MDV")
    check(
        is_dose & ~has_amount & ~is_stated & ((marks == "0") | (has_value & (marks == ""))),
        "SS",
        "belongs to a dose, but the row is a measurement's; write 0 here, or EVID 1 for a steady "
        "state with no amount",
    )
    check(
        has_amount & ~is_stated & (marks == "0") & has_value,
        "MDV",
        "marks a measurement, but the row has an amount, which makes it a dose; write the amount "
        "only in a dose's own row, with MDV 1",
    )
    # A placebo's rows have an amount of zero, and may have the rest of a dose.
    is_bare = ~is_dose & ~np.isin(event, (_DOSE, _RESET_AND_DOSE))
    is_unknown = ~is_dose & ~is_bare
    for cells in (body.cells[positions[name]] for name in given if name in positions):
        for row in np.flatnonzero(is_unknown).tolist():
            # A dot is NONMEM's own way to write zero.
            is_unknown[row] = cells[row] != "." and is_missing(cells[row])
    cause = f"is a dose, but the row has no amount under {listed(given)}; write it, or 0 for none"
    check(is_unknown, "EVID", cause)
    check(is_bare & (more > 0), "ADDL", "belongs to a dose, but the row has no amount")
    for name in ("ADDL", "SS"):
        check(has_amount & (items[name] > 0) & (interval == 0), name, "needs the interval under II")
    for name, column in given.items():
        check((column < 0) & (rate != 0), name, "cannot be infused")
    for name in (name for name in FOREIGN if name not in columns.inputs.values()):
        check(
            has_amount & (rate == 0) & (values(name) != 0),
            name,
            "is not read as an infusion's duration; give its RATE, or make the column an input "
            "and name it as the `duration` under `doses`",
        )
    for name, item in SPELT_OUT.items():
        if name not in columns.inputs.values() and item not in positions:
            check(has_amount & (values(name) != 0), name, f"is not read; name the column {item}")
    check(is_dose & is_off, COMPARTMENT, "turns a compartment off, which a dose's row cannot do")
    acts = is_dose | (event >= _RESET) | is_off
    check(
        acts & (unmeasured > 1), "MDV", "would hide this row from a fit, but it changes the states"
    )
    rate[~has_amount & (interval > 0)], more[~has_amount] = 0, 0

    is_other = (event == _OTHER_EVENT) | (~is_stated & ~is_dose & (unmeasured == 1))
    signs = np.where(is_off & (event != _RESET), -1, 1 * (is_other & (unmeasured <= 1)))
    amounts = _by_state(body, positions, columns.doses, given, is_dose & ~has_amount, rate != 0)
    return Dosing(
        amounts, items, _turns(body, positions, columns.doses, signs), "RATE" in positions
    )


def _turns(
    body: Body, positions: Mapping[str, int], routes: Mapping[str, DoseColumn], signs: Ints
) -> dict[str, Ints]:
    compartments = read_compartments(body, positions)
    named = [route.compartment for route in routes.values() if route.compartment]
    cause = "empties a compartment, but no state under `doses` has it as its `compartment`"
    refuse(body, positions, (signs < 0) & ~np.isin(compartments, named), COMPARTMENT, cause)
    return {x: signs * (compartments == r.compartment) for x, r in routes.items() if r.compartment}


def _by_state(
    body: Body,
    positions: Mapping[str, int],
    routes: Mapping[str, DoseColumn],
    given: Mapping[str, Floats],
    is_empty: Bools,
    is_infused: Bools,
) -> dict[str, Floats]:
    """A state with no `compartment` takes the doses that no other state claims.

    A steady state's row that `is_empty` has no amount, and counts for the first column that fits.
    """
    written = read_compartments(body, positions)

    def error(cause: str, row: int) -> InputError:
        return body.source.error(f"column {quoted(COMPARTMENT)}: {cause}", body.lines[row])

    # With nothing to give, it does not matter which state is said to get it.
    is_idle, claims = is_empty & ~is_infused, [route.compartment for route in routes.values()]
    amounts, is_left = {}, is_empty & is_infused
    for place, (column, values) in enumerate(given.items(), 1):
        takers = {state: r.compartment for state, r in routes.items() if r.name == column}
        named = [compartment for compartment in takers.values() if compartment]
        default = next(iter(takers.values())) if COMPARTMENT in positions else None
        compartments = np.where(written == "", default or "", written)
        fits = np.isin(compartments, named) | (place == len(given))
        fits |= (None in takers.values()) & ~np.isin(compartments, list(filter(None, claims)))
        is_given, is_left = (values != 0) | (is_left & fits), is_left & ~fits
        unclaimed = is_given & ~np.isin(compartments, named)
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
            taken = is_given & (compartments == compartment) if compartment else unclaimed
            amounts[state] = np.where(taken, values, np.nan)
    amounts[next(iter(routes))][is_idle] = 0.0
    return amounts


def check_dots(body: Body, position: int, values: Floats, ignored: Bools) -> None:
    """NONMEM reads a dot as 0, which a covariate that is a flag, or is 0 elsewhere, may well be."""
    given = values[~np.isnan(values)]
    if (given == 0).any() or (given == 1).all():
        is_dot = np.array([cell == "." for cell in body.cells[position]]) & ~ignored
        for row in np.flatnonzero(is_dot)[:1].tolist():
            cause = "a dot is 0 to NONMEM, but may be a gap; write 0, or leave the cell empty"
            raise body.error(cause, position, row)
