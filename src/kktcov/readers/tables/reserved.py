"""NONMEM's rules for a table's subjects, and the refusal of its columns where they are not read."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from kktcov.arrays import Bools, Ints
from kktcov.readers.spelling import quoted
from kktcov.readers.tables import nonmem
from kktcov.readers.tables.body import Body
from kktcov.readers.tables.nonmem import COMPARTMENT, Dosing, labels_of, refuse
from kktcov.readers.tables.nonmem_times import DATES
from kktcov.study.columns import Columns

SUBJECTS, _LEVEL_TWO = ("ID", "L1"), "L2"
# Each column has the values that change nothing here, and why the others are refused. PCMT needs
# no entry: it picks the one prediction that NONMEM prints, and here every output is predicted.
_ALLOWED = {
    "CALL": (("0", "1", "2", "3", "10", "11", "12", "13"), "CALL is 0 to 3, or 10 to 13"),
    "CONT": (("0",), "an event cannot go on in the next row; put it in one"),
    "RAW_": (("0",), "a template for averages is no event; remove the row"),
    "MRG_": (("0",), "a row that asks for an expectation is no event; remove it"),
    "RPT_": (("0",), "rows are not passed through again"),
    "REPL_": (("1",), "a subject is not replicated; write its rows out"),
} | {f"XVID{k}": (("-1",), "a row is one event; give each its own row") for k in range(1, 6)}
_OF_DOSES = ("AMT", "RATE", "ADDL", "SS")
_NEEDS = "which needs `doses` in the study"
_OTHERWISE = "; if the model allows for it otherwise, remove or rename the column"
LABELS = (*SUBJECTS, _LEVEL_TWO, "TIME", "DV", "AMT", COMPARTMENT, *nonmem.ITEMS, *_ALLOWED, *DATES)


def names_to_check(names: Sequence[str], columns: Columns) -> list[str]:
    """The reserved names, if the study or the header shows the table to be NONMEM's.

    In any other table, RATE, DATE or amt is only a word.
    """
    written = {name.upper() for name in names}
    has_amounts = "AMT" in names or ("AMT" in written and written & {"DV", "ID", "SUBJ", "SUBJECT"})
    is_marked = has_amounts or written & {*nonmem.FLAGS} or ("TIME" in written and "DV" in names)
    if not (columns.doses or is_marked):
        return []
    return [*nonmem.FLAGS, *_ALLOWED, *_OF_DOSES, *DATES, COMPARTMENT, "L1", _LEVEL_TWO]


def check_reserved(
    body: Body, flags: Mapping[str, int], groups: Mapping[str, Ints], is_sample: Bools
) -> None:
    """Refuse what would change NONMEM's result, and nothing here."""
    for name in (name for name in _ALLOWED if name in flags):
        allowed, cause = _ALLOWED[name]
        is_unknown = ~np.isin(labels_of(body, flags, name), ("", *allowed))
        refuse(body, flags, is_unknown, name, f"is not supported; {cause}")
    if "L1" in flags:
        cause = "starts another subject; write `group: L1`"
        refuse(body, flags, _changes(labels_of(body, flags, "L1"), groups), "L1", cause)
    if _LEVEL_TWO in flags:
        labels, is_shared = labels_of(body, flags, _LEVEL_TWO), np.zeros_like(is_sample)
        for samples in (rows[is_sample[rows]] for rows in groups.values()):
            is_shared[samples[1:]] = labels[samples[1:]] == labels[samples[:-1]]
        cause = (
            "joins two measurements, whose noises NONMEM may correlate; here they are independent, "
            "so remove or rename the column if that is meant"
        )
        refuse(body, flags, is_shared & (labels != ""), _LEVEL_TWO, cause)


def check_without_doses(
    body: Body, flags: Mapping[str, int], groups: Mapping[str, Ints], clock: Sequence[int]
) -> None:
    """Refuse the events that only `doses` reads. An initial state may stand for one first dose."""

    def is_set(name: str) -> Bools:
        return ~np.isin(labels_of(body, flags, name), ("", "0"))

    nonmem.check_flags(body, flags)
    needs = _NEEDS
    resets = np.isin(labels_of(body, flags, "EVID"), ("3", "4"))
    refuse(body, flags, resets, "EVID", f"is a reset, {needs}")
    refuse(body, flags, nonmem.turned_off(body, flags), COMPARTMENT, f"empties a state, {needs}")
    needs += _OTHERWISE
    for name in _OF_DOSES[1:]:
        refuse(body, flags, is_set(name), name, f"belongs to a dose, {needs}")
    # In lower case, an amount in every row is some other quantity.
    if "AMT" in flags and clock and ("AMT" in body.header.names or not is_set("AMT").all()):
        is_late = _changes(labels_of(body, {"": clock[0]}, ""), groups)
        refuse(body, flags, is_set("AMT") & is_late, "AMT", f"is a later dose, {needs}")
    if [body.header.names[position].upper() for position in clock] == ["TIME"]:
        for name in (name for name in DATES if name in flags):
            cause = (
                f"is another day, which adds to TIME only with `doses`, or with `time: [{name}, "
                "TIME]` for dates and clock times; if TIME runs on by itself, rename the column"
            )
            refuse(body, flags, _changes(labels_of(body, flags, name), groups), name, cause)


def implied_doses(
    body: Body,
    items: Mapping[str, int],
    groups: Mapping[str, Ints],
    clock: Sequence[int],
    outputs: Collection[int],
) -> Bools:
    """Without `doses`, MDV or EVID, an amount marks a dose's row, unless all rows have one."""
    is_dose = ~np.isin(labels_of(body, items, "AMT"), ("", "0"))
    for rows in groups.values():
        is_dose[rows] &= not is_dose[rows].all()
    if clock and is_dose.any():
        is_late = _changes(labels_of(body, {"": clock[-1]}, ""), groups)
        refuse(body, items, is_dose & is_late, "AMT", f"is a later dose, {_NEEDS}{_OTHERWISE}")
    for name in nonmem.FLAGS:
        is_dose &= labels_of(body, items, name) == ""
    cause = (
        "is in a row with an amount, where NONMEM reads no measurement; "
        "add a column MDV, with 0 if this is one and 1 if not"
    )
    for column in ({"": position} for position in outputs if is_dose.any()):
        refuse(body, column, is_dose & ~np.isin(labels_of(body, column, ""), ("", "0")), "", cause)
    return is_dose


def subjects(
    body: Body, position: int, groups: Mapping[str, Ints], dosing: Dosing
) -> dict[str, Ints]:
    """An ID that comes again after another is a new subject, as in `7 (2)`."""
    if body.header.names[position].upper() not in SUBJECTS:
        return dict(groups)
    found, is_dose = {}, dosing.is_dose
    for name, rows in groups.items():
        runs = np.split(rows, 1 + np.flatnonzero(np.diff(rows) > 1))
        if len({bool(is_dose[run].any()) for run in runs}) > 1:
            raise body.error(
                f"{quoted(name)} comes again after another, which starts a new subject, and one of "
                "the two has no dose; keep each subject's rows together, or give each its own ID",
                position,
                int(runs[1][0]),
            )
        for count, run in enumerate(runs, 1):
            label = f"{name} ({count})" if count > 1 else name
            while count > 1 and label in groups:
                label += "'"
            found[label] = run
    return dict(sorted(found.items(), key=lambda subject: subject[1][0]))


def _changes(labels: np.ndarray, groups: Mapping[str, Ints]) -> Bools:
    """Marks the rows that differ from their group's first."""
    differs = np.zeros(len(labels), dtype=bool)
    for rows in groups.values():
        differs[rows] = labels[rows] != labels[rows[0]]
    return differs
