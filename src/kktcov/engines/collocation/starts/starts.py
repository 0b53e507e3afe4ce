"""Collocation's starts. Most set out on the data's own path, which suits an unstable model."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.collocation.meshes import first_meshes, half_turns, node_limit, stable_parts
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.collocation.starts.diagnosis import flat_everywhere, undefined_dynamics
from kktcov.engines.collocation.starts.effort import (
    SLOPE_MATCH,
    SPARSE_FACTORISATION,
    iteration_cost,
)
from kktcov.engines.collocation.starts.paths import data_guess, simulated_guess
from kktcov.engines.collocation.starts.relaxation import relax, state_scales
from kktcov.engines.local import ipopt_available, solve
from kktcov.engines.mesh import cut, node_count
from kktcov.engines.solution import JointSolution
from kktcov.engines.starts.base import (
    DISTORTED_COST,
    Start,
    Starts,
    undefined_at_guesses,
    undefined_output,
)
from kktcov.engines.starts.sigmas import match_sigmas, set_sigmas
from kktcov.engines.work import Work
from kktcov.errors import ConvergenceError, KktcovError
from kktcov.study.schemes import RADAU, RUNGE_KUTTA

# A given mesh is too fine to search on if it has this many times the first one's nodes, and more.
_OVERSIZED, _FEW_NODES = 4, 5000
# The limits of a start. Sparse factorisations mostly go on an unstable path that poor guesses
# made, from which few starts recover.
_ITERATIONS, _FACTORISATIONS = 100, 15
# A refit starts near its optimum, so one that takes more than this has lost its way.
_REFIT_ITERATIONS, _REFIT_FACTORISATIONS = 40, 40
# Newton's method undoes exponential growth by only a constant factor at a time, so a path that is
# this many times the largest sample is given up.
_BLOWN_UP = 1e15
# A start's rates may fall this many times by this factor, before they may cross zero.
_FALLS, _FALL = 3, 10.0
# A relaxed path follows some of the noise, so its sigmas are kept above this share of the scatter.
_LEAST_SIGMA = 0.1
_LEAST_AMOUNT = 1e-3  # An amount that must be positive is lifted to this share of its largest.


class CollocationStarts(Starts[Collocated]):
    """`wanted` is the problem on the study's own scheme and mesh, which the starts may not use."""

    is_accurate = False

    def __init__(self, wanted: Collocated, solver: str, has_fallback: bool) -> None:
        self.wanted, self._has_fallback = wanted, has_fallback
        super().__init__(_for_starts(wanted), solver)

    @cached_property
    def guesses(self) -> Floats:
        given = self.stated.guesses
        if not np.isnan(given).any():
            return given
        return np.where(np.isnan(given), self._guessed_on_data[: len(given)], given)

    @property
    def typical(self) -> Floats:
        return self._matched[: len(self.stated.names)]

    @property
    def iteration_cost(self) -> float:
        return iteration_cost(self.problem)

    def misses_guesses(self) -> bool:
        """An oscillation of over half a turn between two nodes passes for one of its aliases."""
        z = self._matched.copy()
        z[: len(self.guesses)] = self.guesses
        return bool(half_turns(self.problem, z).max(initial=0) > 1)

    def simulated(self, estimates: Floats, work: Work) -> Floats:
        work.spend(self.iteration_cost)
        return match_sigmas(self.problem, simulated_guess(self.problem, estimates), self.noise / 2)

    def closest(self, centre: Floats, draws: Iterable[Floats], work: Work) -> Floats:
        points = (self.simulated(draw, work) for draw in draws)
        return min(points, key=lambda z: np.nan_to_num(self.problem.evaluate(z)[0], nan=np.inf))

    def from_guesses(self, work: Work, is_main: bool) -> Iterator[Start]:
        yield Start(self._defined(self._guessed_on_data))
        yield Start(self.simulated(self.guesses, work))

    def from_slopes(self) -> Iterator[Start]:
        yield Start(self._defined(self._matched_with_signs))
        if self._matched_with_signs is not self._matched:
            yield Start(self._defined(self._matched))

    def from_matched_draws(self, draws: Iterable[Floats], work: Work) -> Iterator[Start]:
        """A parameter that enters nonlinearly is so screened with the others at their best."""
        matches = list(map(self._match_keeping_signs, draws))
        work.spend(len(matches) * SLOPE_MATCH * self.iteration_cost)
        yield Start(self._defined(min(matches, key=self._mismatch)))

    def from_relaxation(self, work: Work) -> Iterator[Start]:
        for rough in (self._matched_with_signs, self._guessed_on_data):
            z = set_sigmas(self.problem, self._defined(rough), self.noise**2)
            z = relax(self.problem, z, work)
            yield Start(match_sigmas(self.problem, z, _LEAST_SIGMA * self.noise))

    def by_slower_solvers(self) -> Iterator[Start]:
        if self.solver != "ipopt":
            yield Start(z := self._defined(self._guessed_on_data), unlimited=True)
            if self.solver == "auto" and ipopt_available():
                yield Start(z, solver="ipopt")

    def descend(self, start: Start, work: Work, allowance: float) -> JointSolution:
        problem = self.problem
        largest = abs(problem.samples.value).max(initial=0)
        if 0 < _BLOWN_UP * largest < abs(problem.expected(start.z)[0]).max(initial=0):
            raise ConvergenceError("the simulation blew up")
        solver = start.solver or ("ipopt" if self.solver == "ipopt" else "newton")
        own = Work(math.inf if start.unlimited else _FACTORISATIONS)
        z, multipliers, iterations = start.z, None, _ITERATIONS
        try:
            if solver == "newton" and not start.unlimited:
                z, multipliers = _within_signs(problem, z, own)
            solution = solve(
                problem, z, solver, multipliers=multipliers, max_iterations=iterations, work=own
            )
            iterations = solution.iterations
            return solution
        finally:
            # IPOPT does not count its work, and factorises once in each iteration.
            factorisations = iterations if solver == "ipopt" else own.factorisations
            steps = own.iterations + SPARSE_FACTORISATION * factorisations
            work.operations += steps * self.iteration_cost

    def resume(
        self, z: Floats, multipliers: Floats | None, solver: str, iterations: int
    ) -> JointSolution:
        stated, wanted = self.stated, self.wanted
        if stated is wanted or (stated.scheme is wanted.scheme and not wanted.study.mesh.step):
            solution = cast(CollocatedSolution, solve(stated, z, "newton", multipliers=multipliers))
            return replace(solution, solver=solver, iterations=iterations)
        return self._on_wanted(stated, z)

    def adopt(self, solution: JointSolution) -> JointSolution:
        meshes = list(map(np.union1d, self.stated.meshes, solution.problem.meshes))
        problem = self.stated.on_meshes(meshes, RADAU)
        return self._on_wanted(problem, simulated_guess(problem, solution.estimates))

    def refit(self, problem: Collocated, start: Floats) -> JointSolution:
        # Where the other engine can take over, that is quicker than IPOPT or a long crawl.
        is_brief = self._has_fallback and problem.scheme is RADAU
        solver, limit = ("newton", _REFIT_ITERATIONS) if is_brief else (self.solver, None)
        try:
            work = Work(_REFIT_FACTORISATIONS)
            solution = solve(problem, start, solver, max_iterations=limit, work=work)
        except ConvergenceError:
            # A finer mesh may leave exact data no residual at all, which only the floors can show.
            solution = replace(_by_relaxing(self.with_floors(problem), start), problem=problem)
        self.floors.check(problem, solution.z)
        return solution

    def diagnosis(self) -> KktcovError | None:
        problem, z = self.problem, simulated_guess(self.problem, self.guesses)
        if cause := undefined_dynamics(problem, z) or undefined_output(problem, z):
            return undefined_at_guesses(cause)
        return flat_everywhere(problem, [z, problem.propagate(self._matched)])

    @cached_property
    def _guessed_on_data(self) -> Floats:
        """The data's path, with the study's guesses and the hidden states that they lead to."""
        return data_guess(self.problem, differences=False, fit_parameters=False)

    @cached_property
    def _matched(self) -> Floats:
        """The data's path, with parameters that match its slopes."""
        return data_guess(self.stated)

    @cached_property
    def _matched_with_signs(self) -> Floats:
        given = self.stated.guesses
        flipped = (self.typical * given < 0) & self.stated.is_parameter
        return self._match_keeping_signs(given) if flipped.any() else self._matched

    def _match_keeping_signs(self, estimates: Floats) -> Floats:
        problem = self.problem
        signs = np.where(problem.is_parameter, estimates, 0)
        lower = np.where(signs > 0, problem.lower.clip(min=0), problem.lower)
        upper = np.where(signs < 0, problem.upper.clip(max=0), problem.upper)
        return data_guess(problem.with_bounds(lower, upper), estimates)

    def _mismatch(self, z: Floats) -> float:
        """Measure how far a path that follows the data is from obeying the dynamics."""
        ranges = state_scales(self.problem, z)[self.problem.segments[0].states[0]]
        defects = self.problem.evaluate(z)[1].reshape(-1, len(ranges)) / ranges
        return float(np.nan_to_num(np.sum(defects**2), nan=np.inf))

    def _defined(self, z: Floats) -> Floats:
        """Lift the path's amounts above zero, if the model is undefined on it.

        Noise can take a smoothed amount below zero, where it has no root or logarithm.
        """
        problem = self.problem
        cost, defects = problem.evaluate(z)
        if np.isfinite(cost + defects.sum()):
            return z
        paths = [z[segment.states] for segment in problem.segments]
        stacked = np.vstack(paths)
        floor = np.where(stacked.mean(axis=0) > 0, _LEAST_AMOUNT * stacked.max(axis=0), -np.inf)
        z = problem.assemble(z[: len(problem.names)], [np.maximum(path, floor) for path in paths])
        for segment in problem.segments:
            for state, index in segment.initial.items():
                z[index] = z[segment.states[0, problem.study.model.states.index(state)]]
        return match_sigmas(problem, z, self.noise / 2)

    def _on_wanted(self, problem: Collocated, z: Floats) -> JointSolution:
        wanted = self.wanted
        if wanted.study.mesh.step is None:
            wanted = wanted.on_meshes(_stable_meshes(problem, z, wanted))
        return self.refit(wanted, wanted.transfer(problem, z))


def _for_starts(wanted: Collocated) -> Collocated:
    """Starts are quicker on few nodes, and safer with a scheme that damps what is stiff."""
    study = wanted.study
    if study.model.discrete:
        return wanted
    if study.mesh.step is None:
        return wanted.damped()
    meshes = first_meshes(study)
    if node_count(wanted.meshes) > _OVERSIZED * node_count(meshes) + _FEW_NODES:
        return wanted.on_meshes(meshes, None if wanted.equations.noisy else RADAU)
    return wanted


def _within_signs(problem: Collocated, z: Floats, work: Work) -> tuple[Floats, Floats | None]:
    """Return a point and multipliers to go on from, reached without a rate changing its sign.

    A rate that does makes the model unstable, and few searches come back from there.
    """
    count, rates = len(problem.names), problem.involving(problem.equations.dynamics)
    positive = rates & (z[:count] > 0) & np.isneginf(problem.lower)
    negative = rates & (z[:count] < 0) & np.isposinf(problem.upper)
    for _ in range(_FALLS if (positive | negative).any() else 0):
        limits = z[:count] / _FALL
        bounds = np.where([positive, negative], limits, [problem.lower, problem.upper])
        fenced = problem.with_bounds(*bounds)
        solution = solve(fenced, z, "newton", max_iterations=_ITERATIONS, work=work)
        z = solution.z
        if not (solution.estimates == limits)[positive | negative].any():
            return z, solution.multipliers
    return z, None


def _stable_meshes(searched: Collocated, z: Floats, wanted: Collocated) -> list[Floats]:
    if wanted.scheme is not RUNGE_KUTTA:
        return searched.meshes
    parts, limit = stable_parts(searched, z), node_limit(wanted)
    if 2 * parts.sum() > limit:
        raise ConvergenceError(
            f"the model is too stiff for the shooting scheme, which would need {parts.sum():.2g} "
            f"steps to be stable, and twice that to be checked; the limit is {limit:,}. "
            "Use `scheme: radau`."
        )
    return cut(searched.meshes, parts)


def _by_relaxing(problem: Collocated, start: Floats) -> CollocatedSolution:
    with contextlib.suppress(ConvergenceError):
        work = Work(_REFIT_FACTORISATIONS)
        solution = solve(problem, relax(problem, start), "newton", work=work)
        # One that fits worse than the last mesh's path has strayed to another optimum.
        if solution.cost < problem.evaluate(start)[0] + DISTORTED_COST:
            return cast(CollocatedSolution, solution)
    raise ConvergenceError(
        "the best optimum did not converge again on another mesh. Check the model against a plot "
        "of the data, look for a jump or a singularity, and give bounds or a prior to what the "
        "data may leave free."
    )
