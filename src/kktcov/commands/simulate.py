"""`kktcov.simulate`: run a model, and draw noisy measurements of it."""

from dataclasses import replace

from numpy.typing import ArrayLike

from kktcov.commands.arguments import DataSource, FitSource, StudySource, as_stored, open_study
from kktcov.inference.simulation.trial import run_trial
from kktcov.inference.stored import check_same_model
from kktcov.results.simulation import Simulation
from kktcov.search.options import check_count


def simulate(
    study: StudySource,
    data: DataSource = None,
    *,
    times: ArrayLike | None = None,
    fit: FitSource | None = None,
    seed: int = 0,
) -> Simulation:
    """Run the model at the guesses, or at a fit or its folder, and draw noisy measurements.

    The rows are those of the study's data, of `data`, or else `times`. No measurements are needed.
    """
    check_count("seed", seed, 0)
    loaded = open_study(study, data, times=times, require_measurements=False)
    stored = None if fit is None else as_stored(fit)
    if stored and times is not None:  # Given times have no label of their own.
        loaded = replace(loaded, time_label=stored.time_label or loaded.time_label)
    warnings = check_same_model(stored, loaded) if stored else []
    source = "the stored fit" if stored else "the guesses"
    trial = run_trial(loaded, stored, int(seed))
    return Simulation(loaded, trial, source, int(seed), warnings)
