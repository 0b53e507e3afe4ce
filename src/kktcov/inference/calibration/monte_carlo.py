"""Fits to many realisations. Run i depends on the seed and on i alone, so any split will do."""

import sys
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Literal

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.engines.local import ipopt_available
from kktcov.errors import Caveat, ConvergenceError, CovarianceError, InputError, KktcovError
from kktcov.inference.calibration.runs import OUTCOMES, Runs, Setup
from kktcov.inference.estimate import Estimate, estimate
from kktcov.inference.simulation.simulator import Simulator
from kktcov.processes import map_in_processes, usable_cores
from kktcov.progress import Progress

AUDIT_PERIOD = 100
# These are in standard deviations. A batch fit's covariance is from a step before its optimum.
AUDIT_TOLERANCE, AUDIT_STD_TOLERANCE = 1e-4, 2e-3
# Chunks are short enough for even loads and a moving bar, and long enough to hide the messaging.
CHUNKS_PER_PROCESS, LONGEST_CHUNK = 25, 200

Observer = Callable[[Estimate], None]


class MonteCarlo:
    """A plan for runs that each fit one of the simulator's realisations.

    A fit starts from the true values and path, or with `start="data"` from a guess made from its
    own measurements. With `audit`, IPOPT solves every hundredth run again, and a disagreement
    raises KktcovError.
    """

    def __init__(
        self,
        simulator: Simulator,
        *,
        seed: int,
        start: Literal["truth", "data"] = "truth",
        solver: str = "auto",
        covariance: str = "hessian",
        audit: bool = False,
        allow_flat: bool = False,
        warnings: Iterable[Caveat] = (),
    ) -> None:
        if start not in ("truth", "data"):
            raise InputError(f"start must be 'truth' or 'data', not {start!r}")
        if (audit or solver == "ipopt") and not ipopt_available():
            raise InputError("this needs IPOPT: install cyipopt, or kktcov's `ipopt` extra")
        problem, study = simulator.problem, simulator.problem.study
        if audit and (study.estimator == "marginal" or not problem.takes_ipopt):
            audit = False
            what = "the marginal estimator" if study.estimator == "marginal" else "this model"
            remark = f"IPOPT does not solve for {what}, so no run was audited."
            warnings = [*warnings, Caveat("no_audit", [], remark)]
        self._shown = np.flatnonzero(problem.estimates.reported)
        truth = {problem.names[index]: float(simulator.truth[index]) for index in self._shown}
        self.simulator, self.audit = simulator, audit
        self._fit = partial(estimate, covariance=covariance, batch=True, allow_flat=allow_flat)
        self.setup = Setup(
            study.title, truth, int(seed), start, solver, study.estimator, covariance, [*warnings]
        )

    def run(self, indices: range, *, processes: int | None = 1, progress: bool = False) -> Runs:
        """Do these runs, on all usable cores if `processes` is None."""
        processes = processes or usable_cores()
        size = min(len(indices) // (CHUNKS_PER_PROCESS * processes) + 1, LONGEST_CHUNK)
        others = [indices[first : first + size] for first in range(1, len(indices), size)]
        runs = Runs.blank(self.setup, indices)
        pause = 0.2 if sys.stderr and sys.stderr.isatty() else 5.0  # A log keeps every update.
        shown = {"disable": not progress, "mininterval": pause, "miniters": 1, "unit": " runs"}
        with Progress(total=len(indices), **shown) as bar:
            # The first run is done here, so that the workers inherit what it compiles.
            for chunks, workers in (([indices[:1]], 1), (others, processes)):
                with closing(map_in_processes(self.run_here, chunks, workers)) as results:
                    for chunk in results:
                        runs.insert(chunk)
                        if runs.failures:
                            bar.set_postfix(failed=len(runs.failures), refresh=False)
                        bar.update(len(chunk.index))
        return runs

    def run_here(self, indices: range, observe: Observer | None = None) -> Runs:
        """Do these runs in this process, showing each finished fit to `observe`."""
        runs = Runs.blank(self.setup, indices)
        for row, index in enumerate(indices):
            try:
                realisation = self.simulator.realise(self.setup.seed, index)
                problem = realisation.problem
                start = problem.first_guess() if self.setup.start == "data" else realisation.z
                fit = self._fit(problem, start.copy(), solver=self.setup.solver)
                (values, stds), solver = _figures(fit), fit.solution.solver
                (low, high), truth = fit.intervals.ends, self.simulator.truth
                if observe:
                    observe(fit)
            except (ConvergenceError, CovarianceError) as error:
                runs.failures[index] = str(error)
                continue
            runs.estimates[row], runs.stds[row] = values[self._shown], stds[self._shown]
            runs.covered[row] = ((low <= truth) & (truth <= high))[self._shown]
            runs.outcomes[row] = OUTCOMES.index(solver)
            if self.audit and solver != "ipopt" and index % AUDIT_PERIOD == 0:
                runs.audits[row] = self._audit(index, problem, start, values, stds)
        return runs

    def _audit(
        self, index: int, problem: Problem, start: Floats, values: Floats, stds: Floats
    ) -> float:
        """The estimates' greatest distance from IPOPT's, in standard deviations."""
        failed = f"the audit of run {index} failed"
        try:
            other = self._fit(problem, start.copy(), solver="ipopt", polish=False)
            other_values, other_stds = _figures(other)
        except (ConvergenceError, CovarianceError) as error:
            raise KktcovError(f"{failed}: IPOPT did not confirm the fit: {error}") from None
        units = np.where(stds > 0, stds, np.inf)
        distances = np.abs(values - other_values) / units
        # An estimate on a bound has no std, and must be there for both solvers.
        distances[np.isnan(stds) != np.isnan(other_stds)] = np.inf
        for what, gaps, limit in (
            ("", distances, AUDIT_TOLERANCE),
            ("the std of ", np.nan_to_num(np.abs(stds - other_stds)) / units, AUDIT_STD_TOLERANCE),
        ):
            if not gaps.max() <= limit:
                raise KktcovError(
                    f"{failed}: Newton's method and IPOPT differ in {what}"
                    f"{problem.names[gaps.argmax()]} by {gaps.max():.2g} standard deviations, "
                    f"over the limit of {limit:g}"
                )
        return float(distances.max())


def _figures(fit: Estimate) -> tuple[Floats, Floats]:
    return fit.solution.estimates, np.sqrt(fit.intervals.variances)
