"""The one interface to the engines: a study as a cost, and all that can be asked of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow import Inverse
from kktcov.engines.equations import Equations
from kktcov.engines.estimates import Estimates
from kktcov.engines.samples import Samples
from kktcov.engines.solution import Fitted, JointSolution, Propagated, Refit, Solution
from kktcov.engines.work import SolveOptions
from kktcov.errors import Caveat
from kktcov.study import Expr, Study, Unknown, likelihood_of
from kktcov.study.schemes import Scheme

if TYPE_CHECKING:
    from kktcov.engines.laplace.integral import Laplace
    from kktcov.engines.posterior.reference import Reference, Slice
    from kktcov.engines.refinement import Halving, Settled
    from kktcov.engines.starts.base import Starts

Derived = TypeVar("Derived")


class OtherNoise(NamedTuple):
    """What makes columns of the samples' noise white, and a factor on each diffusion."""

    whitened: Callable[[Floats], Floats]
    diffusions: Floats


class Trace(NamedTuple):
    """A quantity at some times, with its gradient in z as a row for each."""

    times: Floats
    value: Floats
    gradient: sparse.csr_array


def sparse_rows(values: Floats, columns: Ints, width: int) -> sparse.csr_array:
    """A matrix with each row of `values` in the same row of `columns`, and zeros elsewhere."""
    pointers = values.shape[1] * np.arange(len(values) + 1)
    return sparse.csr_array((values.flatten(), columns.flatten(), pointers), (len(values), width))


class Slopes(NamedTuple):
    """At each of some points, each sample's value and sigma, and their slopes in the estimates.

    Both are NaN where a point cannot be simulated. `meshes` has what each simulation adapted.
    """

    values: Floats
    slopes: Floats
    meshes: list[Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem(ABC):
    """A cost in z, a vector of `size` unknowns whose first are the estimates.

    They alone have bounds. The measurements are `samples`, which `with_samples` replaces without
    touching `study`. A `rounding` smooths the corners of their densities and of the priors.
    """

    study: Study
    scheme: Scheme
    equations: Equations
    estimates: Estimates
    lower: Floats
    upper: Floats
    size: int
    samples: Samples
    rounding: float = 0.0
    _shared: dict[Any, Any] = field(default_factory=dict)

    # So many times a mesh may be refined. The more evenly its error is spread, the fewer it needs.
    refinements: ClassVar[int]
    # A fit that starts near its optimum has lost its way if it takes more iterations than this.
    iterations_nearby: ClassVar[int]
    takes_ipopt: ClassVar[bool]

    @property
    def names(self) -> list[str]:
        return self.estimates.names

    @property
    def unknowns(self) -> list[Unknown]:
        return self.estimates.unknowns

    def with_samples(self, values: ArrayLike, side: Ints | None = None) -> Self:
        """Without a `side`, the same samples stay censored."""
        values = np.ascontiguousarray(values, dtype=np.float64)
        if values.shape != self.samples.value.shape:
            raise ValueError(f"expected {len(self.samples)} samples, received {values.shape}")
        side = self.samples.side if side is None else side
        return replace(self, samples=replace(self.samples, value=values, side=side))

    @property
    def has_corners(self) -> bool:
        return not self.rounding and self.shared(_has_corners)

    def with_rounding(self, rounding: float) -> Self:
        return replace(self, rounding=rounding)

    def with_bounds(self, lower: ArrayLike, upper: ArrayLike) -> Self:
        """Equal bounds hold an estimate fixed."""
        bounds = np.array([lower, upper], dtype=np.float64).reshape(2, len(self.names))
        return replace(self, lower=bounds[0], upper=bounds[1])

    def holding(self, held: Bools | bool, z: Floats) -> Self:
        """The problem with the `held` estimates fixed at their values in z."""
        return self.with_bounds(*np.where(held, z[: len(self.names)], [self.lower, self.upper]))

    def shared(self, make: Callable[..., Derived], *options: Any) -> Derived:
        """`make(self, *options)`, kept for all problems that differ only in samples and bounds."""
        key = (make, *options)
        if key not in self._shared:
            self._shared[key] = make(self, *options)
        return self._shared[key]

    def parameters_of(self, experiment: int) -> dict[str, int]:
        """Where each of the model's parameters is among the estimates."""
        indices = self.estimates.columns[experiment].tolist()
        return dict(zip(self.study.model.parameters, indices, strict=False))

    def involving(self, expressions: Iterable[Expr]) -> Bools:
        """The estimates that appear in these expressions of the model."""
        names = {str(symbol) for expression in expressions for symbol in expression.free_symbols}
        columns = [k for k, name in enumerate(self.study.model.parameters) if name in names]
        found = np.zeros(len(self.names), dtype=bool)
        found[self.estimates.columns[:, columns]] = True
        return found

    @property
    def scales(self) -> Bools:
        """Marks the estimates on which a sigma or a diffusion depends."""
        return self.involving(self.study.roles.sigmas | self.study.roles.diffusions)

    @property
    def n_parameters(self) -> int:
        """The estimates that come before the random effects and the initial states."""
        count = len(self.study.model.parameters) - len(self.study.model.random)
        return int(self.estimates.columns[:, :count].max(initial=-1)) + 1

    @property
    def is_parameter(self) -> Bools:
        return np.arange(len(self.names)) < self.n_parameters

    @property
    def guesses(self) -> Floats:
        """The study's guesses, within their bounds. An initial state that has none gets NaN."""
        return np.clip(self.estimates.guesses, self.lower, self.upper)

    @property
    def guess_sizes(self) -> Floats:
        """A magnitude for each estimate that may pass through zero."""
        return np.array([abs(unknown.guess or 1.0) for unknown in self.unknowns])

    @property
    @abstractmethod
    def meshes(self) -> list[Floats]:
        """Each experiment's node times, counted from its start."""

    @abstractmethod
    def on_meshes(self, meshes: Sequence[Floats]) -> Self:
        """Transcribe the study anew on these meshes, with this problem's samples and bounds."""

    @abstractmethod
    def transfer(self, other: Self, z: Floats) -> Floats:
        """Move the z of the same study on other meshes to these."""

    @abstractmethod
    def interpolation(self, other: Self) -> sparse.csr_array:
        """The matrix that `transfer` multiplies by."""

    @abstractmethod
    def propagate(self, z: Floats) -> Floats:
        """Keep the estimates and the noise, and make the rest of z obey the dynamics.

        Given the estimates alone, it takes the noise as zero.
        """

    @abstractmethod
    def evaluate(self, z: Floats) -> tuple[float, Floats]:
        """The cost and the constraints."""

    @abstractmethod
    def log_likelihood(self, z: Floats) -> float:
        """The log density of the measurements, given the path."""

    @abstractmethod
    def expected(self, z: Floats) -> tuple[Floats, Floats]:
        """The model's value and sigma for each sample."""

    @abstractmethod
    def observe(
        self, z: Floats, experiment: int, output: str, at: Literal["rows", "nodes"] = "rows"
    ) -> tuple[Trace, Floats]:
        """An output's value, and its sigma."""

    @abstractmethod
    def path(self, z: Floats, experiment: int) -> dict[str, Trace]:
        """The states, algebraic variables and traced quantities, at every node."""

    @classmethod
    @abstractmethod
    def first(cls, study: Study, meshes: list[Floats] | None = None) -> Self:
        """The study on the mesh that it states, or else on a first one that has these nodes."""

    @abstractmethod
    def first_guess(self, keep_guesses: bool = False) -> Floats:
        """Make a z to set out from. The samples may overrule the guesses, unless those are kept."""

    @abstractmethod
    def starts(self, solver: str, has_fallback: bool) -> "Starts":
        """Prepare for a search, which may have another engine to turn to."""

    @abstractmethod
    def beside(self, other: "Problem", z: Floats) -> Floats:
        """A z with the estimates of any engine's z for the same study, and a path near its path."""

    @abstractmethod
    def solve(self, start: Floats, solver: str, options: SolveOptions) -> JointSolution:
        """The local optimum of a cost without corners. `kktcov.engines.solve` takes any cost."""

    @abstractmethod
    def halve(self, fit: Fitted, refit: Refit[Fitted], tolerance: float) -> "Halving[Fitted]":
        """Measure what halving every interval does to a fit of this problem."""

    @abstractmethod
    def simulate(
        self, estimates: Floats, rng: np.random.Generator | None = None, step: float | None = None
    ) -> Floats:
        """The z that these estimates lead to, or a ConvergenceError that says why there is none.

        Process noise is drawn from `rng`, in steps of at most `step`.
        """

    @abstractmethod
    def slopes(self, points: Floats, meshes: list[Any] | None = None) -> Slopes:
        """Simulate each row of estimates. The `meshes` of nearby points allow differences."""

    @abstractmethod
    def forecast(self, estimates: Floats, inverse: Inverse) -> "Settled[Propagated]":
        """One experiment's path without process noise, and its band to first order.

        The band holds the process noise, and the estimates' covariance, which is the `inverse`.
        """

    @abstractmethod
    def integral(self, batch: bool = False, threads: int = 1) -> "Laplace":
        """The marginal cost, with all but the parameters integrated out."""

    @abstractmethod
    def posterior(self, solution: Solution) -> "Reference":
        """The density to sample around this optimum, or an InputError if it cannot be sampled."""

    @abstractmethod
    def held_at(self, start: Floats, held: Bools) -> "Slice | None":
        """Optimise all but the `held` estimates, which keep their start. None if that fails."""

    def adapted(self, estimates: Floats, tolerance: float) -> Self:
        """The problem with this tolerance on a step's error, if it adapts its steps as it goes."""
        return self

    def check_roots(self, z: Floats) -> None:
        """Refuse algebraic variables that are on another branch at z than at the guesses."""
        return

    def path_warnings(self) -> list[Caveat]:
        """What `adapted` could not resolve."""
        return []

    def loss_from(self, estimates: Floats, z: Floats) -> float:
        """Return by how much z's cost exceeds that of the model's own path from these estimates."""
        return self.evaluate(z)[0] - self.evaluate(self.propagate(estimates))[0]

    def sliding(self, z: Floats) -> set[Expr]:
        """The symbols of the jumps that the path slides along, where a real switch chatters."""
        return set()

    def passes_kinks(self, z: Floats) -> bool:
        """Whether the path crosses a kink, and the Hessian leaves out that this moves."""
        return False

    def damped(self) -> Self:
        """The problem on a scheme that follows the model however stiff it gets."""
        return self

    def innovations(
        self, z: Floats, residuals: Floats, first: Floats, noise: OtherNoise | None = None
    ) -> tuple[Floats, Floats]:
        """Each sample's standardised error of prediction from those before it, and that error's
        standard deviation in sigmas. Without process noise, they are the residuals and 1.

        `first` has the variance that each estimate sets out with, if it is an initial state.
        """
        return residuals, np.ones(len(residuals))


def _has_corners(problem: Problem) -> bool:
    return any(likelihood_of(output).has_corner for output in problem.equations.outputs) or any(
        unknown.prior.family.has_corner for unknown in problem.unknowns if unknown.prior
    )
