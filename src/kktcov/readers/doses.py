"""An experiment's doses, from its rows."""

import bisect
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats, Ints
from kktcov.readers.tables.nonmem import Dosing
from kktcov.readers.tables.series import DataRows
from kktcov.readers.tables.source import Source
from kktcov.study import ZERO, Dose, Experiment, Model, value_of, with_values
from kktcov.study.expressions import symbols_in
from kktcov.study.records import ADDED, MODELLED_DURATION, MODELLED_RATE, Turn

_MODELLED = {MODELLED_DURATION: "duration", MODELLED_RATE: "rate"}


def on_one_clock(series: DataRows, dosing: Dosing, source: Source) -> DataRows:
    """Where the clock restarts at a reset, what follows is moved to go on from the row before."""
    times, resets = series.times.copy(), dosing.is_reset
    back = 1 + np.flatnonzero(np.diff(times) < 0)
    if not len(back):
        return series
    if not resets.any():
        if (again := _new_occasion(times, dosing, back)) is not None:
            raise source.error(
                f"the time goes back to {times[again]:.15g}, where a dose was given already. "
                "Part subjects with `group`, start a new occasion with EVID 4, "
                "or let the clock run on",
                int(series.lines[again]),
            )
        return series
    if len(stray := back[~resets[back]]):
        raise source.error(
            "the time goes back, so it is not clear on which side of a reset (EVID 3 or 4) the row "
            "belongs; sort the rows, and restart the clock only at a reset",
            int(series.lines[stray[0]]),
        )
    for row, end in zip(back, [*back[1:], len(times)], strict=True):
        times[row:end] = times[row - 1] + (times[row:end] - times[row])
    return replace(series, times=times)


def _new_occasion(times: Floats, dosing: Dosing, back: Ints) -> int | None:
    """The row at which the dosing seems to begin again, where the rows are not merely unsorted."""
    starts, is_dose, is_sample = np.append(0, back), dosing.is_dose, dosing.is_sample
    runs: dict[tuple[float, ...], int] = {}
    for row in np.flatnonzero(is_dose):
        dose = (times[row], *(amounts[row] != 0 for amounts in dosing.amounts.values()))
        run = int(np.searchsorted(back, row, "right"))
        if runs.setdefault(dose, run) != run:
            return int(starts[run])
    first_doses = np.minimum.reduceat(np.where(is_dose, times, np.inf), starts)
    last_samples = np.maximum.reduceat(np.where(is_sample, times, -np.inf), starts)
    return int(back[0]) if first_doses.max() < last_samples.min() else None


def with_dosing(
    experiment: Experiment,
    model: Model,
    series: DataRows,
    gaps: Mapping[str, Bools],
    source: Source,
) -> Experiment:
    """The experiment with the doses, resets and turns of its rows. `gaps` mark empty inputs."""
    if (dosing := series.dosing) is None:
        return experiment
    experiment = replace(
        experiment,
        doses=tuple(_doses(model, series, dosing, source)),
        resets=tuple(np.flatnonzero(dosing.is_reset).tolist()),
        turns=tuple(_turns(model, series, dosing)),
    )
    for dose in (dose for dose in experiment.doses if dose.amount):
        for name in (name for name, is_gap in gaps.items() if is_gap[dose.row]):
            if cause := _doubt(model, dose, name, experiment.inputs[name][dose.row], gaps[name]):
                raise source.error(cause, int(series.lines[dose.row]))
    if fault := first_fault(model, experiment):
        raise source.error(fault[1], int(series.lines[fault[0].row]))
    return experiment


def _doubt(model: Model, dose: Dose, name: str, value: float, gaps: Bools) -> str | None:
    """An empty cell is 0 to NONMEM. Only a stated hold carries an earlier value into a dose."""
    route = vars(model.routes[dose.state])
    keys = ("lag", "fraction", *filter(None, [_MODELLED.get(int(dose.rate))]))
    key = next((key for key in keys if symengine.Symbol(name) in route[key].free_symbols), None)
    if key is None or not value or (model.inputs[name] != "next" and not gaps[: dose.row].all()):
        return None
    return (
        f"the `{key}` of this dose uses the input {name}, whose cell is empty: that may be 0, as "
        f"in NONMEM, or {value:.15g} from another row. Write the value, or give the input "
        "`hold: previous` if an earlier one still holds"
    )


def _turns(model: Model, series: DataRows, dosing: Dosing) -> Iterator[Turn]:
    """Turning on matters for a compartment that is ever turned off, or that only collects."""
    used = symbols_in((model.dynamics | model.algebraic).values())
    occasions = np.cumsum(dosing.is_reset)
    for state, signs in dosing.turns.items():
        rows = np.flatnonzero(signs).tolist()
        if rows and not (signs < 0).any():
            if symengine.Symbol(state) in used or not np.isnan(dosing.amounts[state]).all():
                continue
            # One that has been measured since the last reset is on already.
            is_read = dosing.is_sample & (series.compartments == series.compartments[rows[0]])
            rows = [row for row in rows if occasions[row] not in occasions[:row][is_read[:row]]]
        yield from (Turn(state, row, bool(signs[row] > 0)) for row in rows)


def count_doses(experiment: Experiment) -> float:
    """The number of doses that are given within the record, with ADDL written out."""
    breaks, times, total = experiment.breaks, experiment.times, 0.0
    for row, dose in {dose.row: dose for dose in experiment.doses}.items():
        later = bisect.bisect_right(breaks, row)
        span = times[breaks[later] if later < len(breaks) else -1] - dose.time
        total += 1 + (dose.further and min(dose.further, span // dose.interval))
    return total


def first_fault(model: Model, experiment: Experiment) -> tuple[Dose, str] | None:
    """The first dose that its route cannot deliver at the guesses, and why."""
    inputs = {state: route.uses(model.inputs) for state, route in model.routes.items()}
    known, passed = model.guesses | experiment.constants, set()
    for dose in experiment.doses:
        row = {name: float(experiment.inputs[name][dose.row]) for name in inputs[dose.state]}
        case = (dose.state, np.sign(dose.amount), min(dose.rate, 0) or dose.rate > 0, *row.values())
        if case not in passed and (cause := _fault(model, dose, known | row)):
            return dose, cause
        passed.add(case)
    return None


def _fault(model: Model, dose: Dose, values: dict[str, float]) -> str | None:
    route, modelled = vars(model.routes[dose.state]), _MODELLED.get(int(dose.rate))
    if dose.rate < 0 and dose.rate not in _MODELLED:
        return f"RATE cannot be {dose.rate:g}; a negative one is -1 or -2"
    if dose.rate and dose.amount < 0:
        return "a negative amount cannot be infused"
    if modelled and route[modelled] == ZERO:
        return f"RATE {dose.rate:g} needs a `{modelled}` for {dose.state} under `doses`"
    for key in ("lag", "fraction", *filter(None, [modelled])):
        value = value_of(with_values(route[key], values))
        may_be_negative = key == "fraction" and not dose.rate
        if not (
            np.isfinite(value)
            and (may_be_negative or value > 0 or (value == 0 and key != modelled))
        ):
            demand = "be positive" if key == modelled else "not be negative"
            demand = demand if np.isfinite(value) else "be a finite number"
            when = " at the guesses" * model.is_estimated(route[key])
            return (
                f"the `{key}` of this dose into {dose.state} must {demand}, but is {value:g}{when}"
            )
    return None


def _doses(model: Model, series: DataRows, dosing: Dosing, source: Source) -> Iterator[Dose]:
    """A record for each state that a row doses, in the order of the rows."""
    times, items, last_steady = series.times, dosing.items, None
    for row in np.flatnonzero(dosing.is_dose).tolist():
        rate, interval, further, steady = (
            float(items[k][row]) for k in ("RATE", "II", "ADDL", "SS")
        )
        if (
            steady not in (0, ADDED)
            and last_steady is not None
            and times[last_steady] == times[row]
        ):
            between = slice(last_steady + 1, row + 1)
            if not (dosing.is_sample[between].any() or dosing.is_reset[between].any()):
                raise source.error(
                    f"SS {steady:g} would wipe out the steady state of line "
                    f"{series.lines[last_steady]}, at the same time; write SS 2 to add to it",
                    int(series.lines[row]),
                )
        last_steady = row if steady else last_steady
        for state, amounts in dosing.amounts.items():
            if np.isnan(amount := float(amounts[row])):
                continue
            route = model.routes[state]
            if not dosing.has_rates and route.duration != ZERO and route.rate != ZERO:
                raise source.error(
                    f"{state} has both a `duration` and a `rate` under `doses`, so a column RATE "
                    "must choose one, with -2 or -1",
                    int(series.lines[row]),
                )
            own_rate = rate if dosing.has_rates or not amount else float(route.implied_rate)
            repeats = interval, int(further), int(steady)
            yield Dose(
                state,
                float(times[row]),
                amount,
                row,
                own_rate,
                *repeats,
                str(series.compartments[row]),
            )
