"""`kktcov.Tracker` on a noisy Van der Pol oscillator: its coverage, its time and memory over a long
record, and one update beside do-mpc's moving-horizon estimator (`pip install do-mpc`).
"""

import argparse
import resource
import statistics
import warnings

import numpy as np
from common import Verdicts, timed, use_one_core

import kktcov

PERIOD, DIFFUSION, SIGMA, HORIZON, SUBSTEPS = 0.1, 0.3, 0.1, 20, 100
STUDY = {
    "states": {"p": "v", "v": "mu*(1 - p^2)*v - p"},
    "diffusion": {"v": DIFFUSION},
    "initial": {"p": {"prior": {"normal": [2, 1]}}, "v": {"prior": {"normal": [0, 1]}}},
    "parameters": {"mu": {"guess": 0.8, "prior": {"normal": [0.8, 0.5]}}},
    "outputs": {"y": {"value": "p", "sigma": SIGMA}},
}


def simulate(count):
    rng, path, step = np.random.default_rng(0), np.empty((count, 2)), PERIOD / SUBSTEPS
    p, v = 2.0, 0.0
    for k in range(count):
        path[k] = p, v
        for kick in (DIFFUSION * np.sqrt(step) * rng.standard_normal(SUBSTEPS)).tolist():
            p += step / 2 * v
            v += step * ((1 - p * p) * v - p) + kick
            p += step / 2 * v
    return path, path[:, 0] + SIGMA * rng.standard_normal(count)


def by_kktcov(samples):
    """Each update's time and figures, and the process's peak memory in MB after each tenth."""
    tracker, memory = kktcov.Tracker(STUDY, horizon=HORIZON), []
    seconds, figures = np.ones(len(samples)), np.ones((len(samples), 3, 2))
    for k, sample in enumerate(samples):
        seconds[k], figures[k] = timed(tracker.update, PERIOD * k, {"y": sample})
        if (k + 1) % (len(samples) // 10) == 0:
            memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return seconds, figures, memory


def by_do_mpc(samples):
    """It has no arrival cost to compute, so it gets fixed weights of about the right size."""
    warnings.simplefilter("ignore")  # About its optional parts, and CasADi's next release.
    import do_mpc

    model = do_mpc.model.Model("continuous")
    p, v = (model.set_variable("_x", name) for name in "pv")
    mu = model.set_variable("_p", "mu")
    model.set_rhs("p", v)
    model.set_rhs("v", mu * (1 - p**2) * v - p, process_noise=True)
    model.set_meas("y", p, meas_noise=True)
    model.setup()
    estimator = do_mpc.estimator.MHE(model, ["mu"])
    estimator.set_param(n_horizon=HORIZON, t_step=PERIOD, meas_from_data=True)
    estimator.settings.supress_ipopt_output()
    estimator.set_default_objective(
        P_x=np.diag([0.05**-2, 0.15**-2]),
        P_v=np.array([[SIGMA**-2]]),
        P_p=np.array([[0.1**-2]]),
        P_w=np.array([[PERIOD / DIFFUSION**2]]),
    )
    estimator.setup()
    estimator.x0, estimator.p_est0 = np.array([2.0, 0.0]), 0.8
    estimator.set_initial_guess()
    seconds, states = zip(
        *(timed(estimator.make_step, np.array([[y]])) for y in samples), strict=True
    )
    return seconds, np.reshape(states, (-1, 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000)
    use_one_core()
    verdicts, (path, samples) = Verdicts(), simulate(parser.parse_args().samples)
    seconds, figures, memory = by_kktcov(samples)
    misses = figures[:, :2, 0] - path
    coverage = np.mean(abs(misses) < 1.96 * figures[:, :2, 1], axis=0)
    first, last = (1e3 * np.median(part) for part in np.array_split(seconds, 10)[::9])
    print(
        f"{len(samples):,} samples, horizon {HORIZON}; mu ends at",
        "{:.4f} ± {:.4f}".format(*figures[-1, 2]),
    )
    print(f"The 95% bands cover {coverage[0]:.1%} of p and {coverage[1]:.1%} of v.")
    print(f"An update takes {first:.3f} ms in the first tenth, and {last:.3f} ms in the last.")
    print(f"Peak memory: {memory[0]:.0f} MB after the first tenth, {memory[-1]:.0f} MB at the end.")
    verdicts.require(np.all(abs(coverage - 0.95) < 0.03), "coverage outside 92 to 98%")
    verdicts.require(last < 1.5 * first and memory[-1] < memory[0] + 5, "time or memory grows")

    shared = slice(5 * HORIZON, 500)
    peer_seconds, peer_states = by_do_mpc(samples[: shared.stop])
    own, peer = (statistics.median(times[shared]) for times in (seconds, peer_seconds))
    print("\n| Tool | An update | RMS error of p | of v | Gives stds |\n|---|--:|--:|--:|---|")
    rows = ("kktcov", own, misses, "yes"), ("do-mpc", peer, peer_states - path[: shared.stop], "no")
    for name, time, errors, stds in rows:
        p, v = np.sqrt(np.mean(errors[shared] ** 2, axis=0))
        print(f"| {name} | {1e3 * time:.3f} ms | {p:.3f} | {v:.3f} | {stds} |")
    print(f"\nkktcov is {peer / own:.0f} times as fast.")
    verdicts.require(peer > 5 * own, "under 5x")
    verdicts.conclude()
