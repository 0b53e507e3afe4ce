"""The variance of Duffing's whole path beside a solve per column, and the cost of longer records.

    python benchmarks/paths.py

Exits with status 1 if the answers disagree or a target is missed.
"""

import functools
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import Verdicts, median_time, paper_problems, timed, use_one_core
from peers import BorderedLu
from scipy import sparse

from kktcov.arrow.blocks import invert_definite
from kktcov.commands.sample import sample_posterior
from kktcov.engines import solve
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.starts.paths import data_guess

DATA_SETS = 10


def path_variances(solution):
    """From the optimum alone: the derivatives and the factorisation are counted too."""
    riccati = Riccati(solution.problem, specialised=True)
    riccati.factorise(solution.z, solution.multipliers)
    blocks = invert_definite(riccati.arrow, solution.held)[0]
    return riccati.node_covariances(blocks).diagonal(axis1=1, axis2=2)


def beside_splu(verdicts):
    (problem,) = paper_problems("duffing")
    solution = solve(problem, data_guess(problem))
    _, jacobian, hessian = problem.derivatives(solution.z, solution.multipliers)
    matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")
    states = problem.segments[0].states.ravel()
    theirs, expected = timed(BorderedLu(matrix).variances, matrix, states)
    own = median_time(lambda: path_variances(solution))
    gap = max(abs(path_variances(solution).ravel() / expected - 1))
    print(
        f"{len(states):,} path variances: kktcov {1e3 * own:.2f} ms | splu {theirs:.2f} s | "
        f"{theirs / own:,.0f}x | they differ by {gap:.0e}"
    )
    verdicts.require(gap < 1e-6, "the variances disagree")
    verdicts.require(theirs / own >= 1000, "path variances under 1,000x")


def costs(end):
    """Seconds for a fit, the bands and a step of HMC; and the process's peak memory in MiB."""
    use_one_core()
    fits = []  # Their iterations differ, so one data set would not do.
    for problem in paper_problems("duffing", DATA_SETS, end):
        refit = functools.partial(solve, problem, data_guess(problem), batch=True)
        fits.append(median_time(refit, 0.2))
    fit, solution = np.mean(fits), refit()
    bands = median_time(lambda: path_variances(solution))
    posterior = sample_posterior(solution, draws=100, chains=1, processes=1)
    step = posterior.sampling_seconds / posterior.evaluations
    return np.array([fit, bands, step]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def with_more_data(verdicts):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        (short, _), (long, memory) = pool.map(costs, (200, 2000))
    for what, first, second in zip(("fit", "bands", "HMC step"), short, long, strict=True):
        print(
            f"{what:9} T = 200: {1e3 * first:6.2f} ms | T = 2,000: {1e3 * second:6.2f} ms | "
            f"{second / first:.1f}x"
        )
        verdicts.require(second <= 12 * first, f"{what} grows more than 12x")
    print(f"peak memory at T = 2,000: {memory:.0f} MiB")
    verdicts.require(memory < 1024, "over 1 GiB")


if __name__ == "__main__":
    checks = Verdicts()
    use_one_core()
    with_more_data(checks)
    beside_splu(checks)
    checks.conclude()
