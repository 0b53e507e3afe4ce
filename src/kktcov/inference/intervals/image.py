"""The least and the greatest that a function gets over an interval, which may be open."""

from collections.abc import Callable

import numpy as np

from kktcov.arrays import Floats

_PROBES, _ZOOMS = 33, 10
# Towards a pole, the later zooms still gain this share of what the earlier ones did.
_UNBOUNDED = 0.3


def image(function: Callable[[Floats], Floats], centre: float, ends: Floats) -> Floats:
    """The function has a value at `centre`. Points where it has none are passed over."""
    with np.errstate(all="ignore"):
        inner = np.clip(centre, *ends)
        points = np.concatenate([_way(inner, ends[0])[:0:-1], _way(inner, ends[1])])
        return np.array([-_greatest(lambda x: -function(x), points), _greatest(function, points)])


def _way(centre: float, end: float) -> Floats:
    if np.isfinite(end):
        # A zero keeps the sign of its side, which a pole there takes over.
        return np.append(np.linspace(centre, end, _PROBES)[:-1], end or np.copysign(0.0, centre))
    steps = (abs(centre) or 1.0) * np.geomspace(1e-3, 1e30, 10 * _PROBES)
    return np.r_[centre, centre + np.sign(end) * steps, end]


def _greatest(function: Callable[[Floats], Floats], points: Floats) -> float:
    found = []
    for _ in range(_ZOOMS + 1):
        values = function(points)
        best = int(np.argmax(np.where(np.isnan(values), -np.inf, values)))
        found.append(float(values[best]))
        around = points[max(best - 1, 0) : best + 2]
        if len(around) < 3 or not np.isfinite([*around, found[-1]]).all():
            return found[-1]
        points = np.interp(np.linspace(0, 2, _PROBES), range(3), around)
    early, late = found[_ZOOMS // 2] - found[0], found[-1] - found[_ZOOMS // 2]
    return np.inf if late > _UNBOUNDED * early + 1e-9 * abs(found[0]) else found[-1]
