"""Later rows that go on from a fitted record, and the earlier rows that their path depends on.

Inputs, doses, steps and an SDE's measurements are not stored with a fit. So the record's own rows
go ahead of the later ones for the computation, and are cut from its results.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import symengine

from kktcov.arrays import Floats, Ints
from kktcov.errors import InputError
from kktcov.inference.stored import StoredFit
from kktcov.inference.tracks import Curve, OutputCurve, Track
from kktcov.study import Experiment, Model, Study, Unknown
from kktcov.study.expressions import symbols_in
from kktcov.study.holds import filled
from kktcov.study.starts import FittedStarts, StoredStart, needs_record

_AnyCurve = TypeVar("_AnyCurve", bound=Curve)


def with_history(
    study: Study,
    stored: StoredFit,
    fitted: Callable[[], Study | None],
    first_doses: Callable[[], Mapping[str, float]],
) -> Study:
    """`fitted` gives the study on the data of the fit, where those can still be had.

    `first_doses` gives when the study's own data first dose each subject that has no measurement.
    """
    starts, experiments = FittedStarts(stored.starts), []
    for later in study.experiments:
        then = starts.start_of(later.name, or_any=False)
        goes_on = then and then.time == later.start < later.times[0]
        is_own = later.start_is_stated and later.is_measured.any()
        if goes_on and not is_own and stored.record_of(later.name).get("unstable"):
            raise _refusal(later, "is too unstable to be followed again from the fitted start")
        if goes_on and not later.start_is_stated:
            _check_constants(study.model, later, stored)
        rows = len(later.times)
        # A start that is stated for a dosed record alone is there to begin afresh.
        is_afresh = is_own and later.doses and not (then and then.is_stated)
        if goes_on and not is_afresh and needs_record(study.model, bool(later.events)):
            records = {} if (own := fitted()) is None else {e.name: e for e in own.experiments}
            end = stored.record_of(later.name).get("end", np.inf)
            later = _continuing(study.model, records.get(later.name), later, end)
        if study.model.routes and len(later.times) == rows:
            if not later.doses:
                _check_undosed(study, later, stored, then)
            if later.name and not later.start_is_stated:
                _check_namesake(later, stored, then, first_doses)
        experiments.append(later)
    return replace(study, experiments=tuple(experiments))


def _check_constants(model: Model, later: Experiment, stored: StoredFit) -> None:
    """Refuse a changed constant, which may be meant from here on or from the start."""
    routes = (x for route in model.routes.values() for x in vars(route).values())
    events = (x for e in later.events for x in (e.at, e.when, *dict(e.changes).values()))
    parts = [*(model.dynamics | model.algebraic | model.diffusion).values(), *routes, *events]
    used = symbols_in(
        x for x in (*parts, *later.initial.values()) if isinstance(x, symengine.Basic)
    )
    for name, value in stored.record_of(later.name).get("constants", {}).items():
        if symengine.Symbol(name) in used and later.constants.get(name, value) != value:
            raise InputError(
                f"the rows{later.whose} go on from the fitted ones, but have another value of the "
                f"constant {name}. If it changes here, make it an input and fit again. If it "
                f"holds from the fit's start, state `start: {later.start:.15g}`"
            )


def _check_undosed(
    study: Study, new: Experiment, stored: StoredFit, then: StoredStart | None
) -> None:
    """Refuse a new record with no dose, where its rows may have been meant to take the fitted."""
    is_measured, first = new.is_measured.any(), float(new.times[0])
    if is_measured and any(isinstance(new.initial[x], Unknown) for x in study.model.routes):
        return  # Its own measurements say what the earlier doses have left.
    twins = [name for name in stored.starts if name.casefold() == new.name.casefold()]
    advice = (
        "To take the fitted doses, give only rows of a fitted record that begin after its start "
        "and hold no measurement, or put the fitted rows ahead of these in one file"
    )
    if then is None and twins:
        cause = f"the fit has {twins[0]}, in another case. Spell it so, or give it another name"
    elif new.lacks_amounts:
        column = next(iter(study.columns.doses.values())).name
        cause = f"they have no column {column}. If none was given, add one with 0. {advice}"
    elif then and _begins_elsewhere(new, then, stored.record_of(new.name).get("end", np.inf)):
        cause = (
            f"the fit has one of that name. {advice}. To begin afresh, state `start: {first:.15g}`"
        )
    else:
        return
    raise InputError(f"the rows{new.whose} would be a new record with no dose, but {cause}")


def _check_namesake(
    new: Experiment,
    stored: StoredFit,
    then: StoredStart | None,
    first_doses: Callable[[], Mapping[str, float]],
) -> None:
    """Refuse a new record that would lose the earlier doses of the subject whose name it has."""
    repeated, first = re.fullmatch(r"(.+) \(\d+\)'*", new.name), float(new.times[0])
    together = "put the earlier rows ahead of these in one file"
    if then:
        is_later = first > stored.record_of(new.name).get("end", np.inf)
        if not is_later and new.dates in (None, then.dates):
            return
        cause = f"they begin at another time than the fitted {new.name}. To go on, {together}"
    elif repeated and first > stored.record_of(repeated[1]).get("end", np.inf):
        cause = f"{repeated[1]} comes again after another ID. To go on, keep its rows together"
    elif first > 0 and first > first_doses().get(new.name, np.inf):
        cause = f"the study's data dose it earlier, with no measurement. To go on, {together}"
    else:
        return
    raise InputError(
        f"the rows of {new.name} would be a new record, without its earlier doses: {cause}. To "
        "begin afresh, state `start: 0`"
    )


def _begins_elsewhere(new: Experiment, then: StoredStart, end: float) -> bool:
    """Whether the rows neither repeat the fitted record nor state a start of their own."""
    if new.start_is_stated:
        return new.start == then.time and bool(new.times[0] > max(end, new.start))
    return new.start != then.time or new.dates not in (None, then.dates)


def resumption_notes(study: Study) -> tuple[str, ...]:
    if all(e.start_is_stated or e.start == e.times[0] for e in study.experiments):
        return ()
    return (
        "The rows go on along the fitted path, on its clock. To begin afresh, state a `start`.",
    )


def _continuing(
    model: Model, record: Experiment | None, later: Experiment, end: float
) -> Experiment:
    """With a stated start, rows are a new experiment unless they lie beyond the record's `end`."""
    first = float(later.times[0])
    if record is not None and not record.inputs.keys() >= later.inputs.keys():
        record, end = None, np.inf
    end = end if record is None else record.times[-1]
    is_new = later.start_is_stated and first < end
    if later.start_is_stated and later.is_measured.any() and first <= end:
        return later
    if record and record.clock_restarts and 0 not in later.resets and not (is_new and later.doses):
        raise _refusal(
            later, "depends on which clock they keep: the fitted one restarts at a reset"
        )
    if record and model.discrete:
        before = [later.start] if is_new else [later.start, *record.times[record.times < first]]
        _check_steps(record, later, np.append(before[-1], later.times[: 1 if is_new else None]))
    if is_new:
        counting = [name for name, y in model.outputs.items() if y.increment and not y.span]
        if (
            counting
            and record is not None
            and ((later.start < record.times) & (record.times < first)).any()
        ):
            raise InputError(
                f"the rows begin at {first:.15g}, inside the fitted record, so the first "
                f"{counting[0]} may count from the start or from the fitted row before it. Give "
                f"its `increment` a length, or begin with a row at {later.start:.15g}"
            )
        return later
    if record is None:
        raise _refusal(later, "depends on the fitted data, which the study's `data` does not give")
    count = int(
        np.searchsorted(record.times, first, "right" if first == record.times[-1] else "left")
    )
    overlaps = count < len(record.times) and (
        later.doses or any(dose.row >= count for dose in record.doses)
    )
    if overlaps or _dosed_at(record, first) & _dosed_at(later, first):
        raise _refusal(later, "could take its doses from the fitted data or from these")
    return _joined(model, record.first_rows(count), later) if count else later


def _dosed_at(experiment: Experiment, time: float) -> set[str]:
    return {dose.state for dose in experiment.doses if dose.amount and dose.time == time}


def _check_steps(record: Experiment, later: Experiment, times: Floats) -> None:
    """Each next time is one step, so `times` may not lie much further apart than the record's."""
    longest = np.diff([record.start, *record.times]).max() or np.inf
    if len(gaps := np.flatnonzero(np.diff(times) > 1.5 * longest)):
        raise InputError(
            f"the rows{later.whose} go from {times[gaps[0]]:.15g} to {times[gaps[0] + 1]:.15g} in "
            f"one step of the `discrete` model, but no fitted step is longer than {longest:.15g}. "
            "Give each step a row. If it is one step, put the fitted rows ahead of these in one "
            "file"
        )


def _refusal(later: Experiment, why: str) -> InputError:
    return InputError(
        f"the rows{later.whose} begin at {later.times[0]:.15g}, after the fit's start at "
        f"{later.start:.15g}, and their path {why}. To go on along the fitted path, put the fitted "
        f"rows ahead of these in one file. To begin afresh, state `start: {later.times[0]:.15g}`"
    )


def _joined(model: Model, record: Experiment, later: Experiment) -> Experiment:
    """Only an SDE's path needs the record's measurements beside the estimates."""
    count, times = len(record.times), np.append(record.times, later.times)
    inputs = {}
    for name, values in later.inputs.items():
        read = np.where(later.blank_inputs.get(name, False), np.nan, values)
        inputs[name] = filled(times, np.append(record.inputs[name], read), model.inputs[name])
    measured, planned = {}, {}
    censored: dict[str, Ints] = {}
    for name, values in later.measured.items():
        is_kept = bool(model.diffusion) and name in record.measured
        measured[name] = np.append(record.measured[name] if is_kept else [np.nan] * count, values)
        sides = (
            record.censored.get(name, [0] * count) if is_kept else [0] * count,
            later.censored.get(name, [0] * len(values)),
        )
        censored |= {name: joined} if (joined := np.append(*sides)).any() else {}
        planned[name] = np.append([False] * count, later.planned.get(name, [True] * len(values)))
    return replace(
        later,
        times=times,
        measured=measured,
        censored=censored,
        planned=planned,
        inputs=inputs,
        blank_inputs={},
        doses=(*record.doses, *(replace(dose, row=dose.row + count) for dose in later.doses)),
        turns=(*record.turns, *(replace(turn, row=turn.row + count) for turn in later.turns)),
        resets=(*record.resets, *(row + count for row in later.resets)),
    )


def later_rows(whole: Experiment, later: Experiment) -> Experiment:
    """The later experiment, with the measurements and inputs that the whole one has in its rows."""
    own = slice(-len(later.times), None)
    return replace(
        later,
        measured={name: values[own] for name, values in whole.measured.items()},
        inputs={name: whole.inputs[name][own] for name in later.inputs},
        censored={name: sides[own] for name, sides in whole.censored.items()},
    )


def later_part(whole: Track, later: Experiment) -> Track:
    if len(whole.experiment.times) == len(later.times):
        return whole
    own = later_rows(whole.experiment, later)
    return _Later(
        whole.problem, whole.z, whole.variances, whole.position, whole.widths, whole=whole, own=own
    )


@dataclass(frozen=True, kw_only=True)
class _Later(Track):
    whole: Track
    own: Experiment

    @property
    def experiment(self) -> Experiment:
        return self.own

    @cached_property
    def states(self) -> dict[str, Curve]:
        return {name: self._cut(curve, "nodes") for name, curve in self.whole.states.items()}

    def _observe(self, names: list[str], at: Literal["rows", "nodes"]) -> list[OutputCurve]:
        return [self._cut(curve, at) for curve in self.whole._observe(names, at)]

    def _cut(self, curve: _AnyCurve, at: str) -> _AnyCurve:
        times = self.own.times
        first = -len(times) if at == "rows" else np.searchsorted(curve.times, times[0])
        arrays: dict[str, Any] = {n: x for n, x in vars(curve).items() if isinstance(x, np.ndarray)}
        return replace(curve, **{name: values[first:] for name, values in arrays.items()})
