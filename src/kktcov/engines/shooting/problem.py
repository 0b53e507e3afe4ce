"""The cost as a function of the estimates alone, with its derivatives by experiment."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from kktcov.arrays import Floats, Ints
from kktcov.arrow import Arrow
from kktcov.engines.costs import Costs, PriorCosts, sample_costs
from kktcov.engines.equations import Equations
from kktcov.engines.estimates import Estimates
from kktcov.engines.mesh import default_mesh
from kktcov.engines.problem import Problem, Trace, sparse_rows
from kktcov.engines.samples import Samples
from kktcov.engines.shooting.maps import RATES
from kktcov.engines.shooting.outline import Outline
from kktcov.engines.shooting.paths import Path
from kktcov.engines.shooting.position import SLACK, STUCK, UNORDERED, Mesh
from kktcov.engines.shooting.run import FAILURES, Run
from kktcov.engines.shooting.schedule import Schedule, make_schedule
from kktcov.engines.shooting.sweeps import add_squares
from kktcov.engines.shooting.system import System, compile_system
from kktcov.engines.work import notify_watcher
from kktcov.errors import ConvergenceError, InputError
from kktcov.study import Study
from kktcov.study.increments import spans_of
from kktcov.study.limits import MESH_NODES
from kktcov.study.schemes import RADAU

# The estimate of a step's error is of order 3 and the step of order 5, so the path's own error is
# about a hundredth of this.
TOLERANCE = 2e-5
_ROUGH_TOLERANCE = 1e-3  # of a first simulation, which only finds how large the states get
# A state's error is relative to its size, down to this share of its peak. Where it is
# measured with relative noise, a decay matters however far it goes. A state that stays far below
# its size in other experiments is followed no further down.
_FLOOR, _RELATIVE_FLOOR, _ACROSS_EXPERIMENTS = 1e-2, 1e-7, 1e-4
_TAPE_NUMBERS = 2**28  # two gigabytes
# A trial may take this many times the steps of the point that it came from, and no more.
_MOST_GROWTH, _FIRST_STEPS, _SPARE_STEPS = 10, 100_000, 2000
_SINGULAR = (
    ". Or an algebraic equation loses its slope there, as q*abs(q) - p does at zero flow: solve it "
    "for its variable under `definitions`"
)
_GROWTH_RATE = 1e-8  # of the fastest mode: what rounding may make of a conservation law's zero


class Expansion(NamedTuple):
    """The cost to second order. The first four are the samples' part, a row per experiment.

    Their columns are those of `Estimates.columns`. `slopes` are each sample's value's and sigma's.
    """

    costs: Floats
    gradients: Floats
    information: Floats
    hessians: Floats | None
    priors: Costs
    samples: Costs
    slopes: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Condensed(Problem):
    """z holds the estimates alone.

    Until the problem is `frozen` or put `on_meshes`, each simulation adapts its own mesh.
    """

    system: System
    schedule: Schedule
    increments: Ints
    data: Floats
    priors: PriorCosts
    base: Mesh  # the nodes that every mesh has
    mesh: Mesh
    steps: int = 0  # that a simulation is expected to take, if that is known
    doubted_from: tuple[float, ...] = ()  # for each experiment, when its path stops being sure

    @classmethod
    def of(cls, study: Study, meshes: Sequence[Floats] | None = None) -> Self:
        """Every later mesh will hold the nodes of `meshes`, such as those of a short pulse."""
        estimates, samples, step = Estimates.of(study), Samples.of(study), study.mesh.step
        system = compile_system(Outline.of(study, estimates.initial))
        schedule, increments = make_schedule(study, system, samples)
        if meshes is None or step is not None:
            meshes = [default_mesh(experiment, step) for experiment in study.experiments]
        if sum(map(len, meshes)) > MESH_NODES:
            raise InputError(f"the mesh has more than the limit of {MESH_NODES:,} nodes")
        floors = np.full((len(meshes), len(system.states)), -1.0)
        mesh = Mesh(*_joined(meshes), floors, TOLERANCE, 1.0 if step is None else np.inf)
        return cls(
            study=study,
            scheme=RADAU,
            equations=Equations.of(study),
            estimates=estimates,
            lower=estimates.bounds[0],
            upper=estimates.bounds[1],
            size=len(estimates.names),
            samples=samples,
            system=system,
            schedule=schedule,
            increments=increments,
            data=system.data(study),
            priors=PriorCosts(estimates.unknowns),
            base=mesh,
            mesh=mesh,
        )

    @property
    def meshes(self) -> list[Floats]:
        return np.split(self.mesh.nodes, self.mesh.first[1:-1])

    @property
    def adapts(self) -> bool:
        return self.mesh.slack == 1

    def on_meshes(self, meshes: Sequence[Floats]) -> Self:
        nodes, first = _joined(meshes)
        mesh = self.mesh._replace(nodes=nodes, first=first, slack=max(self.mesh.slack, SLACK))
        return replace(self, mesh=mesh, steps=self.steps and self.steps + len(nodes), _shared={})

    def frozen(self, z: Floats) -> Self:
        """On the mesh that z's simulation took."""
        run = self.run(z)
        nodes, first = run.nodes()
        slack = max(self.mesh.slack, SLACK)
        mesh = Mesh(nodes, first, self._floors(run), self.mesh.tolerance, slack)
        return replace(self, mesh=mesh, steps=run.length, _shared={"run": (z.tobytes(), run)})

    def rigid(self) -> Self:
        """A copy whose mesh gets no more nodes, and which another thread may use."""
        return replace(self, mesh=self.mesh._replace(slack=np.inf), _shared={})

    def adaptive(self, z: Floats, tolerance: float | None = None) -> Self:
        """With a free mesh, whose errors are weighed by the states' sizes in z's simulation."""
        run, tolerance = self.run(z), tolerance or self.mesh.tolerance
        mesh = self.base._replace(floors=self._floors(run), tolerance=tolerance)
        steps = int(run.length * (self.mesh.tolerance / tolerance) ** 0.25)
        return replace(self, mesh=mesh, steps=steps, _shared={})

    def transfer(self, other: Problem, z: Floats) -> Floats:
        return z[: self.size].copy()

    def interpolation(self, other: Problem) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr")

    def propagate(self, z: Floats) -> Floats:
        return z.copy()

    def run(self, z: Floats) -> Run:
        """The last one is kept."""
        key, run = self._shared.get("run", (None, None))
        if key != z.tobytes():
            given = np.hstack([np.append(z, 0.0)[self.estimates.columns], self.data])
            is_rough = (self.mesh.floors < 0).any()
            is_loose = is_rough and self.mesh.tolerance >= TOLERANCE
            mesh = self.mesh._replace(tolerance=_ROUGH_TOLERANCE) if is_loose else self.mesh
            run = self._simulate(given, mesh)
            if is_rough and len(run.failed) < len(given):
                run = self._simulate(given, self.mesh._replace(floors=self._floors(run)))
            self._shared["run"] = (z.tobytes(), run)
            self._shared.pop("path", None)
        return run

    def check(self, z: Floats) -> None:
        """Raises ConvergenceError, with the cause and the place, if z cannot be simulated."""
        run = self.run(z)
        for e in run.failed[:1]:
            experiment = self.study.experiments[e]
            error = InputError if run.outcome.endings[e] >= UNORDERED else ConvergenceError
            is_singular = (
                run.outcome.endings[e] == STUCK and self.system.kernels.watched.has_branches
            )
            raise error(
                f"the simulation{experiment.whose} breaks down "
                f"at time {experiment.start + run.outcome.times[e]:.10g}: "
                f"{FAILURES[run.outcome.endings[e]]}{_SINGULAR if is_singular else ''}"
            )

    def is_stable(self, z: Floats) -> bool:
        """Whether no steady state repels. A simulation that starts on one would not leave it."""
        first, count = len(self.system.outline.dynamics), len(self.system.states)
        for e in np.flatnonzero(self.schedule.steady.any(axis=1)).tolist():
            path, steady = Path(self.run(z), e), self.schedule.steady[e]
            points = path.points(path.rests[:1])
            for slopes in np.nan_to_num(self.system.maps[RATES].jacobians(points, points.shape[1])):
                follow = np.linalg.lstsq(slopes[first:, first:count], slopes[first:, :first])[0]
                reduced = slopes[:first, :first] - slopes[:first, first:count] @ follow
                modes = np.linalg.eigvals(reduced[np.ix_(steady[:first], steady[:first])])
                if modes.real.max() > _GROWTH_RATE * abs(modes).max():
                    return False
        return True

    def evaluate(self, z: Floats) -> tuple[float, Floats]:
        """The cost is inf where the model cannot be simulated, or is undefined."""
        with np.errstate(all="ignore"):
            cost = float(self.costs(z).sum() + self.priors(z, self.rounding).cost.sum())
        return (cost if np.isfinite(cost) else np.inf), np.empty(0)

    def costs(self, z: Floats) -> Floats:
        """The samples' negative log density in each experiment, or NaN."""
        costs = np.bincount(self.samples.experiment, self.sample_costs(z, 0).cost, len(self.data))
        costs = costs.astype(float, copy=False)
        costs[self.run(z).failed] = np.nan
        return costs

    def log_likelihood(self, z: Floats) -> float:
        return -float(self.costs(z).sum())

    def expected(self, z: Floats) -> tuple[Floats, Floats]:
        value, sigma = self.of_samples(self.run(z).outcome.readings).T
        return value, sigma

    def gradient(self, z: Floats) -> tuple[float, Floats]:
        """The cost and its gradient, in a time that does not grow with the number of estimates."""
        cost = self.evaluate(z)[0]
        if cost == np.inf:
            return cost, np.zeros(len(z))
        return cost, self.gathered(self.gradients(z)) + self.priors(z, self.rounding).gradient

    def gradients(self, z: Floats) -> Floats:
        """Of `costs`, each in its experiment's columns."""
        return self.run(z).gradients(self._of_readings(self.sample_costs(z, 1).gradient))

    def expand(self, z: Floats, exact: bool = False) -> Expansion:
        """With the information, and if `exact` the Hessians too."""
        run, samples, owners = self.run(z), self.sample_costs(z, 1 + exact), self.samples.experiment
        with np.errstate(all="ignore"):
            if exact:
                slopes, hessians = run.curvatures(self._of_readings(samples.gradient))
            else:
                slopes, hessians = run.slopes(), None
            slopes, width = self.of_samples(slopes), slopes.shape[2]
            information = np.zeros((len(self.data), width, width))
            add_squares(slopes, np.ascontiguousarray(samples.information), owners, information)
            if hessians is not None:
                add_squares(slopes, np.ascontiguousarray(samples.hessian), owners, hessians)
            gradients = self.by_experiment(np.einsum("sj,sjp->sp", samples.gradient, slopes))
        priors = self.priors(z, self.rounding)
        return Expansion(self.costs(z), gradients, information, hessians, priors, samples, slopes)

    def information(self, z: Floats) -> Arrow:
        """The expected Hessian, which is never indefinite."""
        table, expansion = self.estimates, self.expand(z)
        return Arrow(table.columns, table.own, expansion.information, expansion.priors.information)

    def by_experiment(self, rows: Floats) -> Floats:
        """The sums of a row for each sample."""
        ends = np.searchsorted(self.samples.experiment, np.arange(len(self.data) + 1))
        sums, measured = np.zeros((len(self.data), rows.shape[1])), np.diff(ends) > 0
        sums[measured] = np.add.reduceat(rows, ends[:-1][measured])
        return sums

    def gathered(self, gradients: Floats) -> Floats:
        """The sum, in the estimates, of a gradient for each experiment."""
        columns = self.estimates.columns
        return np.bincount(columns[columns >= 0], gradients[columns >= 0], self.size).astype(float)

    def operations(self, z: Floats, columns: int = 0) -> float:
        """A count of the arithmetic in a sweep over z's tape that carries so many columns."""
        kernels = self.system.kernels
        factorisation, substitution, _ = kernels.elimination
        each = 10 * len(factorisation) + 10 * len(kernels.blocks) + 25 * len(substitution) + 1000
        each += columns * (2 * len(substitution) + len(kernels.blocks))
        return float(self.run(z).length * each + 100 * len(self.samples) + 100_000)

    def observe(
        self, z: Floats, experiment: int, output: str, at: Literal["rows", "nodes"] = "rows"
    ) -> tuple[Trace, Floats]:
        """An increment exists at the rows alone, and is given there whatever `at` says."""
        path, outputs = self._path(z, experiment), self.study.model.outputs
        row, record = 2 * list(outputs).index(output), self.study.experiments[experiment]
        if at == "nodes" and not outputs[output].increment:
            values, slopes = path.read(path.nodes, row)
            times = self._node_times(path, experiment)
            return Trace(times, values[:, row], self._rows(slopes, experiment)), values[:, row + 1]
        values, slopes = path.read(path.readings, row)
        own = slice(1, 1 + len(record.times))
        value, sigma = values[:, row], values[own, row + 1]
        if outputs[output].increment:
            origins = 1 + spans_of(self.study.model, record).origins[output]
            value, slopes = value[own] - value[origins], slopes[own] - slopes[origins]
        else:
            value, slopes = value[own], slopes[own]
        return Trace(record.times, value, self._rows(slopes, experiment)), sigma

    def path(self, z: Floats, experiment: int) -> dict[str, Trace]:
        path, model = self._path(z, experiment), self.study.model
        times, (states, slopes) = self._node_times(path, experiment), path.states(path.nodes)
        traces = {
            name: Trace(times, states[:, k], self._rows(slopes[:, k], experiment))
            for k, name in enumerate(self.system.states)
            if name in model.dynamics or name in model.algebraic
        }
        for row, name in enumerate(model.traced, 2 * len(model.outputs)):
            values, slopes = path.read(path.nodes, row)
            traces[name] = Trace(times, values[:, row], self._rows(slopes, experiment))
        return traces

    def _path(self, z: Floats, experiment: int) -> Path:
        self.check(z)
        if self._shared.get("path", (None,))[0] != experiment:
            self._shared["path"] = (experiment, Path(self.run(z), experiment))
        return self._shared["path"][1]

    def _node_times(self, path: Path, experiment: int) -> Floats:
        """Adding the start back may round, and a row's node must show the row's own time."""
        record, elapsed = self.study.experiments[experiment], path.times[path.nodes]
        rows = np.searchsorted(record.times - record.start, elapsed).clip(max=len(record.times) - 1)
        at_row = record.times[rows] - record.start == elapsed
        return np.where(at_row, record.times[rows], record.start + elapsed)

    def _rows(self, slopes: Floats, experiment: int) -> sparse.csr_array:
        columns = self.estimates.columns[experiment]
        slopes, columns = slopes[:, columns >= 0], columns[columns >= 0]
        return sparse_rows(slopes, np.broadcast_to(columns, slopes.shape), self.size)

    def _simulate(self, given: Floats, mesh: Mesh) -> Run:
        notify_watcher()
        least = 2 * len(self.schedule.actions) + len(mesh.nodes) + _SPARE_STEPS
        most = _MOST_GROWTH * (least + (self.steps or _FIRST_STEPS))
        width = 3 * len(self.system.states) + self.system.kernels.n_registers + 7
        room = 3 * self.steps // 2 + least
        most = min(most, _TAPE_NUMBERS // width)
        return Run.of(self.system, self.schedule, given, mesh, room, most)

    def _floors(self, run: Run) -> Floats:
        peaks = np.nan_to_num(run.outcome.peaks, posinf=0)
        peaks = np.maximum(peaks, _ACROSS_EXPERIMENTS * peaks.max(axis=0))
        # A state that has never left zero may do so at the next point.
        peaks[peaks == 0] = _ACROSS_EXPERIMENTS * (peaks.max(initial=0) or 1.0)
        relative = {symbol.name for symbol in self.equations.relative}
        if relative & set(self.study.model.algebraic):  # It may follow any state.
            return peaks * _RELATIVE_FLOOR
        is_relative = [x in relative for x in self.system.states]
        return peaks * np.where(is_relative, _RELATIVE_FLOOR, _FLOOR)

    def sample_costs(self, z: Floats, order: int) -> Costs:
        return sample_costs(
            self.equations.outputs, self.samples, *self.expected(z), order, self.rounding
        )

    def of_samples(self, readings: Floats) -> Floats:
        """An increment is its reading less the one before."""
        count = len(self.samples)
        samples = readings[:count].copy() if len(self.increments) else readings
        samples[self.increments, 0] -= readings[count:, 0]
        return samples

    def _of_readings(self, weights: Floats) -> Floats:
        return np.vstack([weights, weights[self.increments] * [-1, 0]])

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot go to another process, so it is compiled again there."""
        kept = ("mesh", "steps", "samples", "lower", "upper")
        changes = {name: getattr(self, name) for name in kept}
        return functools.partial(_rebuild, type(self), self.study, **changes), ()


def _rebuild(kind: type[Condensed], study: Study, **changes: Any) -> Condensed:
    return replace(kind.of(study), **changes)


def _joined(meshes: Sequence[Floats]) -> tuple[Floats, Ints]:
    return np.concatenate(meshes, dtype=float), np.cumsum([0, *map(len, meshes)])
