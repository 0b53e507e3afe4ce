"""How often the path's band holds the truth, from sums that each fit adds to as it finishes."""

import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from kktcov.arrays import Z95, Floats
from kktcov.errors import KktcovError
from kktcov.replication.sampling_error import share_error

if TYPE_CHECKING:  # The job that makes the table need not load the solver.
    from kktcov.engines.collocation.problem import Collocated
    from kktcov.engines.collocation.solution import CollocatedSolution
    from kktcov.inference.estimate import Estimate
    from kktcov.inference.simulation.simulator import Simulator

_TERMS = ("runs", "error", "squared_error", "reported_std", "covered", "linear_covered")
# The whole and the fractional part of a term each get this many bits of an int64, which leaves
# room for the sum of 2²⁴ terms: more runs than the config allows.
_BITS = 38


class ExactSum:
    """A sum of arrays in fixed point, which does not depend on how the terms are grouped."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.parts = np.zeros((2, *shape), np.int64)

    def add(self, term: Floats) -> None:
        if not np.abs(term).max() < 2.0**_BITS:
            raise KktcovError("a fit's path or its band is not finite, or too large to be summed")
        whole = np.floor(term)
        self.parts[0] += whole.astype(np.int64)
        self.parts[1] += np.rint((term - whole) * 2.0**_BITS).astype(np.int64)

    @property
    def value(self) -> Floats:
        return self.parts[0] + self.parts[1] / 2.0**_BITS


class BandSums:
    """Sums for each state of an ODE at each sample time, whose size the runs do not change.

    A fit's error is also split off to first order, as the tangent Z times the estimates' error.
    That is the part whose variance the band states.
    """

    def __init__(self, simulator: "Simulator") -> None:
        problem, first = cast("Collocated", simulator.problem), simulator.realise(0, 0)
        segment = problem.segments[0]
        self._nodes, self._places = segment.row_nodes, segment.states[segment.row_nodes]
        self._truth, self._true_path = simulator.truth, first.exact[self._places]
        # Errors are summed in units of the noise, so that its size costs no digits.
        self._unit = float(problem.expected(first.z)[1].mean())
        self._labels = {
            "states": np.array(problem.study.model.states),
            "times": problem.study.experiments[0].times,
            "unit": np.array(self._unit),
        }
        self._sum = ExactSum((len(_TERMS), *self._true_path.shape))

    def add(self, fit: "Estimate") -> None:
        solution = cast("CollocatedSolution", fit.solution)
        std = np.sqrt(solution.state_variances()[0][self._nodes]) / self._unit
        error = (solution.z[self._places] - self._true_path) / self._unit
        linear = _tangent_move(solution, solution.estimates - self._truth)[self._places]
        covered = [np.abs(part) <= Z95 * std for part in (error, linear / self._unit)]
        self._sum.add(np.array([np.ones_like(std), error, error**2, std, *covered]))

    def append_to(self, chunk: Path) -> None:
        """Store the sums in the chunk's own .npz file, beside its runs."""
        with zipfile.ZipFile(chunk, "a") as archive:
            for name, array in (self._labels | {"sums": self._sum.parts}).items():
                with archive.open(f"band_{name}.npy", "w") as file:
                    np.save(file, array)


def band_table(chunks: Iterable[str | Path]) -> pd.DataFrame:
    """A row for each state and sample time. `bias` is in units of `std`."""
    total = None
    for chunk in chunks:
        with np.load(chunk) as saved:
            states, times, unit = (saved[f"band_{name}"] for name in ("states", "times", "unit"))
            total = total or ExactSum(saved["band_sums"].shape[1:])
            total.parts += saved["band_sums"]
    assert total is not None
    sums = dict(zip(_TERMS, total.value.mT.reshape(len(_TERMS), -1), strict=True))
    runs = sums["runs"]
    mean, coverage = sums["error"] / runs, sums["covered"] / runs
    std = np.sqrt((sums["squared_error"] - runs * mean**2) / (runs - 1))
    return pd.DataFrame(
        {
            "state": states.repeat(len(times)),
            "t": np.tile(times, len(states)),
            "std": unit * std,
            "mean_reported_std": unit * sums["reported_std"] / runs,
            "coverage95": coverage,
            "coverage95_error": share_error(coverage, runs),
            "linear_coverage95": sums["linear_covered"] / runs,
            "bias": mean / std,
            "runs": runs.astype(int),
        }
    )


def _tangent_move(solution: "CollocatedSolution", change: Floats) -> Floats:
    """Z times a change in the estimates."""
    if solution.riccati is not None:
        return solution.riccati.response(change[:, None])[:, 0]
    # The columns of the covariance that belong to the estimates are Z H⁻¹.
    columns = solution.kkt.column(np.arange(len(change)))
    return columns @ np.linalg.solve(columns[: len(change)], change)
