"""An optimum of the whole path, with the covariance that its KKT matrix holds."""

import functools
import math
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kktcov.arrays import Bools, Floats, Ints
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.arrow.blocks import invert_definite, probed_blocks
from kktcov.engines.collocation.flat import anchored
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.newton.variances import local_variances
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.solution import JointSolution
from kktcov.errors import Caveat
from kktcov.kkt import Covariance

# Past this variance inflation, a flat direction must be told from a nearly flat one, and named.
_MAX_INFLATION = 1e5
# Along a Newton step the Hessian's log-determinant hardly changes near a regular optimum, and falls
# by about 1 for each direction that is flat there. The change is measured over part of the step.
_SETTLED, _PART = 0.1, 0.1


class _Swept(NamedTuple):
    """The estimates' covariance, with zeros for those that are held."""

    riccati: Riccati
    blocks: Floats
    variances: Floats
    inflation: Floats


@dataclass(frozen=True, eq=False, repr=False)
class CollocatedSolution(JointSolution):
    """`riccati` is the solver's last factorisation where it can be trusted. The variances, bands
    and warnings then come from it, and otherwise from the sparse factorisation, `kkt`. That is of
    the expected Hessian if the solution is `fisher`.
    """

    problem: Collocated
    z: Floats
    multipliers: Floats = field()
    held: Bools
    cost: float
    iterations: int
    riccati: Riccati | None = None
    solver: str = "newton"
    fisher: bool = False

    def __post_init__(self) -> None:
        if self.riccati is not None:  # A search keeps many solutions.
            self.riccati.release((self.z, self.multipliers))

    def unrounded(self, iterations: int) -> "CollocatedSolution":
        exact = replace(self, problem=self.problem.with_rounding(0.0), iterations=iterations)
        return exact._factorised_anew() if self.riccati else exact

    def with_information(self) -> "CollocatedSolution":
        return replace(self, riccati=None, fisher=True)

    def allowing_flat(self) -> JointSolution:
        return anchored(self)

    @functools.cached_property
    def flat(self) -> Bools:
        """The factorisation refuses a flat direction, which only `allowing_flat` lets through."""
        return np.zeros(len(self.held), dtype=bool)

    @functools.cached_property
    def inverse(self) -> Inverse:
        return Inverse.of(np.nan_to_num(self.estimate_covariance()))

    @property
    def inflation(self) -> Floats:
        assert self._swept is not None
        return self._swept.inflation

    @property
    def warnings(self) -> list[Caveat]:
        return self.kkt.warnings if self._checked is None else super().warnings

    def variances(self, gradients: sparse.csr_array) -> Floats:
        if (swept := self._checked) is None:
            return self.kkt.variances(gradients)
        variances = local_variances(self.problem, swept.blocks, self._nodes, gradients)
        if (distant := np.isnan(variances)).any():
            variances[distant] = self.kkt.variances(gradients[distant])
        return np.maximum(variances, 0.0)

    def sensitivity(self, given: Ints) -> Floats:
        return self.kkt.sensitivity(given)

    def covariance_of(self, gradients: sparse.csr_array) -> Floats:
        return self.kkt.propagate(gradients)

    def estimate_covariance(self) -> Floats:
        if self._swept is None:
            return self.kkt.block(np.arange(len(self.held)))
        if len(self._swept.blocks) == 1 and not np.count_nonzero(self.held):
            return self._swept.blocks[0].copy()
        return self.covariance_blocks().among(np.arange(len(self.held)))

    def covariance_blocks(self) -> CovarianceBlocks:
        table = self.problem.estimates
        if self._swept is None:
            std, rest = self.kkt.std(np.arange(len(self.held))), len(self.z) - len(self.held)

            def solve(forces: Floats) -> Floats:
                return self.kkt.solve(np.pad(forces, [(0, rest), (0, 0)]))

            blocks = probed_blocks(solve, table.columns, table.own, np.nan_to_num(std))
            return CovarianceBlocks(table.columns, table.own, blocks).without(np.isnan(std))
        return CovarianceBlocks(table.columns, table.own, self._swept.blocks).without(self.at_bound)

    def estimate_variances(self) -> Floats:
        if self._swept is None:
            return self.kkt.std(np.arange(len(self.held))) ** 2
        return np.where(self.at_bound, np.nan, self._swept.variances)

    def state_variances(self) -> list[Floats]:
        segments = self.problem.segments
        if self._swept is None:
            variances = self.kkt.std() ** 2
            return [variances[segment.states] for segment in segments]
        nodes = self._swept.riccati.node_covariances(self._swept.blocks)
        variances = np.maximum(nodes.diagonal(axis1=1, axis2=2), 0)
        return np.split(variances, np.cumsum([len(segment.mesh) for segment in segments[:-1]]))

    def response(self, changes: Floats) -> Floats:
        if self.riccati is not None:
            return self.riccati.response(changes)
        directions = self.principal_directions()
        std = np.linalg.norm(directions[: len(self.held)], axis=1, keepdims=True)
        unit = np.where(std > 0, std, np.inf) ** -1
        return directions @ np.linalg.pinv(unit * directions[: len(std)]) @ (unit * changes)

    def sample_slopes(self) -> Floats:
        problem, columns = self.problem, self.problem.estimates.columns
        # No experiment feels another's own estimates, so a column can move in all at once.
        changes = np.zeros((len(self.held) + 1, columns.shape[1]))
        changes[columns, np.arange(columns.shape[1])] = 1.0
        moves = self.response(changes[:-1])
        slopes = np.zeros((len(problem.samples), columns.shape[1]))
        for sensor, chosen, index, reading in problem.readings(self.z):
            for column, variable in enumerate(sensor.slopes, start=2):
                slopes[chosen] += reading[:, column, None] * moves[index[:, variable]]
        return slopes

    def principal_directions(self) -> Floats:
        problem = self.problem
        count = problem.n_parameters if problem.equations.noisy else len(self.held)
        free = np.flatnonzero(~self.held[:count])
        if self._swept is not None:
            covariance = np.nan_to_num(self.estimate_covariance())
            root = np.linalg.cholesky(covariance[np.ix_(free, free)])
            return self._swept.riccati.response(np.linalg.solve(root, covariance[free]).T)
        std = np.nan_to_num(self.kkt.std())
        probes = np.zeros((problem.size, len(free)))
        probes[free, np.arange(len(free))] = 1.0
        if not problem.equations.noisy:
            # In a chaotic model the estimates lie on a ridge, and only the path shows its width.
            probes = np.random.default_rng(0).standard_normal((problem.size, len(free) + 4))
        probes *= np.divide(1, std, out=np.zeros(len(std)), where=std > 0)[:, None]
        moves = self.kkt.solve(probes)
        values, vectors = np.linalg.eigh(probes.T @ moves)
        kept = slice(len(values) - len(free), None)
        return moves @ (vectors[:, kept] / np.sqrt(values[kept]))

    @functools.cached_property
    def _swept(self) -> _Swept | None:
        if self.riccati is None:
            return None
        blocks, variances, inflation, largest = invert_definite(self.riccati.arrow, self.held)
        if largest >= _MAX_INFLATION:
            return None
        return _Swept(self.riccati, blocks, variances, inflation)

    @functools.cached_property
    def _checked(self) -> _Swept | None:
        """This is `_swept`, unless its curvature is an effect of stopping short of the optimum."""
        if self._swept is None:
            return None
        z, multipliers, probe = self.z, self.multipliers, Riccati(self.problem)
        if not probe.factorise(z, multipliers):
            return None
        before = probe.log_determinant(self.held)
        step = probe.step(z, np.full(len(self.held), math.inf))
        if step is None:
            return None
        moved = z + _PART * step.change, multipliers + _PART * (step.multipliers - multipliers)
        after = probe.log_determinant(self.held) if probe.factorise(*moved) else math.nan
        return self._swept if abs(after - before) < _SETTLED * _PART else None

    @functools.cached_property
    def _nodes(self) -> Floats:
        assert self._swept is not None
        return self._swept.riccati.node_covariances(self._swept.blocks)

    def _among(self, chosen: Ints) -> Floats:
        return self.covariance_blocks().among(chosen)

    @functools.cached_property
    def kkt(self) -> Covariance:
        """The covariance of all of z, with its diagnoses."""
        problem, z, multipliers, fisher = self.problem, self.z, self.multipliers, self.fisher
        gradient, jacobian, hessian = problem.derivatives(z, multipliers, fisher)
        residual = np.concatenate([gradient + jacobian.T @ multipliers, problem.evaluate(z)[1]])

        def nearby(step: Floats, multiplier_step: Floats) -> tuple[object, object]:
            _, jacobian, hessian = problem.derivatives(z + step, multipliers + multiplier_step)
            return hessian, jacobian

        return Covariance.from_kkt(
            hessian,
            jacobian,
            names=self.problem.variable_names(),
            at_bound=np.flatnonzero(self.at_bound),
            constant=np.flatnonzero(self.held & ~self.at_bound),
            focus=np.arange(len(self.held)),
            residual=None if fisher else residual,
            nearby=None if fisher else nearby,
        )

    def _factorised_anew(self) -> "CollocatedSolution":
        riccati = Riccati(self.problem)
        is_convex = riccati.factorise(self.z, self.multipliers)
        return replace(self, riccati=riccati if is_convex else None)

    def __reduce__(self) -> tuple[object, ...]:
        """The factorisation holds addresses of machine code, so it is made again on arrival."""
        if self.riccati is not None:
            return CollocatedSolution._factorised_anew, (replace(self, riccati=None),)
        return CollocatedSolution, tuple(getattr(self, part.name) for part in fields(self))
