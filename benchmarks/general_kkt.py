"""The covariance of a KKT matrix whose structure is not known, beside SciPy's sparse LU.

    python benchmarks/general_kkt.py [--repeats 3] [--chain 200000] [--skip-default-splu]

It exits with status 1 if the answers disagree or a target is missed.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from kktcov import Covariance
from kktcov.engines import solve
from kktcov.engines.collocation.engine import Collocation
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.readers.load import load_study

LEAST_SPEED_UP = 20
MOST_MEMORY = 1024  # MiB


def van_der_pol():
    """H and J at a fit of the paper's first example: 2,001 nodes of two states, mu and sigma."""
    import pandas as pd
    from scipy.integrate import odeint

    times = np.linspace(0, 20, 201)
    path = odeint(lambda x, _: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]], [0, 1], times)
    measured = path[:, 0] + 0.1 * np.random.default_rng(0).standard_normal(len(times))
    study = {
        "states": {"x1": "x2", "x2": "mu*(1 - x1**2)*x2 - x1"},
        "outputs": {"y": {"value": "x1", "sigma": "sigma"}},
        "parameters": {"mu": 1.0, "sigma": 0.2},
        "mesh": {"scheme": "trapezoid", "step": 0.01},
    }
    problem = Collocation.of(load_study(study, pd.DataFrame({"t": times, "y": measured})))
    solution = solve(problem, data_guess(problem))
    _, jacobian, hessian = problem.derivatives(solution.z, solution.multipliers)

    # A study holds the initial state twice, tied by a constraint; the paper holds it once.
    segment = problem.segments[0]
    index = np.arange(problem.size)
    index[list(segment.initial.values())] = segment.states[0]
    index = np.unique(index, return_inverse=True)[1]
    merge = sparse.csr_array((np.ones(problem.size), (np.arange(problem.size), index)))
    jacobian = jacobian @ merge
    return merge.T @ hessian @ merge, jacobian[abs(jacobian).sum(axis=1) > 0]


def ours(hessian, jacobian):
    return Covariance.from_kkt(hessian, jacobian).std()


def splu_as_it_comes(hessian, jacobian):
    matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csc")
    return a_solve_per_column(splu(matrix), range(hessian.shape[0]))


def splu_told_the_structure(hessian, jacobian):
    """By itself SuperLU pivots on the parameters' dense rows, and its factors fill in."""
    matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")
    dense = np.diff(matrix.indptr) > 100
    rest = np.flatnonzero(~dense)
    order = np.append(rest[reverse_cuthill_mckee(matrix[rest][:, rest])], np.flatnonzero(dense))
    shrink = np.where(dense, 2.0**-30, 1.0)[order]
    factor = splu((sparse.diags_array(shrink) @ matrix[order][:, order]).tocsc(), "NATURAL")
    places = np.argsort(order)[: hessian.shape[0]]
    return a_solve_per_column(factor, places) * np.sqrt(shrink[places])


def a_solve_per_column(factor, columns):
    unit, variances = np.zeros(factor.shape[0]), np.empty(len(columns))
    for place, index in enumerate(columns):
        unit[index] = 1.0
        variances[place] = factor.solve(unit)[index]
        unit[index] = 0.0
    return np.sqrt(variances)


def timed(function, matrices, repeats=1):
    """The shortest time in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*matrices)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def long_chain(variables):
    """A random walk with unit steps and measurements: seconds, peak MiB, and the error midway."""
    nodes = (variables + 1) // 2
    steps = sparse.eye_array(nodes - 1, nodes, k=1) - sparse.eye_array(nodes - 1, nodes)
    jacobian = sparse.hstack([steps, -sparse.eye_array(nodes - 1, variables - nodes)])
    ours(np.eye(2), np.ones((1, 2)))
    with threadpool_limits(1):
        seconds, std = timed(ours, (sparse.eye_array(variables), jacobian))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mebibytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return seconds, mebibytes, abs(std[nodes // 2] ** 2 * np.sqrt(5) - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="the shortest time counts")
    parser.add_argument("--chain", type=int, default=200_000, help="variables in the long chain")
    parser.add_argument("--skip-default-splu", action="store_true", help="it takes half a minute")
    arguments = parser.parse_args()

    matrices = van_der_pol()
    with threadpool_limits(1):
        first, _ = timed(ours, matrices)
        seconds, std = timed(ours, matrices, 4 * arguments.repeats)
        peers = {"told the structure": timed(splu_told_the_structure, matrices, arguments.repeats)}
        if not arguments.skip_default_splu:
            peers["as it comes"] = timed(splu_as_it_comes, matrices)
    print(f"Van der Pol, the standard deviations of all {len(std):,} variables")
    print(f"  from_kkt(...).std(): {1e3 * seconds:.1f} ms (first call {first:.2f} s)")
    for name, (peer_seconds, _) in peers.items():
        print(
            f"  splu {name}: {1e3 * peer_seconds:.0f} ms, {peer_seconds / seconds:.0f} times that"
        )
    gap = max(abs(std / peer_std - 1).max() for _, peer_std in peers.values())
    speed_up = min(peer_seconds for peer_seconds, _ in peers.values()) / seconds
    print(f"  the target is {LEAST_SPEED_UP} times; the answers agree to {gap:.0e}")

    # A process of its own, so that the peak is this problem's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak, error = pool.submit(long_chain, arguments.chain).result()
    print(f"A chain of {arguments.chain:,} variables")
    print(f"  {seconds:.2f} s; the process peaks at {peak:.0f} MiB (limit {MOST_MEMORY})")
    print(f"  the variance midway is 1/sqrt(5) to {error:.0e}")
    passed = gap < 1e-5 and error < 1e-9 and speed_up >= LEAST_SPEED_UP and peak <= MOST_MEMORY
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
