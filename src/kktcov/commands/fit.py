"""`kktcov.fit`: estimate a study's parameters and path."""

from collections.abc import Mapping

from kktcov.commands.arguments import DataSource, FitSource, StudySource, guessed, open_study
from kktcov.compiler.helpers import compiling_beside
from kktcov.inference.estimate import estimate_study, explaining_failure
from kktcov.inference.unbounded import refuse_unbounded
from kktcov.results.fit import Fit
from kktcov.search.options import SearchOptions


def fit(
    study: StudySource,
    data: DataSource = None,
    *,
    covariance: str | None = None,
    guesses: FitSource | Mapping[str, float] | None = None,
    solver: str = "auto",
    starts: int | None = None,
    seed: int = 0,
    processes: int | None = None,
    time_limit: float | None = None,
    allow_flat: bool = False,
    progress: bool = False,
) -> Fit:
    """Estimate a study's parameters and states, with their uncertainty.

    `study` is a study file, or a dict with its keys. `data`, a path or a DataFrame, replaces its
    data file. Raises InputError, ConvergenceError or CovarianceError rather than return a doubtful
    result. `covariance` defaults to the study's own, or else `auto`. `guesses`, an earlier
    fit or a mapping, replaces the guesses of the same names.

    `starts` is the exact number of starts; 1 is a local fit from the guesses. The result depends on
    `seed` and not on `processes`. After `time_limit` seconds the best optimum so far is taken. With
    `allow_flat`, what the data do not determine has no std, and the rest is reported as usual.
    """
    loaded = guessed(open_study(study, data), guesses)
    search = SearchOptions(starts, seed, processes, time_limit, allow_flat, progress)
    covariance = loaded.covariance if covariance is None else covariance
    refuse_unbounded(loaded)
    with explaining_failure(loaded), compiling_beside(processes):
        return Fit(estimate_study(loaded, covariance=covariance, solver=solver, search=search))
