"""The whole path as unknowns: a sum of local costs, subject to each interval's defects."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.assembly import Assembly
from kktcov.engines.collocation.element import Block
from kktcov.engines.collocation.elements import Sensor, interval_element, sensors, tracers
from kktcov.engines.collocation.interpolation import Term, as_matrix, interpolate, terms
from kktcov.engines.collocation.layout import Segment, VariableNames
from kktcov.engines.collocation.propagation import propagate
from kktcov.engines.collocation.root import prior_blocks, root_block
from kktcov.engines.collocation.transcription import choose_scheme, interval_index, lay_out
from kktcov.engines.equations import Equations
from kktcov.engines.estimates import Estimates
from kktcov.engines.mesh import default_mesh
from kktcov.engines.problem import Problem, Trace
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

        `meshes` holds each experiment's node times, counted from its start and including all its rows'.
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
                np.vstack([interval_index(segment) for segment in segments]),
                interval.extend(np.vstack(interval_data)),
            ),
            sensors=sensors(equations),
        )

    def on_meshes(
        self, meshes: Sequence[Floats], scheme: Scheme | None = None, divergence: bool | None = None
    ) -> Self:
        divergence = self.divergence if divergence is None else divergence
        recipe = (self.study, scheme or self.scheme, meshes, divergence)
        return self._rebuild(*recipe, self.samples, self.lower, self.upper)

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
        """A block per output."""
        blocks = []
        for sensor, (chosen, index, data) in zip(self.sensors, self.sample_places, strict=True):
            side = [self.samples.side[chosen]] * sensor.censored
            given = np.column_stack([self.samples.value[chosen], *side, data])
            blocks.append(Block(sensor.element, index, sensor.element.extend(given)))
        return blocks

    @property
    def sample_places(self) -> list[tuple[Ints, Ints, Floats]]:
        """Per output: its positions among the samples, and its sensor's variables and data."""
        return self.shared(_sample_places)

    @property
    def blocks(self) -> list[Block]:
        return [self.root, self.intervals, *self.measurements, *self.priors]

    @property
    def stride(self) -> int:
        """From one node to the next, in z."""
        return len(self.intervals.element.constraints) + len(self.equations.noisy)

    @property
    def first_nodes(self) -> Ints:
        """Each experiment's, as indices in z."""
        return self.root.index[:, self.estimates.columns.shape[1] :]

    def initial_states(self, estimates: Floats, experiments: int | slice = slice(None)) -> Floats:
        """What the estimates make of them: a row for each experiment, or just the one."""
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
        """Each one's samples and process noise. With `prior_cost` they add up to the cost."""
        starts, costs = self.first_nodes[:, 0], np.zeros(len(self.segments))
        for block in (self.intervals, *self.measurements):
            owners = np.searchsorted(starts, block.index[:, 0], "right") - 1
            costs += np.bincount(owners, block.values(z)[0], len(costs))
        return costs

    def derivatives(
        self, z: Floats, multipliers: Floats, fisher: bool = False
    ) -> tuple[Floats, sparse.csr_array, sparse.csr_array]:
        """The cost's gradient, the Jacobian, and the Lagrangian's Hessian or the expected one.

        The matrices' patterns never change, so they may store zeros.
        """
        return self.shared(_assembly, fisher)(self.blocks, z, multipliers)

    def expected(self, z: Floats) -> tuple[Floats, Floats]:
        readings = np.empty((2, len(self.samples)))
        for sensor, (chosen, index, data) in zip(self.sensors, self.sample_places, strict=True):
            readings[:, chosen] = sensor.reading(np.hstack([z[index], data]))[:, :2].T
        return readings[0], readings[1]

    def observe(
        self, z: Floats, experiment: int, output: str, at: Literal["rows", "nodes"] = "rows"
    ) -> tuple[Trace, Floats]:
        segment = self.segments[experiment]
        sensor = self.sensors[list(self.study.model.outputs).index(output)]
        index = segment.sensor_index(
            segment.row_nodes if at == "rows" else np.arange(len(segment.mesh))
        )
        data = segment.row_data if at == "rows" else segment.node_data
        reading = sensor.reading(np.hstack([z[index], data]))
        gradient = self._sparse_rows(reading[:, 2:], index[:, list(sensor.slopes)])
        return Trace(data[:, 0], reading[:, 0], gradient), reading[:, 1]

    def path(self, z: Floats, experiment: int) -> dict[str, Trace]:
        segment, model = self.segments[experiment], self.study.model
        ones = np.ones((len(segment.mesh), 1))
        traces = {
            name: Trace(segment.times, z[index], self._sparse_rows(ones, index[:, None]))
            for name, index in zip(model.states, segment.states.T, strict=True)
        }
        for name, sensor in zip(model.traced, tracers(self.equations), strict=True):
            index = segment.sensor_index(np.arange(len(segment.mesh)))
            reading = sensor.reading(np.hstack([z[index], segment.node_data]))
            gradient = self._sparse_rows(reading[:, 2:], index[:, list(sensor.slopes)])
            traces[name] = Trace(segment.times, reading[:, 0], gradient)
        return traces

    def assemble(self, estimates: ArrayLike, paths: Sequence[Floats]) -> Floats:
        """z from the states at the nodes. Stages lie on straight lines, and the noise is zero."""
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
        """Keep the estimates and the noise, and simulate on the mesh. NaN from where that fails."""
        z = np.append(z, np.zeros(self.size - len(z)))
        return propagate(self.intervals, self.first_nodes, self.initial_states(z), z)

    def variable_names(self) -> Sequence[str]:
        experiments = [experiment.name for experiment in self.study.experiments]
        segments = dict(zip(experiments, self.segments, strict=True))
        return VariableNames(self.names, self.study.model.states, segments)

    def _sparse_rows(self, values: Floats, columns: Ints) -> sparse.csr_array:
        pointers = values.shape[1] * np.arange(len(values) + 1)
        shape = (len(values), self.size)
        return sparse.csr_array((values.flatten(), columns.flatten(), pointers), shape=shape)

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot go to another process, so it is compiled again there."""
        recipe = (self.study, self.scheme.name, self.meshes, self.divergence)
        return type(self)._rebuild, (*recipe, self.samples, self.lower, self.upper)

    @classmethod
    def _rebuild(
        cls,
        study: Study,
        scheme: Scheme | str,
        meshes: Sequence[Floats],
        divergence: bool,
        samples: Samples,
        lower: Floats,
        upper: Floats,
    ) -> Self:
        problem = cls.of(study, scheme, meshes, divergence=divergence)
        return problem.with_samples(samples.value, samples.side).with_bounds(lower, upper)


def _assembly(problem: Collocated, fisher: bool) -> Assembly:
    return Assembly(problem.blocks, problem.size, fisher)


def _sample_places(problem: Collocated) -> list[tuple[Ints, Ints, Floats]]:
    samples, places = problem.samples, []
    for output in range(len(problem.sensors)):
        chosen = np.flatnonzero(samples.output == output)
        ends = np.searchsorted(samples.experiment[chosen], np.arange(1, len(problem.segments)))
        parts = list(zip(problem.segments, np.split(samples.row[chosen], ends), strict=True))
        index = np.vstack([s.sensor_index(s.row_nodes[rows]) for s, rows in parts])
        places.append((chosen, index, np.vstack([s.row_data[rows] for s, rows in parts])))
    return places
