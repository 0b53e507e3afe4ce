"""`kktcov.profile`: likelihood-ratio intervals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kktcov.arrays import Z95
from kktcov.commands.arguments import DataSource, FitSource, StudySource
from kktcov.commands.fit import fit
from kktcov.errors import InputError
from kktcov.inference.intervals.curved import thresholds
from kktcov.inference.profile import ProfileCurve, walk
from kktcov.progress import passing_bar
from kktcov.results.profile import Profile


def profile(
    study: StudySource,
    data: DataSource = None,
    *,
    covariance: str | None = None,
    guesses: FitSource | Mapping[str, float] | None = None,
    solver: str = "auto",
    progress: bool = False,
    starts: int | None = None,
    allow_flat: bool = False,
) -> Profile:
    """Fit a study, and find each estimate's 95% likelihood-ratio interval.

    The keywords are those of `fit`. Under `covariance="hessian"` the threshold is χ²'s, and
    otherwise that of the fit's own intervals. An estimate with no std has a profile too.
    """
    fitted = fit(
        study,
        data,
        covariance=covariance,
        guesses=guesses,
        solver=solver,
        starts=starts,
        allow_flat=allow_flat,
        progress=progress,
    )
    solution, problem = fitted.solution, fitted.solution.problem
    variances, intervals, curves = solution.estimate_variances(), fitted.inference.intervals, {}
    reach, roots = thresholds(intervals, variances)
    if is_plain := fitted.inference.covariance_kind == "hessian":
        reach = roots = np.full(len(variances), Z95)
    free = np.flatnonzero((problem.lower < problem.upper) & problem.estimates.reported).tolist()
    if not free:
        raise InputError("the study estimates nothing, so there is no profile to follow")
    with np.errstate(all="ignore"):
        for i in passing_bar(progress, iterable=free, desc="profiles"):
            half_width, std = reach[i] * variances[i] ** 0.5, intervals.variances[i] ** 0.5
            low, high = (walk(solution, i, half_width, roots[i], way, solver) for way in (-1, 1))
            if intervals.exact[i] and not is_plain:
                # The likelihood peaks below the true sigma, which χ²'s interval allows for.
                low, high = (
                    replace(side, limit=end, end="closed") if np.isfinite(end) else side
                    for side, end in zip((low, high), intervals.ends[:, i].tolist(), strict=True)
                )
            curves[problem.names[i]] = ProfileCurve(
                float(solution.z[i]),
                float(std),
                low,
                high,
                half_width / std if std > 0 else Z95,
                roots[i] ** 2,
            )
    return Profile(fitted, curves)
