"""Coverage under noise that is correlated in time, with and without the correction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dtbtrs

from kktcov.arrays import Z95, Floats
from kktcov.engines.collocation.problem import Collocated
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.inference.errorbars.whiteness import FALSE_ALARMS, whiteness_warnings
from kktcov.inference.estimate import estimate
from kktcov.inference.simulation.simulator import Simulator
from kktcov.replication.coverage import stacked
from kktcov.replication.experiments import ScipySimulator, blank_problem
from kktcov.replication.sampling_error import mean_error, share_error

_RUN_IN = 2000  # samples, for the process to forget that it started from rest


class ColouredSimulator(ScipySimulator):
    """Measures with a normal ARMA process, scaled so that each sample has the study's sigma."""

    def __init__(
        self,
        problem: Collocated,
        truth: Mapping[str, float],
        ar: Sequence[float] = (),
        ma: Sequence[float] = (),
    ) -> None:
        super().__init__(problem, truth)
        self._ma, self._ar = np.array([1.0, *ma]), np.array([1.0, *np.negative(ar)])
        self._gain = np.linalg.norm(self._filtered(np.eye(1, _RUN_IN)[0]))

    def _filtered(self, white: Floats) -> Floats:
        """A banded solve is `scipy.signal.lfilter`, which takes longer to import than 100 fits."""
        band = np.tile(self._ar, (len(white), 1)).T
        return dtbtrs(band, np.convolve(white, self._ma)[: len(white)], uplo="L", diag="U")[0]

    def measure(self, rng: np.random.Generator, values: Floats, sigmas: Floats) -> Floats:
        noise = self._filtered(rng.standard_normal(_RUN_IN + len(values)))[_RUN_IN:]
        return values + sigmas * noise / self._gain


def noise_table(
    study_file: str, design: Mapping[str, Any], noises: Mapping[str, Any], seed: int, runs: int
) -> pd.DataFrame:
    """`compare_covariances` under each process of noise, by its name."""
    problem, tables = blank_problem(study_file, design), {}
    for name, process in noises.items():
        simulator = ColouredSimulator(problem, design["truth"], **process)
        tables[name] = compare_covariances(simulator, seed, runs)
    return stacked("noise", tables)


def compare_covariances(simulator: Simulator, seed: int, runs: int) -> pd.DataFrame:
    """Each estimate's row has its scatter, and the mean error bar and the coverage of each kind.

    `warned` is the fraction of fits that report coloured residuals, and `level` that test's. Failed
    runs are counted, and their reasons printed.
    """
    rows, warned = [], []
    for index in range(runs):
        realisation = simulator.realise(seed, index)
        try:
            fit = estimate(realisation.problem, realisation.z.copy(), covariance="auto", batch=True)
            both = fit.solution.estimate_variances(), fit.intervals.variances
            warned.append(bool(whiteness_warnings(realisation.problem, fit.residuals)))
        except (ConvergenceError, CovarianceError) as error:
            print(f"run {index} failed: {error}")
            continue
        rows.append([fit.solution.estimates, *np.sqrt(both), *fit.intervals.ends])
    if len(rows) < 2:
        raise ConvergenceError("fewer than two fits finished")
    (values, plain, corrected, low, high), truth = np.swapaxes(rows, 0, 1), simulator.truth
    table = {
        "estimate": simulator.problem.names,
        "std": values.std(axis=0, ddof=1),
        "hessian_std": plain.mean(axis=0),
        "hessian_coverage95": (abs(values - truth) <= Z95 * plain).mean(axis=0),
        "auto_std": corrected.mean(axis=0),
        "auto_coverage95": ((low <= truth) & (truth <= high)).mean(axis=0),
    }
    counts = {"runs": len(rows), "failed": runs - len(rows)}
    frame = pd.DataFrame(table).assign(
        warned=np.mean(warned), **counts, samples=len(simulator.problem.samples)
    )
    shares = ("hessian_coverage95", "auto_coverage95", "warned")
    errors = {f"{share}_error": share_error(frame[share], len(rows)) for share in shares}
    return frame.assign(
        truth=simulator.truth, mean=values.mean(axis=0), mean_error=mean_error(values), **errors
    ).assign(level=FALSE_ALARMS)
