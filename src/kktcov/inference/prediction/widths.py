"""A prediction's intervals, which inherit the few degrees of freedom of the stored fit."""

from collections.abc import Mapping

import numpy as np

from kktcov.arrays import Z95, Floats
from kktcov.engines import Solution
from kktcov.inference.derived import Quantity
from kktcov.inference.intervals.ends import Intervals
from kktcov.inference.tracks import IntervalWidth


def estimated_widths(
    solution: Solution, stds: Floats, stored: Mapping[str, IntervalWidth]
) -> tuple[dict[str, Quantity], dict[str, IntervalWidth]]:
    """The estimates and the bands' reaches, as wide as the new data or the stored fit demand."""
    intervals, values = Intervals(solution, stds**2), solution.estimates
    least = Z95 * max((one.noise for one in stored.values()), default=1.0)
    widening = np.where(intervals.freedom.grouping.sets_noise, 1, least / intervals.width.reach)
    ends = intervals.widened(np.maximum(widening, 1))
    rows = np.column_stack([values, stds, *ends]).tolist()
    reaches = {
        name: IntervalWidth(*map(max, own, stored.get(name, own)))
        for name, own in intervals.bands()[0].items()
    }
    return dict(zip(solution.problem.names, (Quantity(*row) for row in rows), strict=True)), reaches
