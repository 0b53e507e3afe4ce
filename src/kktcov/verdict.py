"""Every kind of warning, and the one rule that turns a result's warnings into its verdict."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from kktcov.errors import Caveat

Colour: TypeAlias = Literal["green", "amber", "red"]


@dataclass(frozen=True)
class Kind:
    """Red says that the figures may be wrong. Amber qualifies figures that still stand."""

    colour: Literal["amber", "red"]
    cause: str
    advice: str
    allowed_for_by: str | None = None  # the kind of covariance under which it is only amber


KINDS: dict[str, Kind] = {
    # The optimum.
    "at_bound": Kind(
        "amber",
        "An estimate lies on a bound, so it has no standard deviation.",
        "Widen a bound that is not a real limit, or make the estimate a constant.",
    ),
    "near_bound": Kind(
        "amber",
        "An estimate's interval reaches a bound.",
        "`kktcov profile` finds the lopsided interval.",
    ),
    "high_correlation": Kind(
        "amber",
        "The data can barely tell some estimates apart.",
        "Fix one of them, give it a prior, or add an experiment that separates them.",
    ),
    "not_identifiable": Kind(
        "amber",
        "The cost is flat in some direction, and what moves along it has no standard deviation.",
        "Fix one of the named estimates, give it a prior, or measure something that it affects.",
    ),
    "local_optimum": Kind(
        "red",
        "The fit is poor and few starts ended there, so a better one may exist.",
        "Give better guesses, or bounds.",
    ),
    "other_optimum": Kind(
        "amber",
        "A distant optimum fits about as well, or a profile came upon a better one.",
        "Start from there, or give bounds that choose one.",
    ),
    "search_cut_short": Kind(
        "amber",
        "The search ran out of time, so this is only the best optimum so far.",
        "Allow more time, or give better guesses.",
    ),
    "not_converged": Kind(
        "red",
        "The iterations ran out, so this is the best point reached and not an optimum.",
        "Fit again from there, or give bounds or a prior to what the data leave free.",
    ),
    "coarse_mesh": Kind(
        "red",
        "Discretisation moves the results.",
        "Give a shorter `step` under `mesh`, or leave the step out.",
    ),
    "jump": Kind(
        "red",
        "The model jumps at a `step` or `sign` that moves with the estimates.",
        "Smooth the jump, or write it as an event.",
    ),
    # The data and the noise.
    "few_data": Kind(
        "amber",
        "The data are too few for any simple interval of the named estimates to hold.",
        "Take their intervals from `kktcov profile`.",
    ),
    "input_hold": Kind(
        "amber",
        "An input looks switched, and the study does not say how it is held between samples.",
        "State its `hold`: `previous` for a switched input.",
    ),
    "input_residuals": Kind(
        "red",
        "The residuals follow an input, so the model's response to it is wrong.",
        "Check its `hold`, and look for a delay or a missing term.",
    ),
    "coloured_residuals": Kind(
        "red",
        "The residuals are not white, so error bars that assume white noise are wrong.",
        "Add what the model misses. If the noise itself is coloured, take `--covariance coloured`.",
        allowed_for_by="coloured",
    ),
    "unequal_noise": Kind(
        "red",
        "The residuals are much larger in one part of the data than the sigmas allow for.",
        "Let the `sigma` vary, or take `--covariance sandwich`.",
    ),
    "misfit": Kind(
        "red",
        "An output's residuals are over 1.5 times its sigma, with a χ² probability under 10⁻⁴.",
        "Estimate that sigma, or add what the model misses.",
    ),
    "undefined": Kind(
        "amber",
        "A derived quantity has no finite value, or no standard deviation.",
        "Give bounds that keep it defined.",
    ),
    # Process noise.
    "joint_bias": Kind(
        "red",
        "The joint estimate lies over one standard deviation from the marginal one.",
        "Take `estimator: marginal`.",
    ),
    "unmeasured_bias": Kind(
        "amber",
        "The marginal fit failed, so the joint estimate's bias is unknown.",
        "Measure it with `kktcov calibrate`.",
    ),
    "approximate_likelihood": Kind(
        "amber",
        "An approximation biases the estimates named: Laplace's method, or a tracker's "
        "linearisation.",
        "Check it with `kktcov calibrate`, or take `kktcov sample`.",
    ),
    "partly_corrected": Kind(
        "amber",
        "In an SDE, `sandwich` and `coloured` correct the path only through the parameters.",
        "Model the noise, by its `sigma` or by a state for the sensor's error.",
    ),
    # Predictions.
    "poor_prediction": Kind(
        "red",
        "Under 80% of an output's measurements lie in the 95% band, with a chance under 10⁻³.",
        "Look for what differs between these data and the fitted ones.",
    ),
    "wide_band": Kind(
        "amber",
        "A band has outgrown the path of a nonlinear model, as in chaos, and no longer holds 95%.",
        "Predict over a shorter time.",
    ),
    "first_order_band": Kind(
        "amber",
        "Beyond its measurements, a nonlinear SDE's band misses jumps between wells.",
        "Read the band as one around the path without noise.",
    ),
    "study_changed": Kind(
        "amber",
        "The study differs from the one that was fitted.",
        "Check that the difference is meant.",
    ),
    # Profiles.
    "open_interval": Kind(
        "amber",
        "A profile reached a bound, or levelled off, before its 95% limit.",
        "Quote the interval as one-sided.",
    ),
    "unresolved_interval": Kind(
        "amber",
        "A profile could not be followed to its limit, which is unknown.",
        "Give bounds that keep the model defined, or take `kktcov sample`.",
    ),
    # Calibrations.
    "poor_coverage": Kind(
        "red",
        "An interval's coverage is below 92.5% or above 98%, beyond chance.",
        "Try another kind of covariance or estimator, or take `kktcov profile`.",
    ),
    "failed_runs": Kind(
        "amber",
        "Some runs have no fit. They are left out of the figures, which may flatter them.",
        "Read their causes in calibration-runs.csv.",
    ),
    "no_audit": Kind(
        "amber",
        "`--audit` was given for a problem that IPOPT does not solve.",
        "Leave the flag out.",
    ),
    # Posteriors.
    "improper_posterior": Kind(
        "red",
        "The model still fits as an estimate with a flat prior goes to infinity.",
        "Give the named estimates a `prior`, or finite bounds.",
    ),
    "high_rhat": Kind(
        "red",
        "The chains disagree: an R-hat is over 1.01.",
        "Take more draws, and look in the traces for several modes.",
    ),
    "low_ess": Kind(
        "amber",
        "An effective sample size is under 400.",
        "Take more draws. On a curved ridge, add priors.",
    ),
    "divergences": Kind(
        "amber",
        "Some trajectories diverged, so the chains may have missed a part of the posterior.",
        "Take `--acceptance 0.99`, priors, or bounds that keep the model defined.",
    ),
    "funnel": Kind(
        "amber",
        "In an SDE, a sigma may be near zero, where the chains go too seldom.",
        "Give it a lognormal `prior` or a `lower` bound.",
    ),
    # Plans.
    "fragile_plan": Kind(
        "amber",
        "The best plan loses to the given one in over a fifth of the trials with other guesses.",
        "Spread the samples more widely, or improve the guesses with a pilot experiment.",
    ),
    # Comparisons.
    "rough_criteria": Kind(
        "amber",
        "Priors, integrated initial states or too few measurements unsettle the criteria.",
        "Rely only on large differences.",
    ),
    "not_nested": Kind(
        "red",
        "The larger of two nested models fits worse.",
        "Check that it contains the smaller one, and start it from that one's estimates.",
    ),
    "nesting_assumed": Kind(
        "amber",
        "The smaller model has an estimate that the larger one lacks.",
        "Check that the larger model contains the smaller one.",
    ),
    "test_on_bound": Kind(
        "amber",
        "The smaller model puts an estimate on a bound, where χ² is the wrong reference.",
        "Write that estimate as a constant of the smaller study, which gives the right reference.",
    ),
    # Tracking.
    "refused_samples": Kind(
        "red",
        "The tracker could not fit some rows, and went on without their measurements.",
        "Check those rows. If they are outliers, take `student_t` noise.",
    ),
    "data_used_twice": Kind(
        "amber",
        "The tracker starts from a fit to the data that it follows.",
        "Track other data than were fitted.",
    ),
    "approximate_prior": Kind(
        "amber",
        "The tracker takes a prior that is not normal as a normal one.",
        "Give a normal prior, or start from a fit.",
    ),
    # Any constrained estimate.
    "numerical_hessian": Kind(
        "amber",
        "The Hessian was found by differencing, so the error bars have fewer exact digits.",
        "Give a `hessian` callback.",
    ),
}


def colour_of(warning: Caveat, covariance: str = "hessian") -> Colour:
    """A kind that is not registered, as in a fit stored by a later release, is amber."""
    kind = KINDS.get(warning.kind)
    return "amber" if kind is None or kind.allowed_for_by == covariance else kind.colour


def verdict_of(warnings: Iterable[Caveat], covariance: str = "hessian") -> Colour:
    """The gravest colour among the warnings, and green where there are none."""
    colours = {colour_of(warning, covariance) for warning in warnings}
    return "red" if "red" in colours else "amber" if colours else "green"
