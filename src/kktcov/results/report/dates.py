"""Dates on a time axis."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date

from kktcov.study.epoch import Epoch

_SECONDS_A_DAY = 86_400
_FIRST, _LAST = np.datetime64("0002-01-01"), np.datetime64("9998-01-01")
# These formats are for ticks that are years, months, days, hours, minutes and seconds apart. The
# round ticks are those that begin the next larger unit.
_TICKS = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%S.%f"]
_ROUND_TICKS = ["", "%Y", "%b %d", "%b %d", "%H:%M", "%H:%M"]


def show_dates(axes: Axes, epoch: Epoch, origin: float) -> None:
    """Relabel a finished axis of times since `origin`, unless Python's calendar ends within it."""
    limits = np.array(axes.get_xlim())
    ends = epoch.dates(limits + origin)
    if not _FIRST < ends[0] < ends[1] < _LAST:
        return
    days = date2num(ends)
    locator = AutoDateLocator(minticks=3, maxticks=9 if axes.get_position().width > 0.5 else 7)
    ticks = np.asarray(locator.tick_values(*num2date(days)))
    ticks = ticks[(days[0] <= ticks) & (ticks <= days[1])]
    if len(ticks) < 2:
        return
    if axes.get_position().width < 0.3 and len(ticks) > 4:
        ticks = ticks[::2]
    formatter = ConciseDateFormatter(locator, formats=_TICKS, zero_formats=_ROUND_TICKS)
    labels = formatter.format_ticks(list(ticks))
    axes.set_xticks(limits[0] + (ticks - days[0]) * _SECONDS_A_DAY / epoch.seconds, labels)
    # The ticks leave out what they have in common, so the label names where the record begins.
    begins = str(epoch.dates(np.array([axes.dataLim.x0 + origin]))[0].astype("datetime64[D]"))
    axes.set_xlabel(f"date, from {begins}" + (f" (UTC{epoch.zone})" if epoch.zone else ""))
