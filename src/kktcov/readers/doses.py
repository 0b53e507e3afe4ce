"""An experiment's dose rows as `Dose` records, and the order in which its rows act."""

from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.readers.tables.nonmem import Dosing
from kktcov.readers.tables.series import DataRows
from kktcov.readers.tables.table import Source
from kktcov.study import limits
from kktcov.study.records import Dose

# Of a time's size. 3 × 0.1 is not 0.3 in floating point, but a dose and a sample there must tie.
_ROUNDING = 1e-13


def on_one_clock(series: DataRows, dosing: Dosing, source: Source) -> DataRows:
    """Where the clock restarts at a reset, what follows is moved to go on from the row before."""
    times, resets = series.times.copy(), dosing.is_reset
    back = 1 + np.flatnonzero(np.diff(times) < 0)
    if not len(back):
        return series
    if not resets.any():
        seen = set()
        for row in np.flatnonzero(dosing.is_dose):
            dose = (times[row], *(amounts[row] != 0 for amounts in dosing.amounts.values()))
            if dose in seen and row in back:
                raise source.error(
                    f"the time goes back to {times[row]:.15g}, where a dose was given already. "
                    "Part subjects with `group`, start a new occasion with EVID 4, "
                    "or let the clock run on",
                    int(series.lines[row]),
                )
            seen.add(dose)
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


def doses_of(series: DataRows, dosing: Dosing, source: Source) -> tuple[Dose, ...]:
    """The doses in order of time and then of row. Those after the last row are left out."""
    times, items = series.times, dosing.items
    # A reset and a dose at steady state both cancel the further doses that are pending.
    breaks = np.flatnonzero(dosing.is_reset | (dosing.is_dose & (items["SS"] == 1)))
    doses: list[Dose] = []
    for row in np.flatnonzero(dosing.is_dose).tolist():
        time, interval, further = float(times[row]), float(items["II"][row]), []
        if items["ADDL"][row]:
            later = breaks[np.searchsorted(breaks, row, side="right") :]
            end = times[later[0]] if len(later) else times[-1]
            count = min(items["ADDL"][row], (end - time) / interval + 1)
            if len(doses) + count > limits.DOSES:
                cause = f"with ADDL written out, the doses are over the limit of {limits.DOSES:,}"
                raise source.error(cause, int(series.lines[row]))
            moments = _snapped(time + interval * np.arange(1, int(count) + 1), times)
            further = moments[moments < end if len(later) else moments <= end].tolist()
        for state, amounts in dosing.amounts.items():
            if amount := float(amounts[row]):
                duration = amount / float(items["RATE"][row]) if items["RATE"][row] else 0.0
                steady = interval if items["SS"][row] else 0.0
                doses.append(Dose(state, time, amount, row, duration, steady))
                doses += [Dose(state, moment, amount, row, duration) for moment in further]
    return tuple(sorted(doses, key=lambda dose: (dose.time, dose.row)))


def _snapped(moments: Floats, times: Floats) -> Floats:
    slack = _ROUNDING * max(abs(times[0]), abs(times[-1]))
    nearest = times[np.minimum(np.searchsorted(times, moments - slack), len(times) - 1)]
    return np.where(np.abs(nearest - moments) <= slack, nearest, moments)
