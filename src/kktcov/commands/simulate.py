"""`kktcov.simulate`: run a model, and draw noisy measurements of it."""

from dataclasses import replace

from numpy.typing import ArrayLike

from kktcov.commands.arguments import (
    DataSource,
    FitSource,
    StudySource,
    as_stored,
    as_study,
    input_files,
)
from kktcov.errors import InputError
from kktcov.inference.simulation.trial import run_trial
from kktcov.inference.stored import check_same_model
from kktcov.readers.bare import study_at_times
from kktcov.results.base import frame
from kktcov.results.simulation import Simulation
from kktcov.search.options import check_count
from kktcov.study import Study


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
    if times is None:
        loaded = as_study(study, data, require_measurements=False)
    elif data is not None or isinstance(study, Study):
        raise InputError("the data have their own times, so `times` cannot be given too")
    else:
        loaded = study_at_times(study, times)
    stored = None if fit is None else as_stored(fit)
    if stored and times is not None:  # Given times have no label of their own.
        loaded = replace(loaded, time_label=stored.time_label or loaded.time_label)
    warnings = check_same_model(stored, loaded) if stored else []
    source = "the stored fit" if stored else "the guesses"
    files = input_files(study, data if times is None else frame({}))
    return Simulation(
        loaded, run_trial(loaded, stored, int(seed)), source, int(seed), warnings, files
    )
