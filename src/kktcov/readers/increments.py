"""An output's `increment`: the span that it states, and the rows whose span is in doubt."""

from collections.abc import Callable, Sequence

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.readers.entry import Entry, Sections, section
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.dropped import ADVICE
from kktcov.readers.tables.series import DataRows
from kktcov.readers.tables.source import Source
from kktcov.study import Experiment, Model, Output
from kktcov.study.increments import ROUNDING
from kktcov.study.records import FROM_PRESENT, REPLACING
from kktcov.words import FLAGS

# Months, and days on which the clock changes, are evenly spaced to within this share.
_EVEN = 0.12


def read_increment(fields: Sections) -> tuple[bool, float | None]:
    """An `Output`'s increment and span."""
    if (entry := fields.get("increment")) is None:
        return False, None
    word = entry.text("previous, or a length of time").lower()
    if word == "previous" or word in FLAGS:
        return FLAGS.get(word, True), None
    entry.number(hint="; an increment is a length of time, or `previous`")
    return True, entry.positive()


def unknown_spans(
    name: str,
    output: Output,
    series: DataRows,
    start: float,
    is_stated: bool,
    is_for_fit: bool,
    note: Callable[[str], None],
) -> Bools:
    """Marks the measurements that count from before the start, of which the model says nothing."""
    times, values = series.times, series.outputs[name]
    if output.span:
        unknown = times - output.span < start - ROUNDING * abs(times).max()
    else:
        unknown = times <= start
        is_long = times[0] - start > 2 * np.diff(times).max(initial=0) > 0
        if is_stated and is_long and not (is_for_fit and np.isnan(values[0])):
            note(
                f"The first row's {name} counts all since the start, a far longer span than "
                "the other rows'. To count from later, put an empty row at that time."
            )
    unknown &= ~np.isnan(values)
    if is_stated and not output.span:
        if values[unknown].any():
            note(f"The first row is at the start, where the increment {name} is zero.")
        return np.zeros(len(times), dtype=bool)
    if unknown.any():
        which = "The first row's" if len(set(times[unknown])) == 1 else "The first rows'"
        note(
            f"{which} {name} is left out, as it counts from before the start. "
            "To use it, state an earlier `start`."
        )
    return unknown


def broken_spans(name: str, output: Output, series: DataRows, source: Source) -> Bools:
    """Marks the rows whose span holds a fresh start of the states. A measurement is refused."""
    times, dosing = series.times, series.dosing
    if dosing is None:
        return np.zeros(len(times), dtype=bool)
    breaks = dosing.is_reset | np.isin(dosing.items["SS"], (REPLACING, FROM_PRESENT))
    for state in dosing.turns.keys() & set(map(str, output.value.free_symbols)):
        breaks |= dosing.turns[state] < 0
    latest = np.maximum.accumulate(np.append(-np.inf, np.where(breaks, times, -np.inf)[:-1]))
    if output.span:
        broken = latest > times - output.span + ROUNDING * abs(times).max()
    else:
        broken = (latest == times) & (times > times[0])
    for line in series.lines[broken & ~np.isnan(series.outputs[name])].tolist():
        raise source.error(
            f"the `increment` of {name} in this row counts from before a reset, a steady state or "
            "an emptied compartment. Write `increment: previous` to count from there, with a "
            "sample above such a row at its own time, or leave it out with the output's `rows`",
            line,
        )
    return broken


def refuse_lost_rows(model: Model, series: DataRows, start: float, source: Source) -> None:
    """A row that is left out may or may not be a step, or begin a span."""
    counting = [name for name, y in model.outputs.items() if y.increment and not y.span]
    if not (series.dropped and (counting or model.discrete)):
        return
    kept, last, last_line = set(series.times.tolist()), series.times.max(), series.lines.max()
    for line, time in series.dropped.items():
        if line < last_line if time is None else start < time < last and time not in kept:
            role = "is a step of the model"
            if counting:
                role = f"begins a span of {counting[0]}, whose `increment` states no length"
            raise source.error(
                f"it is not clear whether this row, which is left out, {role}. {ADVICE}", line
            )


def refuse_ambiguous_spans(sections: Sections, experiments: Sequence[Experiment]) -> None:
    """Under `true`, a row after an absent one may cover the gap, or only its usual span."""
    for name, entry in section(sections, "outputs").items():
        fields = entry.mapping()
        given = fields.get("increment", Entry(""))
        if given.is_empty or not FLAGS.get(given.text().lower()):
            continue
        for experiment in experiments:
            whose = f" of the experiment {quoted(experiment.name)}" if experiment.name else ""
            times = np.unique(experiment.times)
            if gap := _first_gap(times):
                raise given.error(
                    f"the rows{whose} are {gap[0]:g} apart, but some are absent, as after "
                    f"{gap[1]:.15g}. Write `increment: {gap[0]:g}` if each measurement covers that "
                    "long, or `increment: previous` if it covers all since the previous row"
                )
            own = np.isin(times, experiment.times[~np.isnan(experiment.measured[name])])
            if "rows" in fields and not np.trim_zeros(own).all():
                raise given.error(
                    f"other rows{whose} lie between this output's. Write the length of its span, "
                    "as in `increment: 7`, or `increment: previous` if any row begins a new span"
                )


def _first_gap(times: Floats) -> tuple[float, float] | None:
    """The spacing and the time before the first gap, if the times are even but for absent ones."""
    if len(gaps := np.diff(times)) < 2:
        return None
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    steps = np.round(gaps / usual)
    if steps.min() < 1 or steps.max() < 2 or (abs(gaps / usual - steps) > _EVEN).any():
        return None
    # A schedule that thins out, as 1, 2, 3, 4, 8, 12, 24 does, lacks more rows than it has.
    if np.mean(steps == 1) < 0.75 and (steps - 1).sum() > len(times):
        return None
    return usual, float(times[np.argmax(steps > 1)])
