"""Whether flat priors leave the posterior without a finite mass.

A chain finds a far plateau only by luck. So each estimate with a flat prior is walked out towards
infinity, with the others integrated out by Laplace's method, and the mass per factor of distance is
watched. In a proper posterior it dies away.
"""

import math
from collections.abc import Iterator

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.engines import Problem
from kktcov.engines.posterior.reference import Reference, Slice
from kktcov.errors import Caveat

# The distances run between these many standard deviations, each so many times the one before.
_NEAREST, _FARTHEST, _RATIO = 4.0, 1e5, 4.0
# Nearly every likelihood levels off somewhere. Behind a valley this deep in log mass, no chain will
# reach the plateau, and any prior that ends it within reason gives the same draws.
_NEGLIGIBLE = -10.0
# A tail whose mass falls by less, from one distance to the next, does not fall.
_LEVEL = 0.2
# Each walk refits the whole study, so of more ways out the least certain estimates' are taken.
_MOST_WALKS = 100


def improper_warnings(reference: Reference) -> list[Caveat]:
    problem, z, stds = reference.problem, reference.centre, reference.stds
    sides = [
        (index, sign)
        for index in reference.box.free
        for sign, bound in ((1, problem.upper[index]), (-1, problem.lower[index]))
        if problem.unknowns[index].prior is None and math.isinf(bound)
    ]
    if not sides:
        return []
    sides = sorted(sides, key=lambda side: abs(z[side[0]]) / stds[side[0]])[:_MOST_WALKS]
    sides.sort(key=lambda side: side[0])
    # Far out a rate is stiff, and not every scheme then follows the model.
    problem = problem.damped()
    z = z if problem is reference.problem else problem.transfer(reference.problem, z)
    # The joint density has no maximum in a diffusion, and perhaps none in a sigma beside one.
    fixed = problem.involving(problem.equations.diffusion) | (problem.lower == problem.upper)
    # Nor has it one in the size of a random effect.
    effects = [effect.value for effect in problem.study.model.random.values()]
    fixed |= problem.involving(effects) & problem.estimates.reported
    centre = problem.held_at(z, fixed)
    if centre is None:
        fixed |= problem.scales
        centre = problem.held_at(z, fixed)
    if centre is None:
        return []
    open_ends = [
        (problem.names[index], sign)
        for index, sign in sides
        if _never_falls(_masses(problem, centre, fixed, index, sign * stds[index]))
    ]
    if not open_ends:
        return []
    names = list(dict.fromkeys(name for name, _ in open_ends))
    signs = {name: {sign for other, sign in open_ends if other == name} for name in names}
    limits = " or ".join(
        f"{name} goes to {'±' if len(own) > 1 else '-' * (-1 in own)}infinity"
        for name, own in signs.items()
    )
    message = (
        f"The posterior is improper: the model still fits the data as {limits}, so a flat prior "
        "puts infinite mass there. The draws, means and standard deviations describe no "
        f"distribution. Give {', '.join(names)} a `prior`, or finite bounds."
    )
    return [Caveat("improper_posterior", names, message)]


def _never_falls(masses: Iterator[float]) -> bool:
    seen = []
    for mass in masses:
        if not mass > _NEGLIGIBLE:
            return False
        seen.append(mass)
    return len(seen) > 2 and seen[-1] > seen[-2] - _LEVEL


def _masses(
    problem: Problem, centre: Slice, fixed: Bools, index: int, std: float
) -> Iterator[float]:
    """The log mass near each distance, beside the centre's, for as far as the model has a value."""
    held = fixed.copy()
    held[index] = True
    first_volume = centre.log_volume(~held)
    last, growth, distance = centre, 0.0, _NEAREST
    while distance < _FARTHEST:
        value = centre.z[index] + distance * std
        found = _walk_to(problem, last.z, held, index, value)
        if found and np.isfinite(volume := found.log_volume(~held) - first_volume):
            growth = volume
        # With the others left where they were, the mass can only be underestimated.
        found = found or problem.held_at(_moved(last.z, index, value), np.ones_like(held))
        if found is None:
            return
        yield centre.cost - found.cost + growth + math.log(distance)
        last, distance = found, distance * _RATIO


def _walk_to(problem: Problem, z: Floats, held: Bools, index: int, value: float) -> Slice | None:
    """Move the estimate to this value at once, or failing that in four strides."""
    found = problem.held_at(_moved(z, index, value), held)
    for stop in () if found else np.linspace(z[index], value, 5)[1:]:
        found = problem.held_at(_moved(z, index, stop), held)
        if found is None:
            break
        z = found.z
    return found


def _moved(z: Floats, index: int, value: float) -> Floats:
    moved = z.copy()
    moved[index] = value
    return moved
