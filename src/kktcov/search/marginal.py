"""Starts and meshes for the marginal estimator."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, settle_mesh, solve_marginal, transcribe
from kktcov.engines.collocation.laplace import PathLaplace
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.laplace.integral import Laplace
from kktcov.engines.laplace.mode import Mode
from kktcov.engines.laplace.outer import MarginalMinimum, minimise_marginal
from kktcov.engines.laplace.scales import FACTOR, scan
from kktcov.engines.shooting.laplace import EffectLaplace
from kktcov.engines.work import watched_by
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.processes import usable_cores
from kktcov.search.doubts import cut_short
from kktcov.search.ending import SAME_COST
from kktcov.search.failure import out_of_time
from kktcov.search.guess.paths import data_guess
from kktcov.search.optimise import Optimum, best_solution, searching, without_empty_rows
from kktcov.search.options import DEFAULT_SEARCH, SearchOptions
from kktcov.search.population import population_starts
from kktcov.search.summary import Level, Summary
from kktcov.search.watch import OutOfTime, Watch
from kktcov.study import Study

# A population's first starts are its best: two pooled fits, and the guesses.
_FAILURES = 3


def optimise_marginal(
    study: Study, solver: str = "auto", options: SearchOptions = DEFAULT_SEARCH
) -> Optimum:
    """`solver` finds the start. The integral itself needs Newton's factorisation."""
    study, allow_flat = without_empty_rows(study), options.allow_flat
    with searching(options) as watch:
        watch.say("the marginal fit")
        laplace = transcribe(study).integral(threads=options.processes or usable_cores())
        found, starts = _optima(laplace, solver, options, watch)
        refit = functools.partial(solve_marginal, allow_flat=allow_flat)
        settled = settle_mesh(found[0].solution(allow_flat), refit)
        solution, warnings, refined, error = vars(settled).values()
    warnings += [cut_short(watch.time_limit, starts)] if watch.expired else []
    levels = _levels(found)
    summary = Summary(starts, (Level(solution.log_likelihood, levels[0].hits), *levels[1:]))
    return Optimum(solution, warnings, refined, error, summary)


def _levels(found: list[MarginalMinimum]) -> list[Level]:
    groups: list[list[MarginalMinimum]] = []
    for minimum in found:
        if not groups or minimum.mode.cost > groups[-1][0].mode.cost + SAME_COST:
            groups.append([])
        groups[-1].append(minimum)
    return [Level(-group[0].mode.cost, len(group)) for group in groups]


def _parameters(problem: Problem, z: Floats) -> Floats:
    count = problem.n_parameters
    return np.clip(z[:count], problem.lower[:count], problem.upper[:count])


def _optima(
    laplace: Laplace, solver: str, options: SearchOptions, watch: Watch
) -> tuple[list[MarginalMinimum], int]:
    """The best first, and the number of starts: until two agree on the best, or all are tried.

    With no diffusion the path is an ODE's, whose optima are many, so one there is never trusted.
    A population's first start is itself the end of a search, and is doubted only where a spread
    is on its bound.
    """
    if isinstance(laplace, EffectLaplace):
        modes, confirmations = population_starts(laplace, options, watch), 0
        most_failures: float = _FAILURES
    else:
        assert isinstance(laplace, PathLaplace)
        modes, confirmations, most_failures = _starts(laplace, solver, options, watch), 1, np.inf
    found: list[MarginalMinimum] = []
    failure = ConvergenceError("no path fits the data at any of the starts tried")
    starts = 0
    with contextlib.suppress(OutOfTime), watched_by(watch):
        for mode in itertools.islice(modes, options.starts):
            starts += 1
            best = f"; best log-likelihood {found[0].mode.log_likelihood:.2f}" if found else ""
            watch.say(f"the marginal fit, start {starts}{best}")
            try:
                found.append(minimise_marginal(laplace, mode))
            except ConvergenceError as error:
                failure = error
                if starts - len(found) >= most_failures and options.starts is None:
                    break
                continue
            found.sort(key=lambda minimum: minimum.mode.cost)
            agreeing = sum(one.mode.cost < found[0].mode.cost + SAME_COST for one in found)
            spreads = found[0].resting & ~laplace.in_sigma[: laplace.count]
            doubts = np.inf if confirmations and found[0].resting.any() else int(spreads.any())
            if agreeing > confirmations + doubts and options.starts is None:
                break
    if not found and watch.expired:
        raise out_of_time(watch.time_limit)
    if not found:
        raise ConvergenceError(
            f"the marginal fit did not converge: {failure}. Try other guesses for the sigmas "
            "and the other scales, or give them priors."
        )
    return found, starts


def _starts(
    laplace: PathLaplace, solver: str, options: SearchOptions, watch: Watch
) -> Iterator[Mode]:
    """They differ in the drift, and in how they share the scatter between noise and diffusion."""
    problem = laplace.problem
    from_data, from_study = data_guess(problem), data_guess(problem, fit_parameters=False)
    sigmas = np.flatnonzero(laplace.in_sigma & (problem.lower >= 0))
    flat: list[CovarianceError] = []

    def scanned(start: Floats) -> Mode | None:
        try:
            return _scan_diffusions(laplace, start)
        except CovarianceError as error:  # A guess of zero can hide an initial state.
            flat.append(error)
            return None

    any_found = False
    for share in (1.0, 1 / 2, 1 / FACTOR**2) if len(sigmas) else (1.0,):
        for guess in (from_study,) if options.starts == 1 else (from_data, from_study):
            start = guess.copy()
            start[sigmas] *= share
            mode, better = scanned(start), None
            if guess is from_data:
                with contextlib.suppress(ConvergenceError):
                    held = _with_scales_held(laplace, mode.z if mode else start)
                    joint = best_solution(held, solver, replace(options, starts=None), watch)
                    better = scanned(problem.transfer(joint.problem, joint.z))
            for found in filter(None, (better, mode)):
                any_found = True
                yield found
    if flat and not any_found:
        raise flat[0]


def _with_scales_held(laplace: PathLaplace, start: Floats) -> Collocated:
    """The joint problem is then bounded, and its many starts can find the rest."""
    problem, scales = laplace.problem, laplace.in_sigma | laplace.in_diffusion
    values = np.clip(start[: len(scales)], problem.lower, problem.upper)
    bounds = [np.where(scales, values, bound) for bound in (problem.lower, problem.upper)]
    return problem.with_bounds(*bounds)


def _scan_diffusions(laplace: Laplace, start: Floats) -> Mode | None:
    """The start, with its diffusions multiplied by whichever power of four is best."""
    problem = laplace.problem
    scaled = laplace.in_diffusion & ~problem.involving(problem.equations.dynamics)
    scaled &= problem.lower < problem.upper

    def at(factor: float) -> Mode:
        values = start[: len(scaled)] * np.where(scaled, factor, 1.0)
        return laplace.at(_parameters(problem, values), start)

    if scaled.any():
        return scan(at)
    with contextlib.suppress(ConvergenceError):
        return at(1.0)
    return None
