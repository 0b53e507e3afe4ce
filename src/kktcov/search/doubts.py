"""Which of several optima to report, and what to say where that is in doubt."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution
from kktcov.engines.starts.base import SAME_COST
from kktcov.engines.starts.series import residuals
from kktcov.errors import Caveat, KktcovError
from kktcov.search.driver import Search
from kktcov.search.joint import JointSearch, JointStrategy
from kktcov.search.optima import RIVAL_COST, JointOptimum
from kktcov.search.quality import Quality, explains_nothing, is_far_off, judge
from kktcov.study import likelihood_of

# A rival is another answer if an estimate lies this many standard deviations away.
_APART, _MOST_QUOTED = 4, 4
# A phase has moved by whole half turns if it is within this many of its standard deviations, and
# this many half turns, of that.
_TURN_IN_STDS, _TURN = 0.01, 1e-4
_CLEARLY_SIGNED = 2  # standard deviations from zero
# Starts agree on a poor fit if more than this many, and more than all others, ended there.
_AGREEING = 2
# It takes this many starts to tell whether they agree.
_ENOUGH_STARTS = 12
_CHEAP = 1e9  # operations, which last about a second
# So many residuals of one sign, and none of the other, are no chance. Those under this share of the
# largest count as zero.
_ONE_SIDED, _NEGLIGIBLE = 6, 1e-3


def rank(optimum: JointOptimum | Solution, least: float, guesses: Floats) -> tuple[float, ...]:
    """Order by cost. Among the `least`, as when two rates can be swapped, the guesses decide."""
    ratios = optimum.estimates / guesses
    ratios = ratios[np.isfinite(ratios) & (ratios != 0)]
    distance = float(np.sum(np.log(abs(ratios)) ** 2))
    return max(optimum.cost, least + SAME_COST), int(np.sum(ratios < 0)), distance


def doubts(
    strategy: JointStrategy,
    search: JointSearch,
    best: Solution,
    others: Sequence[Solution | JointOptimum],
) -> list[Caveat]:
    """Return the warnings that the search leaves about its `best` optimum."""
    std = np.sqrt(best.estimate_variances())
    found = _rivals(best, std, others, strategy.wanted.guesses) + _poor_fit(
        strategy, search, best, std
    )
    if search.cut_short:
        found.append(cut_short(search.watch.time_limit, search.tried.total()))
    return found


def cut_short(time_limit: float, starts: int) -> Caveat:
    message = (
        f"The time limit of {time_limit:g} s ended the search after {starts} of its starts, so a "
        "better optimum may exist, and a faster machine might have found it."
    )
    return Caveat("search_cut_short", [], message)


def _quality_of(solution: Solution, noise: Floats) -> Quality:
    """A smooth curve through a fast signal takes up some noise, so a stated sigma counts too."""
    problem = solution.problem
    stated = [
        0.0 if output.sigma.free_symbols or likelihood_of(output).counts else float(output.sigma)
        for output in problem.equations.outputs
    ]
    return judge(problem, solution.z, np.maximum(noise, np.take(stated, problem.samples.output)))


def with_cause(error: KktcovError, problem: Problem, optimum: JointOptimum) -> KktcovError:
    """Name the real cause where a fit is flat, or fails, as it saturates short of the data."""
    if optimum.quality is not Quality.SIGNAL:
        return error
    misses, values = residuals(problem, optimum.z), problem.expected(optimum.z)[0]
    for index, name in enumerate(problem.study.model.outputs):
        own = problem.samples.output == index
        signs = np.sign(
            misses[own][abs(misses[own]) > _NEGLIGIBLE * abs(misses[own]).max(initial=0)]
        )
        if len(signs) >= _ONE_SIDED and abs(signs.sum()) == len(signs):
            side, end = ("above", np.max) if signs[0] > 0 else ("below", np.min)
            error.args = (
                f"the model cannot reach the data: in the best fit found, {name} never goes {side} "
                f"{end(values[own]):.4g}, and its measurements go to "
                f"{end(problem.samples.value[own]):.4g}. Look for a missing scale or offset, a "
                f"wrong unit, or a bound that is too tight. At that fit, {error}",
            )
            break
    return error


def _poor_fit(
    strategy: JointStrategy, search: JointSearch, best: Solution, std: Floats
) -> list[Caveat]:
    """Doubt a poor fit, unless the starts agree on it, in which case the model is at fault."""
    first, noise, starts = search.basins[0], strategy.starts.noise, search.tried.total()
    if _starts_agree(search) or first.optimum.quality is not Quality.SIGNAL:
        return []
    if not std.any() or _quality_of(best, noise) is not Quality.SIGNAL:
        return []
    # Unless a lucky start has beaten others, the fit itself must give the reason for doubt.
    lucky = _worse_hits(search) > 0 and first.hits <= _AGREEING
    misses = residuals(best.problem, best.z)
    is_far = is_far_off(misses, noise)
    if not (lucky or is_far or explains_nothing(best.problem, misses)):
        return []
    is_cheap = _ENOUGH_STARTS * search.operations < _CHEAP * starts
    if not lucky and (is_cheap or not is_far) and _more_starts_confirm(search):
        return []
    support = (
        f"only {first.hits} of {starts} starts ended there"
        if starts > 1
        else "no other start was made"
    )
    message = (
        f"This may be only a local optimum. It leaves more than noise unexplained, and {support}. "
        "Compare the fit with the data, and bring the guesses closer, above all those that set a "
        "frequency."
    )
    return [Caveat("local_optimum", [], message)]


def _worse_hits(search: JointSearch) -> int:
    least = search.basins[0].optimum.cost
    return sum(basin.hits for basin in search.basins if basin.optimum.cost > least + SAME_COST)


def _starts_agree(search: JointSearch) -> bool:
    return bool(search.basins) and search.basins[0].hits > max(_AGREEING, _worse_hits(search))


def _more_starts_confirm(search: JointSearch) -> bool:
    """Tell whether a poor fit is the best there is, as when the signal is weak or the noise drifts.

    The residuals of a missed wave may look just the same, and only other starts can tell the two
    apart. They serve this check alone, and do not change the fit.
    """
    if search.tried.total() >= _ENOUGH_STARTS:
        return False
    options, watch = replace(search.options, starts=_ENOUGH_STARTS), search.watch.without_status()
    check = Search(search.strategy, options, watch).run()
    least = search.basins[0].optimum.cost - RIVAL_COST
    return _starts_agree(check) and check.basins[0].optimum.cost > least


def _rivals(
    best: Solution, std: Floats, others: Sequence[Solution | JointOptimum], given: Floats
) -> list[Caveat]:
    names, signs = best.problem.names, np.sign(given)
    for rival in others:
        # A change of sign, or a phase moved by half turns, is a symmetry of the model and not a
        # doubt about the data.
        gaps = np.nan_to_num(abs(abs(rival.estimates) - abs(best.estimates)) / std)
        half_turns = (rival.estimates - best.estimates) / np.pi
        gaps[abs(half_turns - half_turns.round()) < np.minimum(_TURN_IN_STDS * std, _TURN)] = 0
        apart = [i for i in np.argsort(-gaps, kind="stable") if gaps[i] > _APART]
        # Nor does anyone want to hear of a negative rate or volume that would do as well.
        contrary = (signs * rival.estimates < 0) & (signs * best.estimates > _CLEARLY_SIGNED * std)
        if apart and not contrary.any() and rival.cost < best.cost + RIVAL_COST:
            values = ", ".join(
                f"{names[i]} = {rival.estimates[i]:.4g}" for i in apart[:_MOST_QUOTED]
            )
            message = (
                f"Another optimum, with {values}, fits about as well: its log density is lower by "
                f"only {max(rival.cost - best.cost, 0):.2f}. The error bars describe the reported "
                "one alone. Rule one of them out with bounds or a prior."
            )
            return [Caveat("other_optimum", [names[i] for i in apart], message)]
    return []
