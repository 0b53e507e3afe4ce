"""`kktcov.sample`: Hamiltonian Monte Carlo over a study's estimates and its whole path."""

import functools
from dataclasses import replace
from numbers import Real

from kktcov.commands.arguments import DataSource, StudySource, as_study, input_files
from kktcov.engines import Solution
from kktcov.errors import InputError
from kktcov.inference.estimate import explaining_failure
from kktcov.inference.sampling.fits import starting_fits
from kktcov.inference.sampling.sampler import run_chain, run_chains
from kktcov.results.posterior.result import Posterior
from kktcov.search.options import SearchOptions, check_count
from kktcov.study import require

FEWEST_DRAWS, MOST_DRAWS, MOST_CHAINS = 10, 10_000_000, 1000
# The fit's other warnings are about its error bars, which the draws replace.
_FIT_WARNINGS = ("coarse_mesh", "local_optimum", "other_optimum")


def sample(
    study: StudySource,
    data: DataSource = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    acceptance: float | None = None,
    solver: str = "auto",
    starts: int | None = None,
    allow_flat: bool = False,
    processes: int | None = None,
    progress: bool = False,
) -> Posterior:
    """Fit the study, and draw from its posterior: `draws` in each chain, after a warm-up.

    The result depends on `seed`, and not on `processes`, which defaults to all usable cores.
    `acceptance` is what the step size is tuned for; nearer to 1 it is smaller and diverges less.
    `starts` is for the fit. Without `allow_flat`, a flat direction needs a bound or a prior.
    Raises InputError for a chaotic ODE, a `when` event or a step that moves, and whatever `fit`
    raises.
    """
    _check(draws, chains, seed, acceptance, processes)
    search = SearchOptions(starts, processes=processes, allow_flat=allow_flat, progress=progress)
    loaded = as_study(study, data)
    require(loaded, "sample")
    with explaining_failure(loaded):
        fit, start = starting_fits(loaded, solver, search)
    for warning in start.search_warnings:
        if warning.kind == "jump":
            raise InputError(f"the sampler needs derivatives. {warning.message}")
    posterior = sample_posterior(
        start.solution,
        draws=draws,
        chains=chains,
        seed=seed,
        acceptance=acceptance,
        processes=processes,
        progress=progress,
    )
    inherited = [warning for warning in start.search_warnings if warning.kind in _FIT_WARNINGS]
    return replace(
        posterior,
        solution=fit.solution,
        caveats=[*posterior.caveats, *inherited],
        inputs=input_files(study, data),
    )


def sample_posterior(
    solution: Solution,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    acceptance: float | None = None,
    processes: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The second half of `sample`, for those who have the optimum."""
    _check(draws, chains, seed, acceptance, processes)
    run = functools.partial(
        run_chain, draws=draws, seed=seed, acceptance=acceptance, progress=progress
    )
    found = run_chains(solution.problem.posterior(solution), run, chains, processes)
    reference, records = found.reference, found.records
    return Posterior(
        solution, reference.problem, reference.reported_paths(), records, seed, *found[2:]
    )


def _check(
    draws: int, chains: int, seed: int, acceptance: float | None, processes: int | None
) -> None:
    check_count("draws", draws, FEWEST_DRAWS)
    check_count("chains", chains, 1)
    check_count("seed", seed, 0)
    check_count("processes", 1 if processes is None else processes, 1)
    if chains > MOST_CHAINS:
        raise InputError(f"chains is {chains:,}, over the limit of {MOST_CHAINS:,}")
    if int(draws) * int(chains) > MOST_DRAWS:
        total = int(draws) * int(chains)
        raise InputError(f"draws times chains is {total:,}, over the limit of {MOST_DRAWS:,}")
    if acceptance is not None and not (isinstance(acceptance, Real) and 0.5 <= acceptance < 1):
        raise InputError(f"acceptance must be at least 0.5 and below 1, not {acceptance!r}")
