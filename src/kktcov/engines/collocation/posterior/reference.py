"""The posterior of a collocated problem: the path that it centres on, and its factorisation."""

import contextlib
import functools
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.arrow import CovarianceBlocks, diagonal_of
from kktcov.arrow.blocks import precision_of
from kktcov.compiler import Compiled
from kktcov.engines.collocation.elements import tracers
from kktcov.engines.collocation.newton import packing
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.posterior import functions
from kktcov.engines.collocation.posterior.coordinates import Tables, WhitenedCoordinates
from kktcov.engines.collocation.posterior.density import Target, leapfrog, potential
from kktcov.engines.collocation.posterior.tables import diffusions, hold_path, tabulate
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.local import solve, solve_marginal
from kktcov.engines.mesh import halved
from kktcov.engines.posterior.bounds import Box, off_bounds
from kktcov.engines.posterior.metric import Metric, first_metric
from kktcov.engines.posterior.reference import (
    MOST_PARAMETERS,
    Reference,
    ReportedPath,
    for_sampling,
)
from kktcov.engines.problem import Problem
from kktcov.engines.solution import Solution
from kktcov.errors import ConvergenceError, CovarianceError, InputError
from kktcov.study.limits import MESH_NODES

# An interval's solve ends at a correction of this many standard deviations of the state, and leaves
# about its cube. Feedback removes an SDE's errors, while an ODE's add up.
_SDE_TOLERANCE, _ODE_TOLERANCE = 2e-2, 1e-4
# A ridge is too thin to follow at this fraction of its length, or of the estimate itself.
_THIN, _UNRESOLVED = 1e-4, 1e-10
# The centre stays this many standard deviations away from a bound.
_CLEARANCE = 0.5


class CompiledDensity:
    def __init__(self, target: Target) -> None:
        self.z = target.z
        self.potential = functools.partial(potential, target)
        self.leapfrog = functools.partial(leapfrog, target)


@dataclass(frozen=True)
class CollocatedReference(Reference):
    """`problem` is in the noise's density. A position has the noise after the estimates."""

    problem: Collocated
    coordinates: WhitenedCoordinates

    @property
    def dimension(self) -> int:
        return len(self.box.free) + self.coordinates.spread.size

    def density(self) -> CompiledDensity:
        return CompiledDensity(self.target())

    def target(self) -> Target:
        problem = self.problem
        count, n_solved, _ = self.coordinates.state_gains.shape
        return Target(
            packing.stages(problem),
            problem.shared(functions.functions)[0],
            functions.sizes(problem),
            self.coordinates,
            self.centre.copy(),
            np.empty((count, n_solved, n_solved + 1)),
            np.empty(len(problem.names)),
        )

    def reported_paths(self) -> list[ReportedPath]:
        names = [*self.problem.study.model.states, *self.problem.study.model.traced]
        return [ReportedPath(names, segment.times) for segment in self.problem.segments]

    def path(self, z: Floats) -> Floats:
        states, index, data, readings = self.problem.shared(_nodes)
        if not readings:
            return z[states]
        table = np.hstack([z[index], data])
        return np.column_stack([z[states], *(reading(table)[:, 0] for reading in readings)])

    def mesh_changes(self, draws: Floats) -> Floats:
        """A given step is the user's, and an SDE's draws have no counterpart on another mesh."""
        problem, study = self.problem, self.problem.study
        if study.mesh.step or study.model.discrete or problem.equations.noisy:
            return np.zeros(len(draws))

        def costs(on: Collocated) -> Floats:
            path = on.transfer(problem, self.centre)[draws.shape[1] :]
            return np.array([on.evaluate(on.propagate(np.append(draw, path)))[0] for draw in draws])

        return costs(problem.on_meshes(halved(problem.meshes))) - costs(problem)

    def refined(self) -> "CollocatedReference | None":
        if 2 * len(self.problem.intervals.index) > MESH_NODES:
            return None
        finer = self.problem.on_meshes(halved(self.problem.meshes))
        try:
            start = finer.transfer(self.problem, self.centre)
            return collocated_reference(finer, solve(finer, start))
        except ConvergenceError:
            return None


def _nodes(problem: Collocated) -> tuple[Ints, Ints, Floats, list[Compiled]]:
    """Return all nodes' states in z, a sensor's variables and data, and the traced readings."""
    segments = problem.segments
    return (
        np.vstack([segment.states for segment in segments]),
        np.vstack([segment.sensor_index() for segment in segments]),
        np.vstack([segment.node_data for segment in segments]),
        [sensor.reading for sensor in tracers(problem.equations)],
    )


def collocated_reference(problem: Collocated, solution: Solution) -> CollocatedReference:
    """Raises InputError for a posterior that cannot be sampled."""
    if problem.equations.noisy:
        problem = problem.on_meshes(problem.meshes, divergence=False)
    problem = for_sampling(problem)
    expected = _expected(problem, solution.z)
    _refuse_chaos(solution, expected)
    z, covariance = _find_centre(problem, solution, expected)
    found = hold_path(problem, z)
    z = found.z if found else z
    expected = _expected(problem, z)
    riccati = found.riccati if found else expected

    box, hessians = Box.around(problem, z), [riccati.arrow, expected.arrow]
    if covariance is not None:
        hessians.insert(0, precision_of(covariance.blocks, covariance.columns, covariance.own))
    metric = first_metric(hessians, box)

    factor = riccati.factor
    steps = 1.0 if problem.study.model.discrete else problem.intervals.data[:, 1:2]
    informed = np.clip(1 - steps / factor.pivots, 0, 1 - 1e-15)  # The data's share of a pivot.
    coordinates = WhitenedCoordinates(
        reference=z,
        box=box,
        diffusion=_diffusion(problem, z),
        tables=Tables(np.empty((0, 0), np.int64), np.empty((0,) * 3), np.empty((0,) * 5)),
        noise_gains=factor.noise_gains[:, :, 1:].copy(),
        spread=factor.pivots**-0.5,
        centring=informed / (2 - informed),
        state_gains=factor.state_gains[:, :, 1:].copy(),
        tolerance=_tolerance(riccati, z, box, metric),
    )
    tables = tabulate(problem, coordinates, np.sqrt(metric.covariance.variances))
    return CollocatedReference(problem, z, box, metric, coordinates._replace(tables=tables))


def _expected(problem: Collocated, z: Floats) -> Riccati:
    """The factorisation with the Fisher information, which is never indefinite."""
    riccati = Riccati(problem)
    if not riccati.fits:
        raise InputError(
            "the study is too large to sample: the limit is 150 variables in one mesh interval "
            "(its states, stages, parameters and noise)"
        )
    if not riccati.factorise(z, np.zeros(problem.n_constraints), fisher=True):
        raise CovarianceError("the path has no covariance at the fit, so the sampler has no metric")
    return riccati


def _refuse_chaos(solution: Solution, expected: Riccati) -> None:
    scales = expected.state_scales(solution.z)
    if expected.is_accurate(scales):
        return
    # Growth alone does no harm: a population may grow a billionfold, and its estimates be plain.
    with np.errstate(divide="ignore"):
        widths = np.nan_to_num(abs(diagonal_of(expected.arrow)) ** -0.5)
    lengths = np.zeros(len(widths))
    with contextlib.suppress(CovarianceError):
        lengths = np.sqrt(np.nan_to_num(solution.estimate_variances()))
    thin = (widths < _THIN * lengths) | (widths < _UNRESOLVED * abs(solution.estimates))
    if (thin & ~solution.held).any():
        growth = np.sqrt(np.divide(*expected.factor.stiffness @ scales**2))
        raise InputError(
            "cannot sample this study: the model is chaotic or unstable, and magnifies a change in "
            f"its start about {growth:.0e}-fold over the record. Its posterior "
            "is a curved ridge so thin that rounding error hides it from any sampler. The error "
            "bars of `kktcov fit` still hold. To sample, give the states a `diffusion`, or cut the "
            "record into shorter experiments"
        )


def _diffusion(problem: Collocated, z: Floats) -> Floats:
    """Return each experiment's diffusions as a row, or no rows if none is estimated."""
    count = len(problem.intervals.index)
    if not count or not problem.involving(problem.equations.diffusion).any():
        return np.empty((0, len(problem.equations.noisy)))
    first = np.cumsum([0] + [len(segment.noise) for segment in problem.segments[:-1]])
    values = diffusions(problem, z)[first.clip(max=count - 1)]
    return np.where(values == 0, 1.0, values)


def _tolerance(riccati: Riccati, z: Floats, box: Box, metric: Metric) -> Floats:
    problem, covariance = riccati.problem, metric.covariance
    places, stretch = np.full(len(problem.names) + 1, -1), box.stretch
    places[box.free] = np.arange(len(box.free))
    blocks = np.zeros(riccati.arrow.blocks.shape)
    for block, own in zip(blocks, places[problem.estimates.columns], strict=True):
        free = own[own >= 0]
        scale = np.outer(stretch[free], stretch[free])
        block[np.ix_(own >= 0, own >= 0)] = scale * covariance.among(free)
    first_nodes = riccati.stages.first_interval[:-1] + np.arange(len(problem.segments))
    nodes = riccati.node_covariances(blocks)
    variances = np.delete(nodes.diagonal(axis1=1, axis2=2), first_nodes, axis=0)
    scales = riccati.state_scales(z)
    stds = np.fmin(np.sqrt(abs(variances)), scales / 10)
    return (_SDE_TOLERANCE if problem.equations.noisy else _ODE_TOLERANCE) * stds + 1e-13 * scales


def _find_centre(
    problem: Collocated, solution: Solution, expected: Riccati
) -> tuple[Floats, CovarianceBlocks | None]:
    """Return a z in the bulk of the posterior, and the estimates' covariance if it is known.

    It lies strictly inside the bounds. `expected` is a factorisation at the solution.
    """
    # An SDE's joint mode is biased, by more standard deviations the longer the record.
    affordable = 0 < problem.n_parameters <= MOST_PARAMETERS
    if problem.equations.noisy and affordable and problem.study.estimator != "marginal":
        with contextlib.suppress(ConvergenceError, CovarianceError), np.errstate(all="ignore"):
            solution = solve_marginal(problem, solution.z)
    z, covariance = solution.z.copy(), None
    with contextlib.suppress(CovarianceError):
        covariance = solution.covariance_blocks()
        _clear_of_bounds(problem, z[: len(problem.names)], covariance)

    def cost(z: Floats) -> float:
        found = hold_path(problem, z)
        return found.cost if found else np.inf

    steepness = abs(expected.factor.reduced_gradient) + np.sqrt(abs(diagonal_of(expected.arrow)))
    return off_bounds(problem, z, steepness, cost), covariance


def _clear_of_bounds(problem: Problem, estimates: Floats, covariance: CovarianceBlocks) -> None:
    lower, upper, variances = problem.lower, problem.upper, covariance.variances
    for index in np.flatnonzero((lower < upper) & (variances > 0)).tolist():
        gap = min(_CLEARANCE * np.sqrt(variances[index]), (upper[index] - lower[index]) / 4)
        value = estimates[index]
        if change := np.clip(value, lower[index] + gap, upper[index] - gap) - value:
            # The others follow, so as not to leave a ridge.
            along = np.nan_to_num(covariance.between([index], np.arange(len(estimates)))[0])
            followed = estimates + along * change / variances[index]
            np.copyto(estimates, followed, where=(lower < followed) & (followed < upper))
