"""Where an experiment starts if the study does not say: at its first row, or where a fit's did."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import symengine

from kktcov.readers.entry import Entry, Sections
from kktcov.readers.listing import ListedExperiment
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.nonmem_times import needs_year
from kktcov.readers.tables.series import DataRows, DataTable
from kktcov.readers.tables.times import SECONDS_IN, Calendar, DayOrder, is_moment, moment_at
from kktcov.study import TIME, Model, Steady
from kktcov.study.columns import Conventions
from kktcov.study.expressions import symbols_in
from kktcov.study.starts import FittedStarts, needs_record


class Starts:
    """Settles the starts of one listed table's experiments. `stated` is None without a time."""

    def __init__(
        self, study: Sections, listing: ListedExperiment, model: Model, table: DataTable
    ) -> None:
        self._listing, self._model, self._source = listing, model, table.source
        entry = listing.own.get("start", study.get("start"))
        self._is_first = entry is not None and entry.text("a time").lower() == "first"
        self.stated = None if self._is_first else entry
        has_events = "events" in study or "events" in listing.own
        self.needs_record = needs_record(model, has_events)
        formulas = [*(model.dynamics | model.algebraic).values()]
        formulas += [output.value for output in model.outputs.values()]
        self._reads_time = has_events or TIME in symbols_in(formulas)
        self._place = listing.own.get("initial", study.get("initial", Entry("")))

    def unstated(
        self, name: str, series: DataRows, initial: Mapping[str, object]
    ) -> tuple[DataRows, float]:
        """The rows, which go on a stored fit's clock if they continue it, and the start."""
        if resumed := self._resumed(name, series, initial):
            return resumed
        model, first, last = self._model, float(series.times[0]), float(series.times[-1])
        is_open = not (self._is_first or model.discrete or model.routes)
        known = [state for state in model.states if isinstance(initial[state], symengine.Basic)]
        fitted = self._listing.fitted and self._listing.fitted.start_of(name)
        is_settled = bool(fitted and fitted.time == first)
        if calendar := series.calendar:
            if is_open and not fitted and calendar.may_be_late:
                is_early = known and -calendar.time_of(dt.timedelta(0)) < last
                if is_early or self._reads_time:
                    self.check_stopwatch(series, self._place)
        elif is_open and known and 0 < first < last - first and not is_settled:
            whose = f" of the experiment {quoted(name)}" if name else ""
            raise self._place.error(
                f"{quoted(known[0])} has an initial value, and the first row{whose} is at "
                f"{first:.15g}. Say when that value holds: `start: 0` for time 0, or "
                "`start: first` for each experiment's first row"
            )
        return series, first

    def with_stated(self, name: str, series: DataRows, start: Entry) -> DataRows:
        """A `start` that the fit had too begins nothing afresh, so dated rows keep its clock."""
        fit, calendar = self._listing.fitted, series.calendar
        fitted = fit and fit.start_of(name, or_any=not self.needs_record)
        if not (fit and fitted and fitted.dates and calendar and series.times[0] == 0):
            return series
        is_dated = is_moment(start.text("a time"))
        if not is_dated and (not fitted.is_stated or _is_measured(series)):
            return series
        moved = self._on_fitted_clock(series, calendar, fitted.dates.origin, fit)
        shift = moved.times[0] - series.times[0]
        time = calendar.time_of(moment_at(start, calendar)) + shift if is_dated else start.number()
        is_same = math.isclose(time, fitted.time, abs_tol=1e-9 * abs(shift))
        return moved if is_same and moved.times[0] >= fitted.time else series

    def check_stopwatch(self, series: DataRows, place: Entry) -> None:
        """Time 0 is the first row of a clock, but a stopwatch has a zero of its own."""
        if series.calendar and series.calendar.may_be_late and not self._model.routes:
            raise place.error(
                f"the first row is at {series.calendar.origin}. Say whether that is time 0, with "
                "`start: first`, or 0:00:00 is, with `time: {origin: '0:00:00'}` and `start: 0`"
            )

    def _resumed(
        self, name: str, series: DataRows, initial: Mapping[str, object]
    ) -> tuple[DataRows, float] | None:
        """Rows without a measurement that begin after the fit's start ask for the fitted path."""
        fit, calendar = self._listing.fitted, series.calendar
        if not (fit and (fitted := fit.start_of(name, or_any=not self.needs_record))):
            return None
        first = series.times[0]
        if _is_measured(series) and (calendar or not fit.takes_initial):
            return None
        if calendar and not fitted.dates:
            self._check_plain(series, calendar)
        if calendar and fitted.dates and series.times[0] == 0:
            series = self._on_fitted_clock(series, calendar, fitted.dates.origin, fit)
        else:
            if calendar and fitted.dates:
                self._check_order(series, calendar.order, fit.conventions)
            if not (self._model.dynamics or self.needs_record):
                return None
        is_steady = all(isinstance(initial[state], Steady) for state in self._model.dynamics)
        if series.times[0] < fitted.time and not (is_steady or self._model.routes):
            raise self._source.error(
                f"this row lies {fitted.time - series.times[0]:.6g} before the fit's start, where "
                "the fitted path is not known. Begin no earlier than the fit, or fit again with an "
                "earlier `start`. To set out from the same initial state at this row, state "
                f"`start: {first:.15g}`",
                int(series.lines[0]),
            )
        return (series, fitted.time) if series.times[0] > fitted.time else None

    def _on_fitted_clock(
        self, series: DataRows, calendar: Calendar, written: str, fit: FittedStarts
    ) -> DataRows:
        self._check_order(series, calendar.order, fit.conventions)
        origin = moment_at(Entry(written), calendar)
        if isinstance(origin, dt.timedelta) and isinstance(calendar.origin, dt.timedelta):
            end = origin + dt.timedelta(seconds=fit.last_time * SECONDS_IN[calendar.unit])
            self._check_day(series, (origin, end), calendar.origin, calendar.lacks_year)
        moved = series.times - calendar.time_of(origin)
        return replace(series, times=moved, calendar=calendar._replace(origin=origin))

    def _check_order(self, series: DataRows, own: DayOrder, fitted: Conventions | None) -> None:
        """Dates go on the fit's clock only if both they and the fitted ones were read rightly."""
        guess = fitted.guessed_day_first if fitted else None
        if guess is not None and own.day_first not in (None, guess):
            first, other = ("day", "month") if guess else ("month", "day")
            cause = (
                f"these dates have the {other} first, but the fitted ones were read with the "
                f"{first} first; fit again with `time: {{order: {other}_first}}`, or write dates "
                "as 2024-12-31"
            )
        elif own.guess is not None:
            cause = (
                f"in {quoted(own.example)} the day or the month could come first, and the fit does "
                "not show which; say it with `time: {order: day_first}` or `month_first`, or write "
                "dates as 2024-12-31"
            )
        else:
            return
        raise self._source.error(cause, int(series.lines[0]))

    def _check_plain(self, series: DataRows, calendar: Calendar) -> None:
        """A clock counts from its first row, where a fit's plain times count from their zero."""
        origin = calendar.origin
        is_dosed = series.dosing is not None and series.dosing.is_dose.any()
        is_shifted = isinstance(origin, dt.timedelta) and origin and series.times[0] == 0
        if (
            is_shifted
            and (self._model.dynamics or self._reads_time)
            and not (is_dosed or self._is_first)
        ):
            raise self._source.error(
                "the fit's times were plain numbers, so these clock times may go on from them or "
                "begin afresh. To go on, write them as plain numbers; to begin afresh, state "
                "`start: first`",
                int(series.lines[0]),
            )

    def _check_day(
        self,
        series: DataRows,
        fitted: tuple[dt.timedelta, dt.timedelta],
        first: dt.timedelta,
        lacks_year: bool,
    ) -> None:
        """Rows that are dosed before the `fitted` ones are a new record, whatever their day."""
        origin, end = fitted
        is_dosed = series.dosing is not None and series.dosing.is_dose.any()
        if is_dosed and first < origin:
            return
        # A stopwatch begins at zero, and does not wrap at midnight as a clock does.
        is_overnight = end.days > 0 and origin and first != origin
        is_past_midnight = (first < origin and self._model.routes) or is_overnight
        if (is_past_midnight and first.days == origin.days == 0) or (
            lacks_year and needs_year(origin, first)
        ):
            part = "year" if lacks_year else "date"
            raise self._source.error(
                f"without its {part}, this row is an unknown time after the fit's first. Write "
                f"the {part}s, here and in the fitted data. To begin afresh, state `start: 0`",
                int(series.lines[0]),
            )


def _is_measured(series: DataRows) -> bool:
    return any((~np.isnan(values)).any() for values in series.outputs.values())
