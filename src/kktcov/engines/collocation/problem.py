"""The whole path as unknowns: a sum of local costs, subject to each interval's defects."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.element import Block
from kktcov.engines.collocation.elements import (
    Sensor,
    choose_scheme,
    interval_element,
    prior_blocks,
    root_block,
    sensors,
    tracers,
)
from kktcov.engines.collocation.interpolation import Term, as_matrix, interpolate, terms
from kktcov.engines.collocation.layout import Segment, VariableNames, lay_out
from kktcov.engines.equations import Equations
from kktcov.engines.estimates import Estimates
from kktcov.engines.implicit_step import solve_intervals
from kktcov.engines.mesh import default_mesh
from kktcov.engines.problem import Problem, Trace, sparse_rows
from kktcov.engines.samples import Samples
from kktcov.study import Study
from kktcov.study.schemes import DISCRETE, Scheme


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Collocated(Problem):
    """The module `layout` says where things lie in z."""

    divergence: bool
    segments: list[Segment]
    root: Block
    priors: list[Block]
    intervals: Block
    sensors: tuple[Sensor, ...]

    @classmethod
    def of(
        cls,
        study: Study,
        scheme: Scheme | str | None = None,
        meshes: Sequence[Floats] | None = None,
        *,
        divergence: bool = True,
    ) -> Self:
        """The study's negative log density, and its dynamics as constraints.

        `meshes` holds each experiment's node times, counted from its start, with all its rows'.
        Without `divergence`, an SDE's cost is the density of its noise rather than of its path.
        """
        equations = Equations.of(study)
        scheme = choose_scheme(study, scheme, equations)
        if meshes is None or scheme is DISCRETE:
            step = None if scheme is DISCRETE else study.mesh.step
            meshes = [default_mesh(experiment, step) for experiment in study.experiments]
        estimates = Estimates.of(study)

        segments, interval_data = lay_out(study, equations, estimates, scheme, meshes)
        interval = interval_element(equations, scheme, divergence and bool(equations.noisy))
        samples = Samples.of(study)
        return cls(
            study=study,
            scheme=scheme,
            divergence=divergence,
            equations=equations,
            estimates=estimates,
            lower=estimates.bounds[0],
            upper=estimates.bounds[1],
            size=int(segments[-1].states[-1, -1]) + 1,
            segments=segments,
            samples=samples,
            root=root_block(study, equations, estimates, segments),
            priors=prior_blocks(estimates.unknowns),
            intervals=Block(
                interval,
                np.vstack([segment.interval_index() for segment in segments]),
                interval.extend(np.vstack(interval_data)),
            ),
            sensors=sensors(equations),
        )

    def on_meshes(
        self, meshes: Sequence[Floats], scheme: Scheme | None = None, divergence: bool | None = None
    ) -> Self:
        divergence = self.divergence if divergence is None else divergence
        problem = self.of(self.study, scheme or self.scheme, meshes, divergence=divergence)
        return replace(problem, samples=self.samples, lower=self.lower, upper=self.upper)

    def with_samples(self, values: ArrayLike, side: Ints | None = None) -> Self:
        problem = super().with_samples(values, side)
        # The sides are among the data that are packed once.
        if side is None or np.array_equal(side, self.samples.side):
            return problem
        if not np.take(self.equations.censored, self.samples.output[side != 0]).all():
            raise ValueError("a sample is censored, but its output has no limit")
        return replace(problem, _shared={})

    def with_rounding(self, rounding: float) -> Self:
        rounded, priors = sensors(self.equations, rounding), prior_blocks(self.unknowns, rounding)
        shared = self._shared.setdefault(("rounding", rounding), {})
        return replace(self, rounding=rounding, sensors=rounded, priors=priors, _shared=shared)

    @property
    def meshes(self) -> list[Floats]:
        return [segment.mesh for segment in self.segments]

    @property
    def n_constraints(self) -> int:
        return self.root.n_constraints + self.intervals.n_constraints

    @functools.cached_property
    def measurements(self) -> list[Block]:
        """There is a block for each output."""
        blocks = []
        for sensor, (chosen, index, data) in zip(self.sensors, self.sample_places, strict=True):
            side = [self.samples.side[chosen]] * sensor.censored
            given = np.column_stack([self.samples.value[chosen], *side, data])
            blocks.append(Block(sensor.element, index, sensor.element.extend(given)))
        return blocks

    @property
    def sample_places(self) -> list[tuple[Ints, Ints, Floats]]:
        """Each output has its positions among the samples, and its sensor's variables and data."""
        return self.shared(_sample_places)

    @property
    def blocks(self) -> list[Block]:
        return [self.root, self.intervals, *self.measurements, *self.priors]

    @property
    def stride(self) -> int:
        """A node lies this far in z from the one before it."""
        return len(self.intervals.element.constraints) + len(self.equations.noisy)

    @property
    def first_nodes(self) -> Ints:
        """Each experiment's first node is a row of indices in z."""
        return self.root.index[:, self.estimates.columns.shape[1] :]

    def initial_states(self, estimates: Floats, experiments: int | slice = slice(None)) -> Floats:
        """Return the initial states at these estimates, with a row for each experiment."""
        own = estimates[self.estimates.columns[experiments]]
        # With the first nodes at zero, the root's constraints are minus the initial states.
        nodes = np.zeros(self.first_nodes[experiments].shape)
        inputs = np.hstack([own, nodes, self.root.data[experiments]])
        return -self.root.element.values(inputs)[..., :-1]

    def evaluate(self, z: Floats) -> tuple[float, Floats]:
        costs, constraints = zip(*(block.values(z) for block in self.blocks), strict=True)
        with np.errstate(invalid="ignore", over="ignore"):
            return float(np.concatenate(costs).sum()), np.concatenate(constraints)

    def log_likelihood(self, z: Floats) -> float:
        return -float(sum(block.values(z)[0].sum() for block in self.measurements))

    def prior_cost(self, z: Floats) -> float:
        return float(sum(block.values(z)[0].sum() for block in self.priors))

    def experiment_costs(self, z: Floats) -> Floats:
        """Return each experiment's cost. With `prior_cost` they add up to the whole."""
        costs = np.zeros(len(self.segments))
        for block in (self.intervals, *self.measurements):
            costs += np.bincount(self.owners(block.index[:, 0]), block.values(z)[0], len(costs))
        return costs

    def owners(self, variables: Ints) -> Ints:
        """Return the experiment in whose path each of these entries of z lies."""
        return np.searchsorted(self.first_nodes[:, 0], variables, "right") - 1

    def derivatives(
        self, z: Floats, multipliers: Floats, fisher: bool = False
    ) -> tuple[Floats, sparse.csr_array, sparse.csr_array]:
        """The cost's gradient, the Jacobian, and the Lagrangian's Hessian or the expected one.

        The matrices' patterns never change, so they may store zeros.
        """
        return self.shared(_Assembly, fisher)(self.blocks, z, multipliers)

    def expected(self, z: Floats) -> tuple[Floats, Floats]:
        readings = np.empty((2, len(self.samples)))
        for _, chosen, _, reading in self.readings(z):
            readings[:, chosen] = reading[:, :2].T
        return readings[0], readings[1]

    def readings(self, z: Floats) -> Iterator[tuple[Sensor, Ints, Ints, Floats]]:
        """Yield each sensor, its positions among the samples, and its variables and readings."""
        for sensor, (chosen, index, data) in zip(self.sensors, self.sample_places, strict=True):
            yield sensor, chosen, index, sensor.reading(np.hstack([z[index], data]))

    def observe(
        self, z: Floats, experiment: int, output: str, at: Literal["rows", "nodes"] = "rows"
    ) -> tuple[Trace, Floats]:
        segment = self.segments[experiment]
        sensor = self.sensors[list(self.study.model.outputs).index(output)]
        if at == "rows":
            return self._read(sensor, z, segment.sensor_index(segment.row_nodes), segment.row_data)
        return self._read(sensor, z, segment.sensor_index(), segment.node_data)

    def _read(self, sensor: Sensor, z: Floats, index: Ints, data: Floats) -> tuple[Trace, Floats]:
        reading = sensor.reading(np.hstack([z[index], data]))
        gradient = sparse_rows(reading[:, 2:], index[:, list(sensor.slopes)], self.size)
        return Trace(data[:, 0], reading[:, 0], gradient), reading[:, 1]

    def path(self, z: Floats, experiment: int) -> dict[str, Trace]:
        segment, model = self.segments[experiment], self.study.model
        ones = np.ones((len(segment.mesh), 1))
        traces = {
            name: Trace(segment.times, z[index], sparse_rows(ones, index[:, None], self.size))
            for name, index in zip(model.states, segment.states.T, strict=True)
        }
        for name, sensor in zip(model.traced, tracers(self.equations), strict=True):
            traces[name] = self._read(sensor, z, segment.sensor_index(), segment.node_data)[0]
        return traces

    def assemble(self, estimates: ArrayLike, paths: Sequence[Floats]) -> Floats:
        """Make z from the states at the nodes, with stages on straight lines and no noise."""
        z = np.zeros(self.size)
        z[: len(self.names)] = estimates
        fractions = np.array(self.scheme.points[1:-1])[:, None]
        for segment, path in zip(self.segments, paths, strict=True):
            z[segment.states] = path
            if self.scheme.stages:
                z[segment.stages] = path[:-1, None] + fractions * np.diff(path, axis=0)[:, None]
        return z

    def interpolation(self, other: Self) -> sparse.csr_array:
        """The linear map from the z of the same study on other meshes to this one's."""
        return as_matrix(self._terms(other), (self.size, other.size))

    def transfer(self, other: Self, z: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return interpolate(self._terms(other), z, self.size)

    def _terms(self, other: Self) -> Iterator[Term]:
        pairs = zip(self.segments, other.segments, strict=True)
        return terms(len(self.names), pairs, self.scheme, other.scheme)

    def propagate(self, z: Floats) -> Floats:
        """Keep the estimates and the noise, and simulate. The path is NaN from where that fails."""
        guess = np.append(z, np.zeros(self.size - len(z)))
        z, intervals = guess.copy(), self.intervals
        z[self.first_nodes] = self.initial_states(guess)
        local = intervals.element.derivatives(fisher=True)
        defects = local.function.handle, local.jacobian, local.function.n_outputs
        n_states, n_solved = len(self.equations.states), len(intervals.element.constraints)
        solve_intervals(defects, intervals.index, intervals.data, n_states, n_solved, guess, z)
        return z

    def variable_names(self) -> Sequence[str]:
        return VariableNames(self.study, self.names, self.segments)

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot go to another process, so it is compiled again there."""
        transcribe = functools.partial(self.of, divergence=self.divergence)
        state = {"samples": self.samples, "lower": self.lower, "upper": self.upper}
        return transcribe, (self.study, self.scheme.name, self.meshes), state


def _sample_places(problem: Collocated) -> list[tuple[Ints, Ints, Floats]]:
    samples, places = problem.samples, []
    for output in range(len(problem.sensors)):
        chosen = np.flatnonzero(samples.output == output)
        ends = np.searchsorted(samples.experiment[chosen], np.arange(1, len(problem.segments)))
        parts = list(zip(problem.segments, np.split(samples.row[chosen], ends), strict=True))
        index = np.vstack([s.sensor_index(s.row_nodes[rows]) for s, rows in parts])
        places.append((chosen, index, np.vstack([s.row_data[rows] for s, rows in parts])))
    return places


class _Pattern:
    """Sums entries that may repeat into a CSR matrix, having sorted them once."""

    def __init__(self, entries: Ints, shape: tuple[int, int]) -> None:
        keys, self._slots = np.unique(entries[0] * shape[1] + entries[1], return_inverse=True)
        self._columns = keys % shape[1]
        self._pointers = np.searchsorted(keys, shape[1] * np.arange(shape[0] + 1))
        self._shape = shape

    def __call__(self, values: Floats) -> sparse.csr_array:
        summed = np.bincount(self._slots, values, len(self._columns)).astype(float, copy=False)
        structure = (self._columns.copy(), self._pointers.copy())
        return sparse.csr_array((summed, *structure), shape=self._shape)


class _Assembly:
    """Sums the blocks' local derivatives into a gradient and two sparse matrices."""

    def __init__(self, problem: Collocated, fisher: bool) -> None:
        blocks, size, self._fisher = problem.blocks, problem.size, fisher
        self._offsets = np.cumsum([0] + [block.n_constraints for block in blocks])
        jacobian, hessian = [], []
        for block, offset in zip(blocks, self._offsets, strict=False):
            local = block.element.derivatives(fisher)
            first_rows = offset + len(block.element.constraints) * np.arange(len(block.index))
            rows = first_rows[:, None] + local.jacobian[:, 0]
            jacobian.append([rows.ravel(), block.index[:, local.jacobian[:, 1]].ravel()])
            hessian.append([block.index[:, side].ravel() for side in local.hessian.T])
        self._jacobian = _Pattern(np.hstack(jacobian), (int(self._offsets[-1]), size))
        lower = np.hstack(hessian)
        self._mirrored = np.flatnonzero(lower[0] != lower[1])
        self._hessian = _Pattern(np.hstack([lower, lower[::-1, self._mirrored]]), (size, size))
        self._variables = np.concatenate([block.index.ravel() for block in blocks])

    def __call__(
        self, blocks: Sequence[Block], z: Floats, multipliers: Floats
    ) -> tuple[Floats, sparse.csr_array, sparse.csr_array]:
        local = [
            block.derivatives(z, multipliers[start:end], self._fisher)
            for block, start, end in zip(blocks, self._offsets, self._offsets[1:], strict=False)
        ]
        gradient, jacobian, hessian = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*local, strict=True)
        )
        return (
            np.bincount(self._variables, gradient, len(z)).astype(float, copy=False),
            self._jacobian(jacobian),
            self._hessian(np.concatenate([hessian, hessian[self._mirrored]])),
        )
