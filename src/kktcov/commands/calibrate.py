"""`kktcov.calibrate`: check the error bars by simulation, with the fit as the truth."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from kktcov.commands.arguments import DataSource, FitSource, StudySource, guessed, open_study
from kktcov.errors import ConvergenceError, CovarianceError, InputError
from kktcov.inference.calibration.monte_carlo import MonteCarlo
from kktcov.inference.checks import fit_warnings
from kktcov.inference.design.plan_file import as_if_run
from kktcov.inference.estimate import Estimate, estimate_study, explaining_failure
from kktcov.inference.simulation.simulator import Simulator
from kktcov.inference.unbounded import refuse_unbounded
from kktcov.results.calibration import Calibration
from kktcov.search.options import SearchOptions, check_count
from kktcov.study import Study

MAX_RUNS = 10_000_000


def calibrate(
    study: StudySource,
    data: DataSource = None,
    *,
    runs: int = 1000,
    seed: int = 0,
    covariance: str | None = None,
    guesses: FitSource | Mapping[str, float] | None = None,
    solver: str = "auto",
    audit: bool = False,
    starts: int | None = None,
    allow_flat: bool = False,
    processes: int | None = None,
    progress: bool = False,
) -> Calibration:
    """Fit the study, take the fit as the truth, and simulate and refit it `runs` times.

    The result depends on `seed`, and not on `processes`, which defaults to all usable cores.
    `audit` has IPOPT check every hundredth fit. Runs that fail are counted in the result;
    ConvergenceError is raised if fewer than two finish. `starts` and `allow_flat` are as in `fit`.
    """
    check_count("runs", runs, 2, MAX_RUNS)
    search = {"starts": starts, "allow_flat": allow_flat, "processes": processes}
    plan = plan_calibration(study, data, seed, covariance, solver, audit, guesses, **search)
    return Calibration(plan.run(range(runs), processes=processes, progress=progress))


def plan_calibration(
    study: StudySource,
    data: DataSource = None,
    seed: int = 0,
    covariance: str | None = None,
    solver: str = "auto",
    audit: bool = False,
    guesses: FitSource | Mapping[str, float] | None = None,
    **of_search: Any,
) -> MonteCarlo:
    """The first half of `calibrate`, for those who run the rest in chunks."""
    check_count("seed", seed, 0)
    search = SearchOptions(**of_search)
    study = guessed(open_study(study, data), guesses)
    covariance = study.covariance if covariance is None else covariance
    # With threads, the truth's last digits would depend on the number of cores.
    with threadpool_limits(1), explaining_failure(study):
        fit, assumed = _fit_or_plan(study, covariance, solver, seed, search)
        problem = fit.solution.problem
        if not problem.names:
            raise InputError("the study estimates nothing, so there is no error bar to calibrate")
        warnings = [] if assumed else fit_warnings(fit)
        truth = assumed or dict(zip(problem.names, fit.solution.estimates, strict=True))
        simulator = Simulator(problem, truth)
    return MonteCarlo(
        simulator,
        seed=seed,
        solver=solver,
        covariance=covariance,
        audit=audit,
        allow_flat=search.allow_flat or study.allow_flat,
        warnings=[
            replace(w, message=f"In the fit taken as the truth: {w.message}") for w in warnings
        ],
    )


def _fit_or_plan(
    study: Study, covariance: str, solver: str, seed: int, search: SearchOptions
) -> tuple[Estimate, dict[str, float] | None]:
    """The truth of a plan.csv is what it assumed. A fit to one noisy run of it finds the mesh."""
    planned = as_if_run(study, seed) if study.design else None
    if planned is None:
        try:
            refuse_unbounded(study)
            return estimate_study(study, covariance=covariance, solver=solver, search=search), None
        except (ConvergenceError, CovarianceError, InputError):
            if (planned := as_if_run(study, seed)) is None:
                raise
    drawn, assumed = planned
    return estimate_study(drawn, covariance=covariance, solver=solver, search=search), assumed
