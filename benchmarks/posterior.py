"""Effective draws from Duffing's posterior, in the time that a peer takes for one Van der Pol fit.

    python benchmarks/posterior.py [--nuts-draws 300]

Warm-up is counted and compilation is not. NumPyro is run if it is installed. Exits with status 1 if
the posterior means disagree or the target is missed.
"""

import argparse
import importlib.util

import numpy as np
from common import Verdicts, median_time, paper_problems, timed, use_one_core
from peers import CasadiIpopt

from kktcov.commands.sample import sample_posterior
from kktcov.engines import solve
from kktcov.engines.collocation.starts.paths import data_guess
from kktcov.inference.sampling.diagnostics import summarise
from kktcov.replication.gibbs import HybridSampler

PARAMETERS = ["a", "b", "d", "sigma_y"]


def hmc(solution):
    posterior = sample_posterior(solution, draws=2000, chains=2, processes=1)
    return posterior.sampling_seconds, posterior.draws


def gibbs(solution):
    sampler = HybridSampler(solution)
    sampler.run("cholesky", cycles=2, seed=0)
    runs = [timed(sampler.run, "cholesky", cycles=5000, seed=0, chain=k) for k in range(4)]
    return sum(seconds for seconds, _ in runs), np.stack([run.draws[1000:] for _, run in runs])


def nuts(solution, draws):
    """On the same density, over the parameters, z(0) and the x path, started at the mode."""
    import jax
    import jax.numpy as jnp
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    problem, segment = solution.problem, solution.problem.segments[0]
    constants, steps = problem.study.experiments[0].constants, np.diff(segment.mesh)
    forcing = constants["gamma"] * np.cos(segment.times)

    def cost(point):
        (a, b, d, sigma, first), x = point[:5], point[5:]
        z = first + jnp.append(0, jnp.cumsum(steps * (x[1:] + x[:-1]) / 2))
        drift = forcing - a * z**3 - b * z - d * x
        noise = (jnp.diff(x) / steps - (drift[1:] + drift[:-1]) / 2) / constants["sigma_d"]
        misfit = (problem.samples.value - z[segment.row_nodes]) / sigma
        return jnp.sum(steps * (noise**2 - d)) / 2 + jnp.sum(misfit**2 / 2 + jnp.log(sigma))

    index = np.concatenate([np.arange(4), segment.states[0, 1:], segment.states[:, 0]])
    variances = solution.kkt.std(index) ** 2
    kernel = NUTS(potential_fn=cost, inverse_mass_matrix=variances, adapt_mass_matrix=False)
    chain = MCMC(kernel, num_warmup=draws // 3, num_samples=draws, progress_bar=False)

    def run(seed):
        chain.run(jax.random.key(seed), init_params=solution.z[index])
        return np.asarray(chain.get_samples())

    run(0)
    runs = [timed(run, seed) for seed in (1, 2)]
    return sum(seconds for seconds, _ in runs), np.stack([samples for _, samples in runs])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nuts-draws", type=int, default=300)
    nuts_draws, verdicts = parser.parse_args().nuts_draws, Verdicts()
    use_one_core()
    (problem,) = paper_problems("van_der_pol")
    peer, start = CasadiIpopt(problem), data_guess(problem)
    unit = median_time(lambda: peer.fit(problem, start))
    print(f"A Van der Pol fit by CasADi and IPOPT: {1e3 * unit:.0f} ms")

    (problem,) = paper_problems("duffing")
    solution = solve(problem, data_guess(problem))
    samplers = {"kktcov HMC": hmc, "the paper's sampler": gibbs}
    if nuts_draws and importlib.util.find_spec("numpyro"):
        samplers["NumPyro NUTS"] = lambda solution: nuts(solution, nuts_draws)
    reference = None
    for name, sampler in samplers.items():
        seconds, draws = sampler(solution)
        table = summarise(draws[:, :, :4], PARAMETERS)
        reference = table if reference is None else reference
        # A chain that has not mixed in one parameter overstates its ESS in the others.
        errors = reference["std"] * np.sqrt(1 / min(table["ess"]) + 1 / min(reference["ess"]))
        gap, rate = (
            max(abs(table["mean"] - reference["mean"]) / errors),
            min(table["ess"]) / seconds,
        )
        print(
            f"{name:20} least ESS {min(table['ess']):6.0f} in {seconds:5.1f} s | {rate:7.1f} a "
            f"second | {rate * unit:6.2f} per peer fit | means within {gap:.1f} standard errors"
        )
        verdicts.require(gap < 4, f"{name} disagrees")
        verdicts.require(sampler is not hmc or rate * unit >= 15, "under 15 draws per peer fit")
    verdicts.conclude()


if __name__ == "__main__":
    main()
