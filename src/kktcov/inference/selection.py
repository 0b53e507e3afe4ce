"""Information criteria and likelihood-ratio tests between fits of the same measurements."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from kktcov.errors import Caveat, InputError, names_in
from kktcov.inference.candidates import ComparedFit, plain_name
from kktcov.words import in_words

# Twice the log-likelihood that two meshes or two stopping points may differ by.
_SLACK = 0.05
# These put any fit's log-likelihood in doubt.
_OF_ANY = {"local_optimum", "coarse_mesh", "jump", "approximate_likelihood", "not_identifiable"}
# A poor model's residuals are expected to show it. In the best one's, they undo the criteria.
_OF_THE_BEST = {"coloured_residuals", "input_residuals", "misfit", "unequal_noise"}


@dataclass(frozen=True)
class Rank:
    """`estimates` is their number, and `weight` is Akaike's, from the AICc."""

    name: str
    log_likelihood: float
    estimates: int
    aic: float
    aicc: float
    bic: float
    weight: float


@dataclass(frozen=True)
class RatioTest:
    """`p_chi2` takes the statistic as χ². `p_value` allows for few samples, and for one bound."""

    smaller: str
    larger: str
    statistic: float
    dof: int
    p_value: float
    p_chi2: float
    on_bound: list[str]


def refuse_incomparable(fits: Sequence[ComparedFit]) -> None:
    if len(fits) < 2:
        raise InputError("a comparison needs at least two fits")
    first = fits[0]
    for fit in fits:
        if fit.has_process_noise and fit.estimator == "joint":
            cause = (
                "is a joint fit with process noise, whose cost is no likelihood of the data; "
                "fit it again with `estimator: marginal`"
            )
        elif any(warning.kind == "search_cut_short" for warning in fit.stored.warnings):
            cause = "has not converged: its search was cut short; fit it again with more time"
        elif fit.measurements != first.measurements:
            own, other = fit.measurements.count, first.measurements.count
            how = "the values differ" if own == other else f"{own:,} measurements, not {other:,}"
            cause = f"is a fit of different data than {first.name} ({how})"
        else:
            continue
        raise InputError(f"{fit.name} {cause}", fit.stored.file)


def rank(fits: Sequence[ComparedFit]) -> list[Rank]:
    """The best first. The AICc is infinite without two more measurements than estimates."""
    samples = fits[0].measurements.count
    ranks = []
    for fit in fits:
        count, deviance = len(fit.estimates), -2 * fit.log_likelihood
        aic, spare = deviance + 2 * count, samples - count - 1
        aicc = aic + 2 * count * (count + 1) / spare if spare > 0 else math.inf
        bic = deviance + count * math.log(samples)
        ranks.append(Rank(fit.name, fit.log_likelihood, count, aic, aicc, bic, math.nan))
    ranks.sort(key=lambda rank: (rank.aicc, rank.aic))
    odds = [math.exp((ranks[0].aicc - rank.aicc) / 2) for rank in ranks]
    return [replace(rank, weight=own / sum(odds)) for rank, own in zip(ranks, odds, strict=True)]


def ranking_warnings(fits: Sequence[ComparedFit], ranks: Sequence[Rank]) -> Iterator[Caveat]:
    for fit in fits:
        kinds = _OF_ANY | _OF_THE_BEST if fit.name == ranks[0].name else _OF_ANY
        for warning in fit.stored.warnings:
            if warning.kind in kinds:
                yield replace(warning, message=f"In {fit.name}: {warning.message}")
    (best,) = (fit for fit in fits if fit.name == ranks[0].name)
    if names_in(best.stored.warnings, "widened"):
        message = (
            f"Even in {best.name}, the noise is not as stated. The criteria and the tests assume "
            "that it is, and so overstate the evidence for a larger model."
        )
        yield Caveat("rough_criteria", [best.name], message)
    if names := [rank.name for rank in ranks if math.isinf(rank.aicc)]:
        message = f"The measurements are too few for the AICc of {in_words(names)} to exist."
        yield Caveat("rough_criteria", names, message)
    if names := [fit.name for fit in fits if fit.terms.priors]:
        message = (
            f"Priors keep {in_words(names)} from the likelihood's maximum, and leave the estimates "
            "less free than their number says. The criteria assume neither."
        )
        yield Caveat("rough_criteria", names, message)
    if len({_integrated_out(fit) for fit in fits}) > 1:
        message = (
            "These fits integrate out different initial states, each with a flat prior that counts "
            "as 1. So the differences between their log-likelihoods depend on the states' units. "
            "Give those initial states values or priors."
        )
        yield Caveat("rough_criteria", [fit.name for fit in fits if _integrated_out(fit)], message)


def nested_tests(fits: Sequence[ComparedFit]) -> tuple[list[RatioTest], list[Caveat]]:
    """Each fit against those with the next larger number of estimates."""
    sizes = sorted({len(fit.estimates) for fit in fits})
    if len(sizes) < 2:
        raise InputError("these fits have equally many estimates, so none is nested in another")
    levels = [[fit for fit in fits if len(fit.estimates) == size] for size in sizes]
    pairs = [pair for step in itertools.pairwise(levels) for pair in itertools.product(*step)]
    tests = [_ratio_test(*pair) for pair in pairs]
    found = (_test_warnings(test, *pair) for test, pair in zip(tests, pairs, strict=True))
    return tests, list(itertools.chain(*found))


def _ratio_test(smaller: ComparedFit, larger: ComparedFit) -> RatioTest:
    statistic = 2 * (larger.log_likelihood - smaller.log_likelihood)
    dof, samples = len(larger.estimates) - len(smaller.estimates), larger.measurements.count
    gain = math.nan if statistic < -_SLACK else max(statistic, 0.0)
    # Bartlett's correction for an estimated noise. In a linear model it all but gives the F test.
    spare = samples - len(larger.estimates) + dof / 2
    corrected = gain * max(spare, 0) / samples if larger.terms.noise else gain
    p_value, on_bound = float(chdtrc(dof, corrected)), _on_bound(smaller, larger)
    if len(on_bound) == 1 and on_bound[0][1]:
        # Half of all data sets leave that estimate on its bound, where it adds nothing.
        p_value = (p_value + float(chdtrc(dof - 1, corrected) if dof > 1 else gain <= _SLACK)) / 2
    names = [name for name, _ in on_bound]
    return RatioTest(
        smaller.name, larger.name, statistic, dof, p_value, float(chdtrc(dof, gain)), names
    )


def _on_bound(smaller: ComparedFit, larger: ComparedFit) -> list[tuple[str, bool]]:
    """The added estimates that the smaller model may hold on a bound, and whether it is sure to."""
    ended = names_in(larger.stored.warnings, "at_bound")
    kept, found = set(map(plain_name, smaller.estimates)), []
    for name in larger.estimates:
        plain = plain_name(name)
        bounds, held = larger.terms.bounds.get(plain, []), smaller.terms.constants.get(plain)
        if held is not None and held in bounds:
            found.append((name, True))
        # A term that the smaller model leaves out is most likely one with a factor of zero.
        elif plain not in kept and (name in ended or (held is None and 0 in bounds)):
            found.append((name, False))
    return found


def _test_warnings(test: RatioTest, smaller: ComparedFit, larger: ComparedFit) -> Iterator[Caveat]:
    if np.isnan(test.p_value):
        message = (
            f"{larger.name} has more estimates than {smaller.name} and fits worse, by "
            f"{-test.statistic / 2:.3g} in log-likelihood. Either it does not contain that model, "
            "or its fit is a local optimum: start it from the smaller fit's estimates."
        )
        yield Caveat("not_nested", [smaller.name, larger.name], message)
        return
    known = {*map(plain_name, larger.estimates)}
    if lost := [name for name in smaller.estimates if plain_name(name) not in known]:
        message = (
            f"{larger.name} has no estimate called {in_words(lost)}. Its test holds only if some "
            f"values of its estimates give the model of {smaller.name}."
        )
        yield Caveat("nesting_assumed", lost, message)
    if test.on_bound:
        message = (
            f"{smaller.name} seems to be {larger.name} with {in_words(test.on_bound)} on a bound. "
            "χ² is then the wrong reference, and its p-value is too large. "
        )
        sure = [sure for _, sure in _on_bound(smaller, larger)] == [True]
        message += (
            "The p-value given is from the right mixture of two χ² distributions."
            if sure
            else "The one given errs the same way: for one estimate at its bound, by up to half."
        )
        yield Caveat("test_on_bound", test.on_bound, message)


def _integrated_out(fit: ComparedFit) -> int:
    """How many initial states with a flat prior the marginal likelihood integrates over."""
    flat = {name for name in map(plain_name, fit.estimates) if name not in fit.terms.priors}
    return sum(name.endswith("(0)") for name in flat) if fit.has_process_noise else 0
