"""Collocation's side of the engine interface."""

import contextlib
from typing import Any, Self

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.arrow import Inverse
from kktcov.compiler import Compiled
from kktcov.engines.collocation.crossings import beyond_poles, crossings
from kktcov.engines.collocation.elements import choose_scheme, interval_element
from kktcov.engines.collocation.forecast import check_path, forecast, sample_slopes
from kktcov.engines.collocation.halving import halve_given, halve_open
from kktcov.engines.collocation.kalman import filtered
from kktcov.engines.collocation.laplace import PathLaplace
from kktcov.engines.collocation.meshes import first_meshes
from kktcov.engines.collocation.posterior.reference import collocated_reference
from kktcov.engines.collocation.posterior.tables import hold_path
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.collocation.sde import PathSampler
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.engines.collocation.solver import by_ipopt, by_newton
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.engines.collocation.starts.starts import CollocationStarts
from kktcov.engines.equations import Equations, fill_constants
from kktcov.engines.flow import Stepper, Steps
from kktcov.engines.forcing import crowded
from kktcov.engines.local import ipopt_available
from kktcov.engines.posterior.reference import Reference, Slice
from kktcov.engines.problem import OtherNoise, Problem, Slopes
from kktcov.engines.refinement import Halving, Settled
from kktcov.engines.solution import Fitted, Propagated, Refit, Solution
from kktcov.engines.work import SolveOptions
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.study import Study
from kktcov.study.schemes import RADAU, RUNGE_KUTTA

_STRAY = 0.2  # A path strays once it is this share of a state's greatest magnitude away.


class Collocation(Collocated):
    """Collocation follows unstable and noisy paths, and can set out from the data's own."""

    refinements, iterations_nearby, takes_ipopt = 23, 60, True

    @classmethod
    def first(cls, study: Study, meshes: list[Floats] | None = None) -> Self:
        meshes = first_meshes(study) if study.mesh.step is None else None
        return cls.of(study, meshes=meshes, divergence=study.estimator != "marginal")

    def first_guess(self, keep_guesses: bool = False) -> Floats:
        return data_guess(self, fit_parameters=not keep_guesses)

    def starts(self, solver: str, has_fallback: bool) -> CollocationStarts:
        return CollocationStarts(self, solver, has_fallback)

    def beside(self, other: Problem, z: Floats) -> Floats:
        """The scheme's own path is taken, unless it strays from the other, as a chaotic one does.

        In a stiff model, stages on straight lines between the other's nodes are far from feasible.
        """
        paths = []
        for e, segment in enumerate(self.segments):
            traces = map(other.path(z, e).__getitem__, self.study.model.states)
            paths.append(np.column_stack([np.interp(segment.times, *x[:2]) for x in traces]))
        copied = self.assemble(z[: len(self.names)], paths)
        own = self.propagate(copied)
        for path, segment in zip(paths, self.segments, strict=True):
            if not np.all(abs(own[segment.states] - path) <= _STRAY * abs(path).max(axis=0)):
                return copied
        return own

    def solve(self, start: Floats, solver: str, options: SolveOptions) -> CollocatedSolution:
        """A `batch` unrolls the sweeps for this model, and begins on a coarser mesh."""
        if solver != "ipopt":
            try:
                return by_newton(self, start, options)
            except ConvergenceError:
                if solver == "newton" or not ipopt_available():
                    raise
        return by_ipopt(self, start, options)

    def halve(self, fit: Fitted, refit: Refit[Fitted], tolerance: float) -> Halving[Fitted]:
        if not len(self.intervals.index):
            return Halving(fit, 0.0, error=0.0)
        halve = halve_open if self.study.mesh.step is None else halve_given
        return halve(self, fit, refit, tolerance)

    def simulate(
        self, estimates: Floats, rng: np.random.Generator | None = None, step: float | None = None
    ) -> Floats:
        """An SDE bypasses the scheme, so that a Monte Carlo study shows the scheme's error."""
        if rng and self.equations.noisy and not self.study.model.discrete:
            samplers, count = self._path_samplers(estimates, step), len(self.equations.noisy)
            paths = [s.path(rng.standard_normal((s.counts.sum(), count, 2))) for s in samplers]
            z = self.assemble(estimates, paths)
        else:
            z = np.append(estimates, np.zeros(self.size - len(estimates)))
            for segment in self.segments:
                z[segment.noise] = rng.standard_normal(segment.noise.shape) if rng else 0.0
            z = self.propagate(z)
        check_path(self, z)
        return z

    def slopes(self, points: Floats, meshes: list[Any] | None = None) -> Slopes:
        values = np.full((len(points), len(self.samples), 2), np.nan)
        slopes = np.full((*values.shape, points.shape[1]), np.nan)
        for k, point in enumerate(points):
            with contextlib.suppress(ConvergenceError, CovarianceError):
                values[k], slopes[k] = sample_slopes(self, point)
        return Slopes(values, slopes, [])

    def forecast(self, estimates: Floats, inverse: Inverse) -> Settled[Propagated]:
        return forecast(self, estimates, inverse)

    def integral(self, batch: bool = False, threads: int = 1) -> PathLaplace:
        problem: Collocated = self
        if self.divergence:
            bare = self.shared(_without_divergence).with_bounds(self.lower, self.upper)
            problem = bare.with_samples(self.samples.value, self.samples.side)
        return PathLaplace(problem, batch)

    def posterior(self, solution: Solution) -> Reference:
        return collocated_reference(self, solution)

    def held_at(self, start: Floats, held: Bools) -> Slice | None:
        return hold_path(self, start, held)

    def passes_kinks(self, z: Floats) -> bool:
        """A pole, or a smooth feature that is narrower than the first mesh, is as good as one."""
        model = self.study.model
        if model.poles and any(map(len, beyond_poles(self, z))):
            return True
        if model.moving_switches and any(map(len, crossings(self, z, model.moving_switches))):
            return True
        features = [x for x in model.smooth_features if x.function.free_symbols & model.movers]
        if not features:
            return False
        pairs = zip(crossings(self, z, features), first_meshes(self.study), strict=True)
        return any(len(crowded(roots, mesh)) for roots, mesh in pairs)

    def damped(self) -> Self:
        is_safe = self.equations.noisy or self.study.model.discrete or self.scheme is RADAU
        return self if is_safe else self.on_meshes(self.meshes, RADAU)

    def innovations(
        self, z: Floats, residuals: Floats, first: Floats, noise: OtherNoise | None = None
    ) -> tuple[Floats, Floats]:
        return filtered(self, z, residuals, first, noise)

    def _path_samplers(self, estimates: Floats, step: float | None) -> list[PathSampler]:
        """The last ones are kept, as a Monte Carlo study draws many paths at the same estimates."""
        key, samplers = self._shared.get("samplers", (None, []))
        if key != (estimates.tobytes(), step):
            z = self.propagate(estimates)
            samplers = [PathSampler(self, e, z, step) for e in range(len(self.segments))]
            self._shared["samplers"] = (estimates.tobytes(), step), samplers
        return samplers


def _without_divergence(problem: Collocated) -> Collocated:
    return problem.on_meshes(problem.meshes, divergence=False)


_RAMPS = {"linear": 1, "previous": 0, "next": -1}


def collocation_stepper(study: Study) -> Stepper:
    """With a stated step the mesh is the fit's. Otherwise a high order needs the fewest steps."""
    equations, mesh = Equations.of(study), study.mesh
    scheme = choose_scheme(study, mesh.scheme or (None if mesh.step else RADAU), equations)
    element = interval_element(equations, scheme, False)
    step = element.derivatives(fisher=True)
    counts = [fill_constants(cell, study.experiments[0].constants) for cell in study.model.cells]
    cells = Compiled(counts, equations.arguments)
    steps = Steps(
        step=step.function.handle,
        step_data=element.part_function.handle,
        cells=cells.handle,
        n_switches=cells.n_outputs,
        points=np.array((0, 1) if scheme is RUNGE_KUTTA else scheme.points, dtype=float),
        pattern=step.jacobian,
        ramps=np.array([_RAMPS[hold] for hold in study.model.inputs.values()], dtype=float),
        n_states=len(equations.states),
        n_parameters=len(equations.parameters),
        n_noise=len(equations.noisy),
        n_dependent=len(element.constraints),
        n_arguments=step.function.n_inputs,
        n_results=step.function.n_outputs,
        discrete=bool(study.model.discrete),
        longest_step=float(mesh.step or 0),
        tolerance=float(mesh.tolerance),
    )
    return Stepper(steps, (step.function, element.part_function, cells))
