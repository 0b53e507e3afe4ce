"""An experiment's dose rows as `Dose` records, and the order in which its rows act."""

from dataclasses import replace

import numpy as np

from kktcov.readers.tables.nonmem import Dosing
from kktcov.readers.tables.series import DataRows
from kktcov.readers.tables.table import Source
from kktcov.study import Dose, limits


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
    """A record for each state that a row doses, in the order of the rows."""
    times, items = series.times, dosing.items
    breaks = np.flatnonzero(dosing.is_reset | (dosing.is_dose & (items["SS"] == 1)))
    doses, total = [], 0.0
    for row in np.flatnonzero(dosing.is_dose).tolist():
        rate, interval, further = (float(items[name][row]) for name in ("RATE", "II", "ADDL"))
        later = breaks[np.searchsorted(breaks, row, side="right") :]
        span = times[later[0] if len(later) else -1] - times[row]
        total += 1 + (further and min(further, span / interval))
        if total > limits.DOSES:
            raise source.error(limits.TOO_MANY_DOSES, int(series.lines[row]))
        repeats = interval, int(further), bool(items["SS"][row])
        for state, amounts in dosing.amounts.items():
            if amount := float(amounts[row]):
                duration = amount / rate if rate else 0.0
                doses.append(Dose(state, float(times[row]), amount, row, duration, *repeats))
    return tuple(doses)
