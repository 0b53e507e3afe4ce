"""`kktcov.sample`: Hamiltonian Monte Carlo over a study's estimates and its whole path."""

from collections.abc import Mapping
from typing import Any

from kktcov.commands.arguments import DataSource, FitSource, StudySource, guessed, open_study
from kktcov.engines import Solution
from kktcov.errors import InputError
from kktcov.inference.estimate import explaining_failure
from kktcov.inference.sampling.fits import starting_fits
from kktcov.inference.sampling.sampler import ChainOptions, run_chains
from kktcov.inference.unbounded import refuse_unbounded
from kktcov.results.posterior import Posterior
from kktcov.search.options import SearchOptions
from kktcov.study import require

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
    guesses: FitSource | Mapping[str, float] | None = None,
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
    options = ChainOptions(draws, chains, seed, acceptance, processes, progress)
    search = SearchOptions(starts, processes=processes, allow_flat=allow_flat, progress=progress)
    loaded = guessed(open_study(study, data), guesses)
    require(loaded, "sample")
    refuse_unbounded(loaded)
    with explaining_failure(loaded):
        fit, start = starting_fits(loaded, solver, search)
    for warning in start.optimum.warnings:
        if warning.kind == "jump":
            raise InputError(f"the sampler needs derivatives. {warning.message}")
    run = run_chains(start.solution, options)
    run.warnings.extend(w for w in start.optimum.warnings if w.kind in _FIT_WARNINGS)
    return Posterior(fit.solution, run, seed)


def sample_posterior(solution: Solution, **options: Any) -> Posterior:
    """The second half of `sample`, for those who have the optimum. It takes `ChainOptions`."""
    chosen = ChainOptions(**options)
    return Posterior(solution, run_chains(solution, chosen), chosen.seed)
