"""The one place where an estimator and a kind of covariance are chosen."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from kktcov.arrays import Floats
from kktcov.engines import JointSolution, Problem, Solution, alternative, solve, solve_marginal
from kktcov.engines.local import SOLVERS
from kktcov.errors import ConvergenceError, CovarianceError, InputError
from kktcov.inference.errorbars.innovations import Innovations
from kktcov.inference.errorbars.kinds import COVARIANCES
from kktcov.inference.errorbars.misfit import advice_on_dispersion
from kktcov.inference.errorbars.uncertainty import Uncertainty
from kktcov.inference.hold_choice import with_best_holds
from kktcov.inference.intervals.curved import Profiled, profile_where_curved
from kktcov.inference.intervals.ends import Intervals
from kktcov.inference.joint import JointBias, joint_bias
from kktcov.inference.jumps import advice_on_corners, jump_warnings
from kktcov.inference.population import with_exact_integral
from kktcov.inference.unbounded import refuse_collapsed
from kktcov.search.marginal import optimise_marginal
from kktcov.search.optimise import Optimum, optimise
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.study import Study
from kktcov.study.columns import account_of
from kktcov.study.guesses import with_guesses

_STATED = "With process noise the joint estimator may have no optimum: try `estimator: marginal`."


@dataclass(frozen=True)
class Estimate:
    """An optimum and its uncertainty. Everything else is computed when first asked for."""

    optimum: Optimum
    uncertainty: Uncertainty
    covariance_kind: str
    solver: str = "auto"

    @property
    def solution(self) -> Solution:
        return self.optimum.solution

    @cached_property
    def intervals(self) -> Intervals:
        plain = self.uncertainty.intervals
        if self.profiled.sides:
            ends = self.profiled.ends(plain)
            open_ends = np.isinf(ends[:, list(self.profiled.sides)]).T.ravel()
            plain = plain.with_ends(ends, self.profiled.extremes(self.solution), open_ends)
        return plain.spanning([*self.hold_shifts.values()]) if self.hold_shifts else plain

    @property
    def hold_shifts(self) -> dict[str, Floats]:
        return self.optimum.hold_shifts if self.covariance_kind == "auto" else {}

    @cached_property
    def off_bounds(self) -> Floats:
        return self.profiled.off_bounds(self.solution)

    def band_variances(self, experiment: int, gradients: csr_array) -> Floats:
        """A band lets the estimates come off their bounds."""
        besides = np.sum((gradients @ self.off_bounds) ** 2, axis=1) if self.off_bounds.size else 0
        return self.uncertainty.variances(gradients, experiment) + besides

    @cached_property
    def profiled(self) -> Profiled:
        if self.covariance_kind != "auto":
            return Profiled()
        operations = self.optimum.operations
        return profile_where_curved(self.uncertainty.intervals, self.solver, operations)

    @cached_property
    def residuals(self) -> Floats:
        """One per sample, in sigmas; for an SDE, the one-step innovations."""
        return Innovations(self.solution)(self.solution.z)[0]

    @cached_property
    def joint_bias(self) -> JointBias | None:
        """This takes a marginal fit, so a Monte Carlo run does not ask for it."""
        return joint_bias(self.solution, np.sqrt(self.uncertainty.blocks.variances))


def estimate_study(
    study: Study,
    *,
    covariance: str = "hessian",
    solver: str = "auto",
    search: SearchOptions = DEFAULT_SEARCH,
) -> Estimate:
    """Find a start and a mesh, and estimate."""
    _check(covariance, solver)
    started = time.monotonic()

    def refit(other: Study) -> Optimum:
        left = search.time_limit and search.time_limit - (time.monotonic() - started)
        if left is not None and left <= 0:
            raise ConvergenceError("no time is left")
        return _optimum(other, solver, replace(search, starts=1, time_limit=left))

    study, found = with_best_holds(study, _optimum(study, solver, search), refit)
    first = _assessed(found, covariance, solver)
    if start := first.profiled.better_start(first.solution, search.starts == 1):
        with contextlib.suppress(ConvergenceError, CovarianceError):
            rival = refit(with_guesses(study, start))
            if rival.solution.cost < found.solution.cost:
                rival = replace(found.improved_to(rival), hold_shifts=found.hold_shifts)
                return _assessed(rival, covariance, solver)
    return first


def _assessed(found: Optimum, covariance: str, solver: str) -> Estimate:
    found.solution.problem.check_roots(found.solution.z)
    refuse_collapsed(found.solution.problem, found.solution.z)
    solution = with_exact_integral(found.solution)
    warnings = [*jump_warnings(solution.problem, solution.z), *found.warnings]
    found = replace(found, solution=solution, warnings=warnings)
    first = Estimate(found, COVARIANCES[covariance](solution), covariance, solver)
    if not (isinstance(solution, JointSolution) and first.profiled.meets_flat):
        return first
    # A flat direction ended on a bound, which hid it.
    found = replace(found, solution=solution.allowing_flat())
    return Estimate(found, COVARIANCES[covariance](found.solution), covariance, solver)


def _optimum(study: Study, solver: str, search: SearchOptions) -> Optimum:
    if study.estimator == "marginal":
        return optimise_marginal(study, solver, search)
    try:
        return optimise(study, solver, search)
    except (ConvergenceError, CovarianceError) as error:
        if study.model.diffusion and "marginal" not in str(error):
            error.args = (f"{error} {_STATED}",)
        raise


@contextlib.contextmanager
def explaining_failure(study: Study) -> Iterator[None]:
    """Adds likely causes to the error. With no report, the notes on the data would be lost."""
    try:
        yield
    except (ConvergenceError, CovarianceError) as error:
        dispersion = advice_on_dispersion(study, getattr(error, "names", ()))
        cause = " ".join(filter(None, [str(error), advice_on_corners(study), dispersion]))
        notes = [*account_of(study.readings), *study.notes]
        error.args = ("\n".join([cause, *(f"note: {note}" for note in notes)]),)
        raise


def estimate(
    problem: Problem,
    start: Floats,
    *,
    covariance: str = "hessian",
    solver: str = "auto",
    batch: bool = False,
    polish: bool = True,
    allow_flat: bool = False,
) -> Estimate:
    """Estimate on the problem's own mesh, from one start."""
    _check(covariance, solver)
    solution: Solution
    if problem.study.estimator == "marginal":
        solution = with_exact_integral(solve_marginal(problem, start, batch=batch))
    else:
        solution = _solve_by_either_engine(problem, start, solver, batch, polish)
        solution = solution.allowing_flat() if allow_flat else solution.refusing_flat()
    found = Optimum(solution, [], refined=False, discretisation_error=np.nan)
    return Estimate(found, COVARIANCES[covariance](solution), covariance, solver)


def _solve_by_either_engine(
    problem: Problem, start: Floats, solver: str, batch: bool, polish: bool
) -> JointSolution:
    """What one engine cannot finish is mostly a flat valley, which the other can name."""
    try:
        return solve(problem, start, solver, batch=batch, polish=polish)
    except ConvergenceError:
        if solver != "auto" or (other := alternative(problem)) is None:
            raise
    return solve(other, start[: len(other.names)], batch=batch)


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{option} is {value!r}, but must be one of: {', '.join(choices)}")


def _check(covariance: str, solver: str) -> None:
    check_choice("covariance", covariance, list(COVARIANCES))
    check_choice("solver", solver, SOLVERS)
