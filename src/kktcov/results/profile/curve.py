"""An estimate's whole profile, and what to say about it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Z95, Floats
from kktcov.errors import Caveat
from kktcov.inference.profile import Side

_ENDS = {
    "bound": "reaches its bound before the likelihood has fallen far enough",
    "flat": "has no {side} limit: the likelihood levels off",
    "unresolved": "could not be followed to its {side} limit, which is unknown",
}
# A limit this many standard deviations from the quadratic one, and twice the cost this much lower.
_ASYMMETRIC, _BETTER = 0.5, 0.02


@dataclass(frozen=True)
class ProfileCurve:
    value: float
    std: float
    lower: Side
    upper: Side

    @property
    def points(self) -> tuple[Floats, Floats]:
        """The values tried, in order, and twice the cost's rise at each."""
        values = np.concatenate([self.lower.values[:0:-1], self.upper.values])
        return values, np.concatenate([self.lower.rises[:0:-1], self.upper.rises])

    @property
    def is_quadratic(self) -> bool:
        reaches = np.array([self.value - self.lower.limit, self.upper.limit - self.value])
        return bool(np.all(abs(reaches / self.std - Z95) < _ASYMMETRIC))

    def warnings(self, name: str) -> Iterator[Caveat]:
        for word, side in (("lower", self.lower), ("upper", self.upper)):
            if side.end != "closed":
                kind = "unresolved_interval" if side.end == "unresolved" else "open_interval"
                reason = _ENDS[side.end].format(side=word)
                reached = f"followed to {side.values[-1]:.4g}"
                yield Caveat(kind, [name], f"The interval of {name} {reason} ({reached}).")
        values, rises = self.points
        if rises.min() < -_BETTER:
            yield Caveat(
                "other_optimum",
                [name],
                f"With {name} = {values[rises.argmin()]:.4g} the log likelihood is higher by "
                f"{-rises.min() / 2:.2f}, so the fit is only a local optimum. Start from there.",
            )
