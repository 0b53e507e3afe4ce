"""A fit with its standard deviations, beside other tools: one core, the same data and guesses.

    python benchmarks/fits.py [--data-sets 20]

Each tool fits each data set in turn, and the medians are compared. Exits with status 1 if the
answers disagree or a target is missed. JAX takes part where `jax` and `optimistix` are installed.
"""

import argparse
import importlib.util

import numpy as np
from common import (
    Verdicts,
    aircraft,
    median_time,
    paper_problems,
    pinene,
    refits,
    timed,
    use_one_core,
)
from peers import CasadiFatrop, CasadiIpopt, SingleShooting

from kktcov.engines import solve
from kktcov.engines.collocation.starts.paths import data_guess

# In standard deviations. Single shooting solves the ODE itself, so it differs by the mesh's error.
AGREEMENT = {CasadiIpopt: 1e-4, CasadiFatrop: 1e-4, SingleShooting: 0.3}


def ours(problem, start):
    solution = solve(problem, start, "newton", batch=True)
    return solution.estimates, np.sqrt(solution.estimate_covariance().diagonal())


def compare(name, problems, peers, target, verdicts):
    starts = [data_guess(problem) for problem in problems]
    set_up, _ = timed(ours, problems[0], starts[0])
    cases = list(zip(problems, starts, strict=True))
    guess = median_time(lambda: data_guess(problems[0]), 0.2)
    print(f"\n{name}: {problems[0].size:,} variables; the shared guess takes {1e3 * guess:.2f} ms")
    for kind in peers:
        peer_set_up, peer = timed(kind, problems[0])
        own, theirs, gaps = [], [], []
        for case in cases:
            own.append(median_time(lambda case=case: ours(*case), 0.02))
            (values, stds), (seconds, (other, other_stds)) = ours(*case), timed(peer.fit, *case)
            theirs.append(seconds)
            gaps.append([max(abs(other - values) / stds), max(abs(other_stds / stds - 1))])
        ratio, (moved, widened) = np.median(theirs) / np.median(own), np.max(gaps, axis=0)
        print(
            f"  kktcov {1e3 * np.median(own):7.3f} ms (set-up {set_up:.1f} s) | {kind.__name__:14} "
            f"{1e3 * np.median(theirs):7.1f} ms (set-up {peer_set_up:.1f} s) | {ratio:5.0f}x | "
            f"estimates differ by {moved:.0e} std, stds by {widened:.0e}"
        )
        verdicts.require(moved < AGREEMENT[kind], f"{name} disagrees with {kind.__name__}")
        verdicts.require(widened < max(AGREEMENT[kind], 2e-3), f"{name}'s stds disagree")
        verdicts.require(kind is not CasadiIpopt or ratio >= target, f"{name} under {target}x")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=20)
    count, verdicts = parser.parse_args().data_sets, Verdicts()
    use_one_core()
    if importlib.util.find_spec("optimistix"):
        from jax_peer import JaxShooting

        AGREEMENT[JaxShooting] = AGREEMENT[SingleShooting]
    compare("Van der Pol", paper_problems("van_der_pol", count), list(AGREEMENT), 50, verdicts)
    compare("pinene", refits(pinene(), count), [CasadiIpopt], 10, verdicts)
    compare("aircraft", refits(aircraft(), count), [CasadiIpopt], 10, verdicts)
    verdicts.conclude()


if __name__ == "__main__":
    main()
