"""Several chains, on a mesh that is fine enough for their draws."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from kktcov.engines.posterior.reference import Reference
from kktcov.engines.refinement import Halving, refine
from kktcov.errors import Caveat
from kktcov.inference.sampling.chain import Chain, ChainRecord, misjudged
from kktcov.inference.sampling.improper import improper_warnings
from kktcov.processes import map_in_processes
from kktcov.progress import Progress

# The fit's mesh suits the optimum. It suits the posterior if halving it changes the log density of
# the draws by less than this, which bounds the shift of any mean in standard deviations.
_MESH_ERROR, _CHECKED_DRAWS, _REFINEMENTS = 0.03, 100, 3


class ChainRun(NamedTuple):
    """The time and the evaluations include those of chains that had to be run again."""

    reference: Reference
    records: list[ChainRecord]
    seconds: float
    evaluations: int
    warnings: list[Caveat]


def run_chains(
    first: Reference,
    run: Callable[[Reference, bool, int], ChainRecord],
    count: int,
    processes: int | None,
) -> ChainRun:
    """`run` is `run_chain` with its options."""

    def sampled(reference: Reference, before: ChainRun) -> ChainRun:
        Chain(reference, np.random.default_rng(0), lambda: None).transition()  # This compiles.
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
        return ChainRun(reference, records, seconds, evaluations, before.warnings)

    def halve(chains: ChainRun) -> Halving[ChainRun]:
        def refined(stalled: bool) -> ChainRun | None:
            finer = chains.reference.refined()
            return None if finer is None else sampled(finer, chains)

        # The draws of an improper posterior go anywhere, so no mesh would do for them.
        error = 0.0 if chains.warnings else _mesh_error(chains.reference, chains.records)
        return Halving(chains, error / _MESH_ERROR, refined, error)

    nothing = ChainRun(first, [], 0.0, 0, improper_warnings(first))
    halving = refine(sampled(first, nothing), halve, _REFINEMENTS)
    if halving.excess > 1:
        halving.result.warnings.append(_coarse_mesh(halving.error))
    return halving.result


def run_chain(
    reference: Reference,
    thorough: bool,
    index: int,
    *,
    draws: int,
    seed: int,
    acceptance: float | None,
    progress: bool,
) -> ChainRecord:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[index]))
    with Progress(
        desc=f"chain {index}, warm-up",
        unit=" draws",
        position=index % 8,
        delay=1,
        leave=False,
        disable=None if progress else True,
    ) as bar:
        chain = Chain(reference, rng, bar.update)
        chain.warm_up(draws, acceptance, thorough)
        bar.n, bar.total, bar.desc = 0, draws, f"chain {index}"
        bar.last_print_n = 0
        return chain.draw(draws)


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
