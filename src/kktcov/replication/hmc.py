"""Hamiltonian Monte Carlo, as `kktcov sample` runs it."""

import numpy as np

from kktcov.commands.sample import sample_posterior
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.replication.chains import Chains


def hmc_chains(mode: CollocatedSolution, chains: int, draws: int, seed: int) -> Chains:
    """An evaluation here is of the density with its gradient."""
    found = sample_posterior(mode, draws=draws, chains=chains, seed=seed, processes=1)
    rates = np.array([record.acceptance.mean() for record in found.records])
    return Chains(found.names, found.draws, rates, found.evaluations, found.divergences)
