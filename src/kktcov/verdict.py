"""Every kind of warning, and the one rule that turns a result's warnings into its verdict."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

from kktcov.errors import Caveat

Colour: TypeAlias = Literal["green", "amber", "red"]

# Red says that the figures may be wrong. Amber qualifies figures that still stand.
# docs/reference/warnings.md gives each kind's cause and what to do, and a test holds it to these.
KINDS: dict[str, Colour] = {
    # The optimum.
    "at_bound": "amber",
    "near_bound": "amber",
    "high_correlation": "amber",
    "not_identifiable": "amber",
    "local_optimum": "red",
    "other_optimum": "amber",
    "search_cut_short": "amber",
    "not_converged": "red",
    "coarse_mesh": "red",
    "jump": "red",
    # The data and the noise.
    "few_data": "amber",
    "not_quadratic": "amber",
    "widened": "amber",
    "input_residuals": "red",
    "coloured_residuals": "red",
    "unequal_noise": "red",
    "misfit": "red",
    "undefined": "amber",
    # Process noise.
    "joint_bias": "red",
    "unmeasured_bias": "amber",
    "approximate_likelihood": "amber",
    "partly_corrected": "amber",
    # Predictions.
    "poor_prediction": "red",
    "sensitive_path": "red",
    "wide_band": "amber",
    "first_order_band": "amber",
    "study_changed": "amber",
    # Profiles.
    "open_interval": "amber",
    "unresolved_interval": "amber",
    # Calibrations.
    "poor_coverage": "red",
    "failed_runs": "amber",
    "no_audit": "amber",
    # Posteriors.
    "improper_posterior": "red",
    "high_rhat": "red",
    "low_ess": "amber",
    "divergences": "amber",
    "funnel": "amber",
    # Plans.
    "fragile_plan": "amber",
    # Comparisons.
    "rough_criteria": "amber",
    "not_nested": "red",
    "nesting_assumed": "amber",
    "test_on_bound": "amber",
    # Tracking.
    "refused_samples": "red",
    "data_used_twice": "amber",
    "approximate_prior": "amber",
    # Any constrained estimate.
    "numerical_hessian": "amber",
}


def colour_of(warning: Caveat) -> Colour:
    """A kind that is not registered, as in a fit stored by another release, is amber."""
    return "amber" if warning.mild else KINDS.get(warning.kind, "amber")


def verdict_of(warnings: Iterable[Caveat]) -> Colour:
    """The gravest colour among the warnings, and green where there are none."""
    colours = set(map(colour_of, warnings))
    return "red" if "red" in colours else "amber" if colours else "green"
