"""Take an optimum of the search to the study's own scheme, and to a mesh that is fine enough."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from kktcov.arrays import Floats
from kktcov.errors import Caveat, ConvergenceError, CovarianceError
from kktcov.newton.collocated import CollocatedSolution
from kktcov.newton.condensed import CondensedSolution, strict_cost
from kktcov.newton.flat import FlatSolution, with_anchors
from kktcov.newton.inverse import flat_error
from kktcov.newton.local import solve
from kktcov.newton.solution import Solution
from kktcov.newton.work import Work
from kktcov.problem import Collocated, Problem
from kktcov.search.driver import Search
from kktcov.search.ending import DISTORTED_COST, SAME_COST, Ending
from kktcov.search.guess.paths import simulated_guess
from kktcov.search.guess.relaxation import relax
from kktcov.search.quality import Quality
from kktcov.search.refine.condensed import settle_condensed
from kktcov.search.refine.meshes import cut, stable_parts
from kktcov.search.refine.settle import MeshFit, node_limit, settle_mesh
from kktcov.search.shooting import suits_mesh
from kktcov.search.vanishing import NoNoise
from kktcov.study.schemes import RADAU, SHOOTING

# A refit starts near its optimum: one that takes more sparse factorisations has lost its way.
_FACTORISATIONS, _HASTY_ITERATIONS = 40, 40


@dataclass(frozen=True)
class Finished:
    """What became of an `ending`. `error` is the mesh's effect, in standard deviations."""

    ending: Ending
    solution: Solution
    warnings: list[Caveat]
    refined: bool
    error: float


def finish(search: Search, ending: Ending, wanted: Problem) -> Finished:
    """`wanted` is the study on the mesh that it gives, or on the first one.

    A collocated study is handed to shooting where its optimum is flat, or collocation fails there.
    """
    if not isinstance(wanted, Collocated):
        result = _by_shooting(search, ending)
        _check_descent(search, result.solution)
        return result
    may_hand_over = search.scene.may_shoot and suits_mesh(wanted.study)
    if may_hand_over and ending.flat and not ending.collocated:
        return _by_shooting(search, ending)
    allow_flat = search.options.allow_flat
    try:
        collocated = _by_collocation(search, ending, wanted, allow_flat and not may_hand_over)
    except (ConvergenceError, CovarianceError) as error:
        if isinstance(error, NoNoise) or not may_hand_over:
            raise
        if finished := _handed_over(search, ending):
            return finished
        if isinstance(error, CovarianceError) and allow_flat:
            return _by_collocation(search, ending, wanted, allow_flat)
        raise
    if allow_flat and may_hand_over and (bound := collocated.solution.at_bound).any():
        # A bound hides a flat direction that ends on it.
        with contextlib.suppress(ConvergenceError, CovarianceError):
            if (shot := _handed_over(search, ending)) and shot.solution.flat[bound].any():
                return shot
    return collocated


def _check_descent(search: Search, solution: Solution) -> None:
    """Refuse an optimum that is worse than the guesses, whichever start or mesh led to it."""
    problem, guesses = search.scene.condensed, search.scene.guesses
    if solution.cost < problem.evaluate(guesses)[0] + SAME_COST:
        return
    loss = strict_cost(problem, solution.z) - strict_cost(problem, guesses)
    if loss > SAME_COST:
        failures = f" Other starts ended with: {'; '.join(search.failures)}." * bool(
            search.failures
        )
        raise ConvergenceError(
            f"the best optimum found is {loss:.3g} below the guesses in log-likelihood.{failures} "
            "Try more --starts, or look for a jump or a singularity in the model."
        )


def _handed_over(search: Search, ending: Ending) -> Finished | None:
    """Shooting cannot follow an unstable path, and then leaves a good optimum for a poor one."""
    try:
        solution = _shoot(search, ending)
    except NoNoise:
        raise
    except ConvergenceError:
        return None
    if ending.quality < Quality.SIGNAL and solution.cost > ending.cost + DISTORTED_COST:
        return None
    return replace(_by_shooting(search, replace(ending, solution=solution)), ending=ending)


def _by_collocation(
    search: Search, ending: Ending, wanted: Collocated, allow_flat: bool
) -> Finished:
    first = collocate(search, ending, wanted)
    held = with_anchors(first) if allow_flat else first
    settled = settle_mesh(watched(held), lambda *point: watched(_refit(search, *point)))
    solution = settled.fit.result
    if held is not first:
        solution = FlatSolution.of(solution, first.problem.lower, first.problem.upper)
    _ = solution.warnings  # Raises if the curvature is only an effect of stopping short.
    return Finished(ending, solution, settled.warnings, settled.refined, settled.error)


def _by_shooting(search: Search, ending: Ending) -> Finished:
    solution = _shoot(search, ending).allowing_flat()
    if not solution.minimum.converged:
        message = (
            "The log-likelihood was still rising when the iterations ran out, so this is the best "
            "point reached and not an optimum. Its error bars do not hold. Fit again from these "
            "estimates, or give bounds or a prior to what the data leave free."
        )
        return Finished(ending, solution, [Caveat("not_converged", [], message)], False, np.nan)
    solution, warnings, refined, error = settle_condensed(solution)
    search.scene.floors.check(solution.problem, solution.z)
    if search.options.allow_flat:
        solution = solution.without_idle_bounds()
    elif solution.flat.any():
        raise flat_error([solution.problem.names[i] for i in np.flatnonzero(solution.flat)])
    return Finished(ending, solution, warnings, refined, error)


def _shoot(search: Search, ending: Ending) -> CondensedSolution:
    scene, solution = search.scene, ending.solution
    if not isinstance(solution, CondensedSolution):
        solution = solve(scene.condensed, ending.estimates)
    if np.array_equal(solution.problem.lower, scene.stated.lower):
        return solution
    scene.floors.check(solution.problem, solution.z)
    return replace(solution, problem=scene.with_stated_bounds(solution.problem))


def collocate(search: Search, ending: Ending, wanted: Collocated) -> CollocatedSolution:
    """The optimum with the scheme and bounds of `wanted`, and its mesh if the study gave it."""
    searched, z = search.scene.with_stated_bounds(search.scene.collocated), ending.z
    is_open = wanted.study.mesh.step is None
    if not ending.collocated:
        meshes = map(np.union1d, searched.meshes, _shoot(search, ending).problem.meshes)
        searched = searched.on_meshes(list(meshes), RADAU)
        z = simulated_guess(searched, ending.estimates)
    elif search.scene.stated is wanted or (searched.scheme is wanted.scheme and is_open):
        solution = solve(searched, z, "newton", multipliers=ending.multipliers)
        return replace(solution, solver=ending.solver, iterations=ending.iterations)
    if is_open:
        wanted = wanted.on_meshes(_stable_meshes(searched, z, wanted))
    return _refit(search, wanted, wanted.transfer(searched, z))


def watched(solution: CollocatedSolution) -> MeshFit[CollocatedSolution]:
    std = np.sqrt(solution.estimate_variances())
    bands = [np.sqrt(variances) for variances in solution.state_variances()]
    return MeshFit(solution, solution.problem, solution.z, std, bands)


def _stable_meshes(searched: Collocated, z: Floats, wanted: Collocated) -> list[Floats]:
    if wanted.scheme is not SHOOTING:
        return searched.meshes
    parts, limit = stable_parts(searched, z), node_limit(wanted)
    if 2 * parts.sum() > limit:
        raise ConvergenceError(
            f"the model is too stiff for the shooting scheme, which would need {parts.sum():.2g} "
            f"steps to be stable, and twice that to be checked; the limit is {limit:,}. "
            "Use `scheme: radau`."
        )
    return cut(searched.meshes, parts)


def _refit(search: Search, problem: Collocated, start: Floats) -> CollocatedSolution:
    # Where shooting can take over, that is quicker than to wait for IPOPT or for a long crawl.
    hasty = search.scene.may_shoot and suits_mesh(problem.study)
    solver, iterations = ("newton", _HASTY_ITERATIONS) if hasty else (search.solver, None)
    try:
        solution = solve(
            problem, start, solver, max_iterations=iterations, work=Work(_FACTORISATIONS)
        )
    except ConvergenceError:
        # A finer mesh may leave exact data no residual at all, which only the floors can show.
        solution = _by_relaxing(search.scene.floors.under(problem), start)
        solution = replace(solution, problem=problem)
    search.scene.floors.check(problem, solution.z)
    return solution


def _by_relaxing(problem: Collocated, start: Floats) -> CollocatedSolution:
    with contextlib.suppress(ConvergenceError):
        solution = solve(problem, relax(problem, start), "newton", work=Work(_FACTORISATIONS))
        # One that fits worse than the last mesh's path has strayed to another optimum.
        if solution.cost < problem.evaluate(start)[0] + DISTORTED_COST:
            return solution
    raise ConvergenceError(
        "the best optimum did not converge again on another mesh. Check the model against a plot "
        "of the data, look for a jump or a singularity, and give bounds or a prior to what the "
        "data may leave free."
    )
