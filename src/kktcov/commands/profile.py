"""`kktcov.profile`: likelihood-ratio intervals."""

import numpy as np

from kktcov.commands.arguments import DataSource, StudySource
from kktcov.commands.fit import fit
from kktcov.errors import InputError
from kktcov.inference.profile import ProfileCurve, walk
from kktcov.progress import passing_bar
from kktcov.results.profile import Profile


def profile(
    study: StudySource,
    data: DataSource = None,
    *,
    solver: str = "auto",
    progress: bool = False,
    starts: int | None = None,
    allow_flat: bool = False,
) -> Profile:
    """Fit a study, and find each estimate's 95% likelihood-ratio interval.

    `starts` and `allow_flat` are those of `fit`. An estimate with no std has a profile too.
    """
    fitted = fit(
        study,
        data,
        covariance="hessian",
        solver=solver,
        starts=starts,
        allow_flat=allow_flat,
        progress=progress,
    )
    solution, problem = fitted.solution, fitted.solution.problem
    stds, curves = np.sqrt(solution.estimate_variances()), {}
    free = np.flatnonzero((problem.lower < problem.upper) & problem.estimates.reported).tolist()
    if not free:
        raise InputError("the study estimates nothing, so there is no profile to follow")
    with np.errstate(all="ignore"):
        for i in passing_bar(progress, iterable=free, desc="profiles"):
            sides = (walk(solution, i, stds[i], direction, solver) for direction in (-1, 1))
            curves[problem.names[i]] = ProfileCurve(float(solution.z[i]), float(stds[i]), *sides)
    return Profile(fitted, curves)
