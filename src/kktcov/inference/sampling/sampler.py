"""Several chains, on a mesh that is fine enough for their draws."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Solution, sample_costs
from kktcov.engines.posterior.reference import Reference
from kktcov.engines.refinement import Halving, refine
from kktcov.errors import Caveat, InputError
from kktcov.inference.sampling.chain import Chain, ChainRecord, misjudged
from kktcov.inference.sampling.improper import improper_warnings
from kktcov.processes import map_in_processes
from kktcov.progress import passing_bar
from kktcov.search.options import check_count

FEWEST_DRAWS, MOST_DRAWS, MOST_CHAINS = 10, 10_000_000, 1000
# The fit's mesh suits the optimum. It suits the posterior if halving it changes the log density of
# the draws by less than this, which bounds the shift of any mean in standard deviations.
_MESH_ERROR, _CHECKED_DRAWS, _REFINEMENTS = 0.03, 100, 3


@dataclass(frozen=True)
class ChainOptions:
    """These are the arguments of `kktcov.sample` that concern the chains."""

    draws: int = 1000
    chains: int = 4
    seed: int = 0
    acceptance: float | None = None
    processes: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_count("draws", self.draws, FEWEST_DRAWS)
        check_count("chains", self.chains, 1, MOST_CHAINS)
        check_count("draws times chains", int(self.draws) * int(self.chains), 1, MOST_DRAWS)
        check_count("seed", self.seed, 0)
        check_count("processes", 1 if self.processes is None else self.processes, 1)
        wanted = self.acceptance
        if wanted is not None and not (isinstance(wanted, Real) and 0.5 <= wanted < 1):
            raise InputError(f"acceptance must be at least 0.5 and below 1, not {wanted!r}")


class ChainRun(NamedTuple):
    """The time and the evaluations include those of chains that had to be run again."""

    reference: Reference
    records: list[ChainRecord]
    seconds: float
    evaluations: int
    warnings: list[Caveat]
    options: ChainOptions

    def log_likelihoods(self) -> Floats:
        """Each sample's in each draw of each chain.

        The paths behind them would fill the memory, so the chains are run again from their seeds.
        """
        problem, options = self.reference.problem, replace(self.options, progress=False)
        outputs, found = problem.equations.outputs, []

        def see(z: Floats) -> None:
            found.append(-sample_costs(outputs, problem.samples, *problem.expected(z), 0).cost)

        for index, record in enumerate(self.records):
            _run_chain(options, self.reference, record.is_thorough, index, see)
        return np.reshape(found, (len(self.records), options.draws, -1))


def run_chains(solution: Solution, options: ChainOptions) -> ChainRun:
    first, run = solution.problem.posterior(solution), partial(_run_chain, options)
    count, processes = options.chains, options.processes

    def sampled(reference: Reference, before: ChainRun) -> ChainRun:
        # This loads the kernels once, for all the workers.
        Chain(reference, np.random.default_rng(0), lambda: None).transition()
        started = time.perf_counter()
        records = list(map_in_processes(partial(run, reference, False), range(count), processes))
        evaluations = before.evaluations + sum(record.evaluations for record in records)
        if misjudged(records):
            doubted = [index for index, record in enumerate(records) if record.seemed_gaussian]
            again = map_in_processes(partial(run, reference, True), doubted, processes)
            for index, record in zip(doubted, again, strict=True):
                records[index] = record
                evaluations += record.evaluations
        seconds = before.seconds + time.perf_counter() - started
        return ChainRun(reference, records, seconds, evaluations, before.warnings, options)

    def halve(chains: ChainRun) -> Halving[ChainRun]:
        def refined(stalled: bool) -> ChainRun | None:
            finer = chains.reference.refined()
            return None if finer is None else sampled(finer, chains)

        # The draws of an improper posterior go anywhere, so no mesh would do for them.
        error = 0.0 if chains.warnings else _mesh_error(chains.reference, chains.records)
        return Halving(chains, error / _MESH_ERROR, refined, error)

    nothing = ChainRun(first, [], 0.0, 0, improper_warnings(first), options)
    halving = refine(sampled(first, nothing), halve, _REFINEMENTS)
    if halving.excess > 1:
        halving.result.warnings.append(_coarse_mesh(halving.error))
    return halving.result


def _run_chain(
    options: ChainOptions,
    reference: Reference,
    thorough: bool,
    index: int,
    see: Callable[[Floats], None] | None = None,
) -> ChainRecord:
    rng = np.random.default_rng(np.random.SeedSequence(options.seed, spawn_key=[index]))
    draws, title = options.draws, f"chain {index}, warm-up"
    with passing_bar(options.progress, 1, desc=title, unit=" draws", position=index % 8) as bar:
        chain = Chain(reference, rng, bar.update)
        chain.warm_up(draws, options.acceptance, thorough)
        bar.n, bar.total, bar.desc = 0, draws, f"chain {index}"
        bar.last_print_n = 0
        return chain.draw(draws, see)


def _mesh_error(reference: Reference, records: list[ChainRecord]) -> float:
    """The spread, over some of the draws, of what a finer mesh adds to their cost."""
    draws = np.vstack([record.draws for record in records])
    with np.errstate(all="ignore"):
        changes = reference.mesh_changes(draws[:: max(1, len(draws) // _CHECKED_DRAWS)])
    return float(np.std(np.nan_to_num(changes, nan=1, posinf=1, neginf=1)))


def _coarse_mesh(error: float) -> Caveat:
    message = (
        "Some draws lie where the mesh is too coarse for the model: halving it changes their log "
        f"density by about {error:.2g}. Narrow the priors, or give a shorter `mesh: {{step: ...}}`."
    )
    return Caveat("coarse_mesh", [], message)
