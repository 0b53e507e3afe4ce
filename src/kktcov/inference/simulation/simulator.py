"""Realisations of a study: a true path for each experiment, and noisy measurements of it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Bools, Floats, Ints
from kktcov.engines import Problem, transcribe
from kktcov.errors import ConvergenceError, InputError
from kktcov.inference.errorbars.whiteness import series_of
from kktcov.study import MeshOptions, likelihood_of

# This is the tolerance of an ODE's steps. The path's own error is about a hundredth of it.
_PRECISE = 1e-8
# A count's mean may lie this far beyond its limits, by rounding or at the wall that holds it there.
_OVERSHOOT = 1e-3


@dataclass(frozen=True)
class Realisation:
    """`problem` has the measurements, and `exact` is the true z of the simulator's `precise` one.

    `z` is a start for a fit: the true estimates, with the true path or the scheme's own next to it.
    """

    z: Floats
    problem: Problem
    exact: Floats


@dataclass(frozen=True)
class _Truth:
    z: Floats
    values: Floats
    sigmas: Floats
    exact: Floats
    possible: Bools


class Simulator:
    """Repeats a problem's experiments, on their own sample times and inputs, at `truth`.

    `truth` has a value for each of `problem.names`. Samples missing from the problem stay missing,
    and the values of the others are not used. An ODE is run on a far finer mesh than the
    problem's, and an SDE in steps of at most `step`, so a Monte Carlo study shows the mesh's error.

    Measurements are censored as the problem's are. One that cannot exist is an error if `strict`,
    and otherwise NaN. Random effects are drawn anew for each realisation, unless `kept`.
    """

    def __init__(
        self,
        problem: Problem,
        truth: Mapping[str, float],
        *,
        step: float | None = None,
        strict: bool = True,
        kept: Collection[str] = (),
    ) -> None:
        if set(truth) != set(problem.names):
            raise InputError(
                f"true values are needed for {', '.join(problem.names)}, "
                f"but were given for {', '.join(truth)}"
            )
        if step is not None and not step > 0:
            raise InputError(f"the simulation's step must be positive, not {step}")
        self.problem, self._step = problem, step
        self.truth = np.array([truth[name] for name in problem.names], dtype=float)
        model = problem.study.model
        self._outputs = [
            (output, np.flatnonzero(problem.samples.output == position))
            for position, output in enumerate(model.outputs.values())
        ]
        self._limits, self._strict = limits_of(problem), strict
        self._censors = bool(np.isfinite(self._limits).any())
        self._random = np.flatnonzero(
            ~problem.estimates.reported & ~np.isin(problem.names, [*kept])
        )
        self.precise = self.precise_problem()
        # Without process noise or random effects, all realisations share their path.
        self._shared = None
        if not (problem.equations.noisy or len(self._random)):
            self._shared = self._draw_truth(np.random.default_rng(0))

    def realise(self, seed: int, index: int) -> Realisation:
        """Realisation `index` of `seed`, whatever was simulated before.

        Raises ConvergenceError if its path diverges or its measurements do not exist.
        """
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
        truth = self._shared or self._draw_truth(rng)
        measured, side = self.measure(rng, truth.values, truth.sigmas), None
        if not self._strict:
            measured[~truth.possible] = np.nan
        if self._censors:
            measured, side = self._limits.applied(measured)
        problem = self.problem.with_samples(measured, side)
        return Realisation(truth.z, problem, truth.exact)

    def measure(self, rng: np.random.Generator, values: Floats, sigmas: Floats) -> Floats:
        """Add each output's noise to the samples' true values. Override it to try other noise."""
        measured = np.empty_like(values)
        for output, samples in self._outputs:
            measured[samples] = likelihood_of(output).draw(rng, values[samples], sigmas[samples])
        return measured

    def precise_problem(self) -> Problem:
        """The problem whose simulation gives the truth. It has all the nodes of the one to fit."""
        problem, study = self.problem, self.problem.study
        if not (study.model.diffusion or study.model.discrete):
            problem = transcribe(
                replace(study, mesh=MeshOptions()), fitting=False, meshes=problem.meshes
            )
        return problem.adapted(self.truth, _PRECISE)

    def true_z(self, estimates: Floats, rng: np.random.Generator) -> Floats:
        return self.precise.simulate(estimates, rng, self._step)

    def _draw_truth(self, rng: np.random.Generator) -> _Truth:
        estimates = self.truth.copy()
        estimates[self._random] = rng.standard_normal(len(self._random))
        z = self.true_z(estimates, rng)
        start = z if self.problem.equations.noisy else self.problem.beside(self.precise, z)
        z.flags.writeable = start.flags.writeable = False
        return self._measurable(start, z)

    def _measurable(self, start: Floats, z: Floats) -> _Truth:
        problem = self.precise
        values, sigmas = map(np.array, problem.expected(z))
        possible = np.isfinite(values) & np.isfinite(sigmas)
        for name, (output, own) in zip(problem.study.model.outputs, self._outputs, strict=True):
            likelihood, value, sigma = likelihood_of(output), values[own], sigmas[own]
            least, most = likelihood.limits
            if likelihood.counts:
                inside = (value >= least - _OVERSHOOT) & (value <= most + _OVERSHOOT)
            else:
                inside = (value > least) | (self._limits.lower[own] > least)
            possible[own] &= inside & ((sigma > 0) | ((sigma == 0) & (not likelihood.size_power)))
            if self._strict and not possible[own].all():
                raise ConvergenceError(
                    f"on the simulated path, the value or sigma of {name} "
                    f"is not possible with {output.noise} noise"
                )
        values[~possible] = sigmas[~possible] = 1.0
        return _Truth(start, values, sigmas, z, possible)


class Limits(NamedTuple):
    """Each sample's limits of detection, which are infinite where it has none."""

    lower: Floats
    upper: Floats

    def applied(self, measured: Floats) -> tuple[Floats, Ints]:
        """The measurements as they would be recorded, and their sides."""
        side = (measured > self.upper).astype(np.int64) - (measured < self.lower)
        return measured.clip(self.lower, self.upper), side


def limits_of(problem: Problem) -> Limits:
    """A censored sample shows its own. Any other takes the commonest of its experiment, or else of
    the study, or else the output's `limit`; unless it was itself measured beyond that.
    """
    samples, study = problem.samples, problem.study
    ends = {side: np.full(len(samples), side * np.inf) for side in (-1, 1)}
    for position, name in enumerate(study.model.outputs):
        own = np.flatnonzero(samples.output == position)
        stated = study.columns.outputs[name].limits if name in study.columns.outputs else ()
        if len(stated) == 1:
            above = ((samples.side[own] > 0) & (samples.value[own] == stated[0])).any()
            stated = (-np.inf, *stated) if above else (*stated, np.inf)
        for (side, limits), given in zip(ends.items(), stated or (-np.inf, np.inf), strict=True):
            shown = own[samples.side[own] == side]
            limits[own] = _commonest(samples.value[shown]) if len(shown) else given
            for part in series_of(problem, position) if len(shown) else ():
                if len(cells := part[samples.side[part] == side]):
                    limits[part] = _commonest(samples.value[cells])
            limits[own[side * samples.value[own] > side * limits[own]]] = side * np.inf
            limits[shown] = samples.value[shown]
    return Limits(ends[-1], ends[1])


def _commonest(values: Floats) -> float:
    different, counts = np.unique(values, return_counts=True)
    return float(different[counts.argmax()])
