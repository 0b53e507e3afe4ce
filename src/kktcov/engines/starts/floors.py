"""Sigmas that fall to zero, where the likelihood has no maximum.

The search gives each a floor far beneath any real noise. A start then ends there in a few steps,
where it would otherwise chase rounding errors, and the floor says what happened.
"""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines.problem import Problem
from kktcov.engines.starts.series import readings, series_table
from kktcov.engines.starts.sigmas import bare_means, noise_places
from kktcov.errors import ConvergenceError
from kktcov.words import in_words

# A sigma under this share of the samples' size is that of exact data: no instrument is so precise,
# and a solver still has digits to work with. A regression has no error of integration, so has more.
_EXACT, _EXACT_REGRESSION = 1e-9, 1e-14
# Beneath this share of the samples' scatter, an SDE's joint density has no maximum worth the name.
_BENEATH_SCATTER = 1e-3
_ROUNDING, _NEAR_FLOOR = 1 + 1e-9, 10.0  # times a floor
_MOST_QUOTED = 8


class VanishingSigma(ConvergenceError):
    """A start ended with a sigma on its floor. Another may still find a proper optimum."""


class NoJointOptimum(VanishingSigma):
    """An SDE's joint density grows without end. The marginal estimator has no such fault."""


class NoNoise(ConvergenceError):
    """The model passes through more samples than it has estimates, so no start can do better."""


@dataclass(frozen=True)
class Floors:
    """The least believable sigma of each of the `samples`, and what that asks of `estimates`."""

    samples: Floats
    estimates: Floats

    @classmethod
    def of(cls, problem: Problem, noise: Floats, typical: Floats) -> "Floors":
        """The floors for samples of this `noise`. The parts of a sigma scale with `typical`."""
        least, layout = _BENEATH_SCATTER * noise, series_table(problem)
        if len(noise) and not problem.equations.noisy:
            sizes = np.where(layout.logarithmic, 1.0, abs(readings(problem)))
            sizes = np.maximum.reduceat(np.maximum(sizes, noise), layout.firsts)
            exact = _EXACT if problem.study.model.states else _EXACT_REGRESSION
            least = exact * sizes.repeat(np.diff(layout.firsts, append=len(noise)))
        floors, compound = bare_means(problem, least), noise_places(problem).compound
        floors[compound] = typical[compound] * np.min(least / noise, initial=1)
        positive = (problem.lower == 0) | (noise_places(problem).factors & (problem.lower < 0))
        applies = positive & (floors > 0) & (floors < problem.upper)
        return cls(least, np.where(applies, floors, -np.inf))

    def check(self, problem: Problem, z: Floats) -> None:
        """Raises if a sigma has vanished: `NoNoise` where that cannot be by chance."""
        fallen = z[: len(self.estimates)] <= _ROUNDING * self.estimates
        if not fallen.any():
            return
        # One part of a sigma may well be zero, so long as another is not.
        met = int(np.sum(problem.expected(z)[1] <= _NEAR_FLOOR * self.samples))
        if met:
            raise _no_optimum(problem, z, fallen, met)


def _no_optimum(problem: Problem, z: Floats, fallen: Bools, met: int) -> ConvergenceError:
    sigmas = in_words([problem.names[index] for index in np.flatnonzero(fallen)])
    if problem.equations.noisy:
        return NoJointOptimum(
            "the joint estimator has no optimum: a noisy path can pass through the samples, so its "
            f"density grows without end as a sigma ({sigmas}) falls to zero. "
            "Write `estimator: marginal` in the study, or give the sigma as a number."
        )
    free = np.flatnonzero((problem.lower < problem.upper) & ~noise_places(problem).estimates)
    cause = (
        "the model can pass through the samples exactly, so the likelihood grows without end as "
        f"a sigma ({sigmas}) falls to zero"
    )
    advice = "Give the sigma as a number, or give it a lower bound."
    if met <= len(free):
        return VanishingSigma(
            f"there is no optimum: {cause}. There are too few samples for so many estimates. "
            + advice
        )
    values = [f"{problem.names[index]} = {z[index]:.6g}" for index in free[:_MOST_QUOTED]]
    found = f" It does so at {', '.join(values)}{', ...' * (len(free) > len(values))}."
    return NoNoise(
        f"there is no optimum, as the data have no noise: {cause}.{found * bool(values)} {advice}"
    )
