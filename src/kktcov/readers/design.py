"""The study's `design`: what may be chosen of an experiment that is yet to be run."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from kktcov.readers.entry import Entry, Sections, section
from kktcov.readers.spelling import quoted, suggestion
from kktcov.study import Experiment, Model
from kktcov.study.study import DesignOptions

_KEYS = ("samples", "between", "constants", "inputs", "criterion")
MOST_SAMPLES, MOST_SEGMENTS = 1000, 100


def read_design(
    sections: Sections, model: Model, experiments: Sequence[Experiment]
) -> DesignOptions | None:
    if "design" not in sections:
        return None
    fields = sections["design"].fields(_KEYS)
    if not fields.keys() & {"samples", "between", "constants", "inputs"}:
        raise sections["design"].error(
            "nothing is left to choose; give samples, constants or inputs"
        )
    constants, inputs = {}, {}
    for name, entry in section(fields, "constants").items():
        _check_declared(name, entry, experiments[0].constants, "constant")
        constants[name] = _range(entry)
    for name, entry in section(fields, "inputs").items():
        _check_declared(name, entry, model.inputs, "input")
        if any(delay.input == name for delay in model.delays.values()):
            raise entry.error("a delayed input cannot be chosen")
        own = entry.fields(("segments",), required=("lower", "upper"))
        segments = _count(own["segments"], MOST_SEGMENTS) if "segments" in own else 1
        inputs[name] = (*_ordered(entry, own["lower"], own["upper"]), segments)
    samples = _count(fields["samples"], MOST_SAMPLES) if "samples" in fields else None
    if samples is None and not (constants or inputs):
        raise fields["between"].error("say how many `samples` lie between these")
    return DesignOptions(
        samples=samples,
        between=_range(fields["between"]) if "between" in fields else None,
        constants=constants,
        inputs=inputs,
        criterion=fields["criterion"].text() if "criterion" in fields else "D",
    )


def with_planned_constants(
    sections: dict[str, Entry], is_column: Callable[[str], bool], notes: list[str]
) -> dict[str, Entry]:
    """A constant that `design` may choose is read from the data if they have it, as a plan does."""
    chosen = section(sections["design"].fields(_KEYS), "constants") if "design" in sections else {}
    constants = section(sections, "constants")
    for name, entry in constants.items():
        if name in chosen and not entry.is_mapping and is_column(name):
            constants[name] = replace(entry, value={"column": replace(entry, value=name)})
            sections = sections | {"constants": replace(sections["constants"], value=constants)}
            notes.append(f"The constant {name} is read from the data's column of that name.")
    return sections


def _check_declared(name: str, entry: Entry, known: Collection[str], kind: str) -> None:
    if name not in known:
        raise entry.error(f"{quoted(name)} is no {kind}{suggestion(name, known, f'{kind}s')}")


def _range(entry: Entry) -> tuple[float, float]:
    if entry.is_mapping:
        ends = entry.fields((), required=("lower", "upper"))
        return _ordered(entry, ends["lower"], ends["upper"])
    if not entry.is_list or len(entry.value) != 2:
        raise entry.error("expected a range, as [lower, upper]")
    return _ordered(entry, *entry.items())


def _ordered(entry: Entry, lower: Entry, upper: Entry) -> tuple[float, float]:
    low, high = lower.number(), upper.number()
    if not low < high:
        raise entry.error(f"the lower end, {low:g}, must be below the upper, {high:g}")
    return low, high


def _count(entry: Entry, most: int) -> int:
    number = entry.number()
    if not (number.is_integer() and 1 <= number <= most):
        raise entry.error(f"must be a whole number from 1 to {most:,}, but is {number:g}")
    return int(number)
