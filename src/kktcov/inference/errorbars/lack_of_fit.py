"""What the default covariance allowed for, and when the residuals are more than any noise."""

from collections.abc import Iterator

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.inference.errorbars.auto import Allowing
from kktcov.inference.errorbars.colours import Replicates, Walk
from kktcov.inference.errorbars.series import FEWEST_SETS
from kktcov.inference.errorbars.uncertainty import Uncertainty
from kktcov.inference.errorbars.whiteness import autocorrelation, series_of
from kktcov.study import likelihood_of
from kktcov.words import in_words

# An error bar that is off by this factor covers 81% of the time, and not 95%.
NOTABLE_FACTOR = 1.5
# A model that misses this share of its output's variance, in a pattern, does not describe it.
GROSS_SHARE = 0.015
# Residuals are a curve, and no noise, if the record holds so few independent stretches of them.
# So they are if their past foretells nearly all of them, and they hold much of the data's variance.
_FEWEST_STRETCHES, _SMOOTH, _MUCH = 2.5, 0.95, 0.1
# A short curve's second differences put its noise under this share of its variance.
_FEWEST_BENDS, _SHORT, _ROUGHEST = 6, 30, 0.08
_BEYOND_CHANCE = 2.3  # standard deviations of the first autocorrelation
_PHRASES = {
    "scale": "more noise than stated",
    "unequal": "noise of unequal size",
    "serial": "serial correlation",
    "between_outputs": "correlation between outputs",
    "between_experiments": "differences between experiments",
}


def allowance_text(uncertainty: Uncertainty) -> str:
    """One sentence, or none if the error bars are the inverse Hessian's."""
    if not isinstance(uncertainty, Allowing):
        return ""
    factors = _factors(uncertainty)
    span = " to ".join(dict.fromkeys(f"{f:,.1f}" for f in (np.nanmin(factors), np.nanmax(factors))))
    colours = (x.colour for x in uncertainty.spread.shapes.values() if x.is_serial)
    sharers, phrases = (
        {x.sharers if isinstance(x, Replicates) else "" for x in colours},
        {**_PHRASES},
    )
    if len(sharers) == 1 and all(sharers):
        phrases["serial"] = f"errors that {sharers.pop()} share"
    if uncertainty.solution.problem.equations.noisy:
        phrases["scale"] = "noise of another size than stated"
    parts = [phrases[part] for part in uncertainty.allows_for]
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"The error bars allow for {listed}, and are {span} times the inverse Hessian's."


def widening_warnings(uncertainty: Uncertainty) -> Iterator[Caveat]:
    if not isinstance(uncertainty, Allowing):
        return
    factors = _factors(uncertainty)
    if names := uncertainty.solution.named(factors > NOTABLE_FACTOR):
        dof = uncertainty.intervals.factors.dof[factors > NOTABLE_FACTOR]
        is_sure = bool((dof >= _FEWEST_STRETCHES).all())
        message = (
            f"The error bars of {in_words(names)} were widened by up to {np.nanmax(factors):,.1f} "
            "times, as the residuals are not what the study's noise would leave. "
            f"{'They can be quoted. ' * is_sure}A model of what the residuals show may give "
            "sharper estimates."
        )
        yield Caveat("widened", names, message)


def _factors(uncertainty: Allowing) -> Floats:
    """A sigma is seldom what is quoted, so it counts only if there is nothing else."""
    table = uncertainty.solution.problem.estimates
    shown = table.reported & (uncertainty.factors > 0)
    quoted = shown & ~uncertainty.intervals.freedom.grouping.sets_noise
    on_bound = np.where(uncertainty.solution.at_bound & ~shown.any(), uncertainty.typical, np.nan)
    return np.where(quoted if quoted.any() else shown, uncertainty.factors, on_bound)


def patterned_shares(uncertainty: Uncertainty) -> dict[int, float]:
    """For each output with serial correlation, the share of its residuals that that foretells."""
    if not isinstance(uncertainty, Allowing) or uncertainty.solution.problem.study.model.random:
        return {}
    outputs = uncertainty.solution.problem.samples.output
    return {
        int(outputs[sample]): 1 - float(np.mean(shape.filter.moving[0] ** 2))
        for sample, shape in uncertainty.spread.shapes.items()
        if shape.is_serial and not isinstance(shape.colour, Replicates)
    }


def unexplained_share(problem: Problem, z: Floats, output: int, residuals: Floats) -> float:
    """One less R², with the samples weighed as the fit weighs them."""
    own = (problem.samples.output == output) & np.isfinite(residuals)
    value, sigma = (part[own] for part in problem.expected(z))
    likelihood = likelihood_of(problem.equations.outputs[output])
    with np.errstate(all="ignore"):
        units = likelihood.unit(value, sigma) if likelihood.counts else sigma
        value = np.log(value) if likelihood.logarithmic else value
        signal = np.nansum(((value - np.average(value, weights=units**-2.0)) / units) ** 2)
    return float(residuals[own] @ residuals[own] / (signal + residuals[own] @ residuals[own]))


def _is_short_curve(runs: list[Floats]) -> bool:
    """Too few samples to fit a colour to still show a curve, by their small second differences."""
    bends = np.concatenate([[], *(np.diff(run, 2) for run in runs)])
    if len(bends) < _FEWEST_BENDS or max(map(len, runs)) > _SHORT:
        return False
    if len(runs) >= FEWEST_SETS:
        runs = [run - run.mean() for run in runs]  # So many offsets are a noise, and no curve.
    return bool(np.mean(bends**2) / 6 < _ROUGHEST * np.mean(np.concatenate(runs) ** 2))


def curve_warnings(uncertainty: Uncertainty, residuals: Floats) -> Iterator[Caveat]:
    solution, found = uncertainty.solution, {}
    problem = solution.problem
    shapes = uncertainty.spread.shapes if isinstance(uncertainty, Allowing) else {}
    walking = {problem.samples.output[k] for k, x in shapes.items() if isinstance(x.colour, Walk)}
    for output, patterned in patterned_shares(uncertainty).items():
        share = patterned * unexplained_share(problem, solution.z, output, residuals)
        dof = np.nanmedian(uncertainty.intervals.factors.dof)
        is_slow = (dof < _FEWEST_STRETCHES or output in walking) and patterned > 0.5
        runs = [residuals[own] for own in series_of(problem, output)]
        is_slow &= autocorrelation(runs, 1)[0] * sum(map(len, runs)) ** 0.5 > _BEYOND_CHANCE
        if (is_slow and share > GROSS_SHARE) or (patterned > _SMOOTH and share > _MUCH):
            found[list(problem.study.model.outputs)[output]] = share
    is_alike = not (problem.study.model.random or "between_experiments" in uncertainty.allows_for)
    for output, name in enumerate(problem.study.model.outputs if is_alike else ()):
        if _is_short_curve([residuals[own] for own in series_of(problem, output)]):
            share = unexplained_share(problem, solution.z, output, residuals)
            found |= {name: share} if share > GROSS_SHARE else {}
    if found:
        message = (
            f"The residuals of {in_words(list(found))} follow a slow curve, which holds "
            f"{max(found.values()):.0%} of the data's variance. The model is missing something, "
            "such as a state, and no error bar allows for the bias that this leaves."
        )
        yield Caveat("coloured_residuals", list(found), message)
