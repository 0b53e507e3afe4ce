"""Whether the chains can be trusted."""

import math
from collections.abc import Iterator

import pandas as pd

from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.inference.sampling.chain import MAX_STEPS
from kktcov.words import in_words

# Vehtari et al. (2021) recommend these limits for four chains.
LEAST_ESS, LARGEST_RHAT = 400, 1.01
# A sigma whose 2.5% quantile is below this share of its median has a tail that reaches zero.
_NEAR_ZERO = 1 / 3


def judge(moments: pd.DataFrame, draws: int, divergences: int, cut_short: int) -> Iterator[Caveat]:
    """`moments` are `summarise`'s, of the estimates that are free. The counts are of all chains."""
    if divergences:
        yield Caveat(
            "divergences",
            [],
            f"{divergences:,} of {draws:,} trajectories diverged: the "
            "posterior bends too sharply for the step, or the model has no value, somewhere that "
            "the chains may therefore have missed. Try `--acceptance 0.99`, tighter priors, or "
            "bounds that keep the model defined.",
        )
    rhat, ess = moments["rhat"].fillna(math.inf), moments["ess"].fillna(0)
    if names := list(rhat[rhat > LARGEST_RHAT].sort_values(ascending=False, kind="stable").index):
        yield Caveat(
            "high_rhat",
            names,
            f"The chains disagree about {in_words(names)}: R-hat reaches {rhat.max():.3f}, and "
            f"should be at most {LARGEST_RHAT}. Take more draws; if that does not help, look in "
            "the traces for several modes.",
        )
    if names := list(ess[ess < LEAST_ESS].sort_values(kind="stable").index):
        advice = "Take more draws."
        if cut_short > draws / 2:
            advice = (
                f"Most trajectories were cut short at {MAX_STEPS} steps, which points to a narrow, "
                "curved ridge: add priors, or write the model in combinations that the data fix."
            )
        yield Caveat(
            "low_ess",
            names,
            f"The effective sample size of {in_words(names)} is as low as {ess.min():.0f}, and "
            f"should be at least {LEAST_ESS}. {advice}",
        )


def funnel_warnings(problem: Problem, moments: pd.DataFrame) -> Iterator[Caveat]:
    """Chains that all stay out of a funnel's neck agree with each other, and need not diverge."""
    sigmas = [output.sigma for output in problem.equations.outputs if output.sigma.is_Symbol]
    vanishing = problem.involving(sigmas) & (problem.lower == 0) & bool(problem.equations.noisy)
    own = moments[vanishing[problem.estimates.reported]]
    if names := list(own.index[own["lower95"] < _NEAR_ZERO * own["median"]]):
        yield Caveat(
            "funnel",
            names,
            f"The data allow {in_words(names)} to be near zero. The path then has almost no room, "
            "and the chains go there too seldom, so the lower quantiles may be too high. If the "
            "measurements cannot be that exact, give a lognormal `prior` or a `lower` bound.",
        )
