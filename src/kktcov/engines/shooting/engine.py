"""Single shooting's side of the engine interface."""

import contextlib
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Inverse
from kktcov.engines.estimates import first_samples, interior
from kktcov.engines.forcing import with_forcing_nodes
from kktcov.engines.local import solve
from kktcov.engines.mesh import default_mesh
from kktcov.engines.posterior.reference import SLICE_ITERATIONS, Reference, Slice
from kktcov.engines.problem import Problem, Slopes
from kktcov.engines.refinement import Halving, Settled
from kktcov.engines.shooting.copies import Copies
from kktcov.engines.shooting.depths import deepened, tightened
from kktcov.engines.shooting.guards import STEEPNESS
from kktcov.engines.shooting.halving import halve
from kktcov.engines.shooting.laplace import EffectLaplace
from kktcov.engines.shooting.position import STUCK
from kktcov.engines.shooting.posterior import condensed_reference
from kktcov.engines.shooting.problem import TOLERANCE, Condensed
from kktcov.engines.shooting.radau import FLOW
from kktcov.engines.shooting.roots import refuse_two_branches
from kktcov.engines.shooting.solution import CondensedSolution, solve_condensed, strict_cost
from kktcov.engines.shooting.starts import ShootingStarts
from kktcov.engines.solution import Fitted, Propagated, Refit, Solution
from kktcov.engines.starts.base import SAME_COST
from kktcov.engines.work import SolveOptions
from kktcov.errors import Caveat, ConvergenceError, InputError
from kktcov.study import Expr, Steady, Study

# A fit's mesh need only serve its measurements. A forecast may go anywhere, and is run just once.
_FORECAST_TOLERANCE, _CAREFUL = 1e-7, 1e-10
_BRIEF = 1e-6  # To slide for this share of the record is only to touch a switch.


class Shooting(Condensed):
    """Shooting adapts its steps as it goes, and runs every action of a timeline."""

    # Each halving gains a factor of 32, and the adaptive mesh is seldom far from enough.
    refinements = 4
    # It serves sloppy models, whose valleys take long.
    iterations_nearby = 200
    takes_ipopt = False

    @classmethod
    def first(cls, study: Study, meshes: list[Floats] | None = None) -> Self:
        """A steady start sets out from zero, or from one if zero is an equilibrium that repels."""
        meshes = meshes or [default_mesh(experiment, None) for experiment in study.experiments]
        problem = cls.of(study, meshes := with_forcing_nodes(study, meshes))
        if not any(_is_from_zero(x) for e in study.experiments for x in e.initial.values()):
            return problem
        guesses = problem.first_guess()
        if problem.evaluate(guesses)[0] < np.inf and problem.is_stable(guesses):
            return problem
        away = Steady(symengine.Integer(1))
        experiments = tuple(
            replace(e, initial={x: away if _is_from_zero(v) else v for x, v in e.initial.items()})
            for e in study.experiments
        )
        return cls.of(replace(study, experiments=experiments), meshes)

    def first_guess(self, keep_guesses: bool = False) -> Floats:
        """An initial state without a guess gets its first sample, or else the samples' size."""
        guesses = self.guesses
        if not np.isnan(guesses).any():
            return guesses
        study = self.samples.written_into(self.study)
        firsts = first_samples(study)
        for experiment, columns in zip(study.experiments, self.estimates.columns, strict=True):
            series = (abs(values[~np.isnan(values)]) for values in experiment.measured.values())
            size = min((values.mean() for values in series if values.any()), default=1.0)
            for index in columns[(columns >= 0) & np.isnan(guesses[columns])]:
                value = size if np.isnan(firsts[index]) else firsts[index]
                guesses[index] = interior(value, self.lower[index], self.upper[index])
        return guesses

    def starts(self, solver: str, has_fallback: bool) -> ShootingStarts:
        return ShootingStarts(self, solver)

    def beside(self, other: Problem, z: Floats) -> Floats:
        return z[: self.size].copy()

    def solve(self, start: Floats, solver: str, options: SolveOptions) -> CondensedSolution:
        """Shooting has one solver, the trust region."""
        if solver == "ipopt":
            raise InputError("IPOPT solves only by collocation, which cannot run this model")
        return solve_condensed(self, start, options)

    def halve(self, fit: Fitted, refit: Refit[Fitted], tolerance: float) -> Halving[Fitted]:
        return halve(self, fit, refit, tolerance)

    def simulate(
        self, estimates: Floats, rng: np.random.Generator | None = None, step: float | None = None
    ) -> Floats:
        self.check(estimates)
        if self.system.kernels.watched.has_branches:
            refuse_two_branches(self.study, [("", self.run(estimates))])
        return estimates

    def check_roots(self, z: Floats) -> None:
        if self.system.kernels.watched.has_branches:
            guessed = replace(self, _shared={}).run(self.first_guess())
            runs = [(" for the estimates", self.run(z)), (" for their guesses", guessed)]
            refuse_two_branches(self.study, runs)

    def slopes(self, points: Floats, meshes: list[Any] | None = None) -> Slopes:
        return self.shared(Copies).slopes(points, meshes)

    def forecast(self, estimates: Floats, inverse: Inverse) -> Settled[Propagated]:
        problem = self if self.study.mesh.step else self.adapted(estimates, _FORECAST_TOLERANCE)
        z, given = problem.simulate(estimates), np.arange(self.size)
        path = Propagated(problem, z, np.eye(self.size), inverse, given)
        return Settled(path, problem.path_warnings(), False, 0.0)

    def integral(self, batch: bool = False, threads: int = 1) -> EffectLaplace:
        return EffectLaplace(self, batch, threads)

    def posterior(self, solution: Solution) -> Reference:
        return condensed_reference(self, solution.z)

    def held_at(self, start: Floats, held: Bools) -> Slice | None:
        with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
            found = solve(self.holding(held, start), start, max_iterations=SLICE_ITERATIONS)
            return Slice(found.z, found.cost, cast(Shooting, found.problem).information(found.z))
        return None

    def sliding(self, z: Floats) -> set[Expr]:
        run, found = self.run(z), set()
        entries = run.tape.entries[: run.length]
        steps = np.where((entries["kind"] == FLOW) & (entries["hidden"] == 0), entries["step"], 0.0)
        locks = self.system.kernels.watched.locks
        for switch, lock in zip(
            self.system.watching.locks.switches, locks[locks >= 0], strict=True
        ):
            is_sliding = run.tape.registers[: run.length, lock + STEEPNESS] != 0
            is_jump = switch.function in self.system.watching.jumps
            if is_jump and steps[is_sliding].sum() > _BRIEF * self.schedule.durations.max():
                found |= switch.function.free_symbols
        return found

    def loss_from(self, estimates: Floats, z: Floats) -> float:
        """A loss is confirmed on far finer meshes, lest it be only their error."""
        free = self.adaptive(z) if self.study.mesh.step is None else self
        loss = self.evaluate(z)[0] - free.evaluate(estimates)[0]
        return strict_cost(free, z) - strict_cost(free, estimates) if loss > SAME_COST else loss

    def adapted(self, estimates: Floats, tolerance: float) -> Self:
        problem = self
        if tolerance < TOLERANCE and STUCK in self.run(estimates).outcome.endings:
            # A loose step may carry a path across an equilibrium, beyond which it blows up.
            careful = replace(self, mesh=self.mesh._replace(tolerance=_CAREFUL), _shared={})
            if not len(careful.run(estimates).failed):
                problem, tolerance = careful, _CAREFUL
        problem.check(estimates)
        problem = problem.adaptive(estimates, tolerance)
        if tolerance >= TOLERANCE:
            return problem
        return tightened(deepened(problem, estimates), estimates)

    def path_warnings(self) -> list[Caveat]:
        for experiment, elapsed in zip(self.study.experiments, self.doubted_from, strict=False):
            if elapsed < np.inf:
                message = (
                    f"The path{experiment.whose} cannot be "
                    f"trusted from time {experiment.start + elapsed:.10g} on. The model magnifies "
                    "even the least error, as in chaos or on leaving an unstable equilibrium."
                )
                return [Caveat("sensitive_path", [], message)]
        return []


def _is_from_zero(initial: object) -> bool:
    """Comparing an expression with None would make SymEngine import SymPy."""
    return isinstance(initial, Steady) and initial.origin is None
