"""Dutra's hybrid sampler for an SDE's path and parameters, on the density exp(merit).

The independent variables are the noisy states at every node, the parameters, and the clean states
at the start. A cycle takes a Metropolis step on each in that order, and every so many cycles a
random-walk step moves them all at once. R, their block of the inverse KKT matrix, scales both.

A variable's own step can be read in two ways. `marginal` scales it by √R_ii, as the paper's text
says; `cholesky` by the diagonal of R's lower Cholesky factor, as the author's script does.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines.collocation.solution import CollocatedSolution
from kktcov.errors import InputError, KktcovError
from kktcov.replication.chains import Chains
from kktcov.replication.gibbs_gaussian import GaussianPath
from kktcov.replication.gibbs_path import ChainState, PathCost

READINGS = ("marginal", "cholesky")
START_ATTEMPTS = 100
WARM_UP_PARTS = 5  # The first of so many parts of a chain is discarded.


@dataclass(frozen=True)
class HybridChain:
    """`draws` has the estimates after each cycle, from the first, and `path` the last states."""

    names: list[str]
    draws: Floats
    path: Floats
    acceptance: float  # over the single and the full steps together
    evaluations: int  # passes over the path, with a whole sweep along it counted as one


class HybridSampler:
    """It starts from the joint MAP of one experiment of an SDE, on a trapezoid mesh."""

    def __init__(self, solution: CollocatedSolution) -> None:
        _check(solution)
        self._solution, problem = solution, solution.problem
        self._segment, self._noisy = problem.segments[0], list(problem.equations.noisy)
        initial = [self._segment.initial.get(name) for name in problem.study.model.states]
        # An estimated first value of a noisy state belongs to its path.
        self._leading = [index for i in self._noisy if (index := initial[i]) is not None]
        self._trailing = [i for i in range(len(problem.names)) if i not in self._leading]
        self._cost, self._gaussian = PathCost(problem), GaussianPath(solution)
        self.conditional_stds = self._gaussian.conditional_stds
        self.scales = functools.cache(self._scales)

    def _scales(self, reading: str) -> tuple[Floats, Floats]:
        """The scales of the estimates' steps, and of the noisy states' after the first node."""
        if reading == "cholesky":
            return self._gaussian.cholesky_diagonal(self._leading, self._trailing)
        stds = self._solution.kkt.std()
        return stds[: len(self._solution.estimates)], stds[self._segment.states[1:, self._noisy]]

    def run(
        self,
        reading: str,
        *,
        cycles: int,
        seed: int,
        chain: int = 0,
        gibbs_scale: float = 3.2,
        full_scale: float = 1.8,
        period: int = 15,
    ) -> HybridChain:
        """A chain from the mode plus a draw from N(0, R). `seed` and `chain` set its randomness."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain,)))
        estimate_scales, path_scales = (gibbs_scale * scales for scales in self.scales(reading))
        variables = estimate_scales.size + path_scales.size
        point = self._start(rng)
        draws = np.empty((cycles, len(estimate_scales)))
        accepted = 0
        for cycle in range(cycles):
            point, leading = self._step_estimates(rng, point, self._leading, estimate_scales)
            jumps = path_scales * rng.standard_normal(path_scales.shape)
            along = self._cost.sweep(point, jumps, rng.standard_exponential(jumps.shape))
            point, trailing = self._step_estimates(rng, point, self._trailing, estimate_scales)
            accepted += leading + along + trailing
            if (cycle + 1) % period == 0:
                moved = self._perturb(rng, point.estimates, point.path, full_scale / variables**0.5)
                if _accepts(rng, point, moved):
                    point, accepted = moved, accepted + 1
            draws[cycle] = point.estimates
        steps = cycles * variables + cycles // period
        passes = cycles * (len(estimate_scales) + 1) + cycles // period
        return HybridChain(
            self._solution.problem.names, draws, point.path, accepted / steps, passes
        )

    def run_chains(self, reading: str, chains: int, cycles: int, **options: Any) -> Chains:
        """Several chains, without their warm-up."""
        runs = [self.run(reading, cycles=cycles, chain=k, **options) for k in range(chains)]
        draws = np.stack([run.draws[cycles // WARM_UP_PARTS :] for run in runs])
        rates = np.array([run.acceptance for run in runs])
        return Chains(runs[0].names, draws, rates, sum(run.evaluations for run in runs))

    def _start(self, rng: np.random.Generator) -> ChainState:
        mode = self._solution.estimates, self._solution.z[self._segment.states]
        for _ in range(START_ATTEMPTS):
            point = self._perturb(rng, *mode, 1.0)
            if np.isfinite(point.cost):
                return point
        raise KktcovError("no perturbation of the mode has a positive density, so none can start")

    def _step_estimates(
        self, rng: np.random.Generator, point: ChainState, indices: list[int], scales: Floats
    ) -> tuple[ChainState, int]:
        accepted = 0
        for index in indices:
            estimates = point.estimates.copy()
            estimates[index] += scales[index] * rng.standard_normal()
            moved = self._cost.complete(estimates, point.path)
            if _accepts(rng, point, moved):
                point, accepted = moved, accepted + 1
        return point, accepted

    def _perturb(
        self, rng: np.random.Generator, estimates: Floats, path: Floats, scale: float
    ) -> ChainState:
        of_estimates, of_path = self._gaussian.draw(rng)
        path = path.copy()
        path[1:, self._noisy] += scale * of_path
        return self._cost.complete(estimates + scale * of_estimates, path)


def _accepts(rng: np.random.Generator, point: ChainState, moved: ChainState) -> bool:
    """Metropolis's rule, as -log of a uniform number is exponential. NaN is refused."""
    return bool(moved.cost - point.cost < rng.standard_exponential())


def _check(solution: CollocatedSolution) -> None:
    problem = solution.problem
    faults = {
        "has no diffusion": not problem.equations.noisy,
        "has an unknown diffusion": any(g.free_symbols for g in problem.equations.diffusion),
        f"uses the {problem.scheme.name} scheme": problem.scheme.name != "trapezoid",
        "has the path integrated out": not problem.divergence,
        "has several experiments": len(problem.segments) > 1,
        "has an estimate on a bound": np.any(solution.at_bound | (problem.lower == problem.upper)),
    }
    for fault, found in faults.items():
        if found:
            raise InputError(
                "the hybrid sampler needs the joint MAP of one experiment of an SDE, by the "
                f"trapezoid scheme and clear of all bounds, but this fit {fault}"
            )
