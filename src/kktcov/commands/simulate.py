"""`kktcov.simulate`: run a model, and draw noisy measurements of it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kktcov.commands.arguments import (
    DataSource,
    FitSource,
    StudySource,
    as_stored,
    going_on,
    open_study,
)
from kktcov.inference.prediction.clocks import clock_warnings
from kktcov.inference.prediction.history import resumption_notes
from kktcov.inference.simulation.trial import from_last_state, run_trial
from kktcov.inference.stored import check_same_model
from kktcov.readers.read_back import read_back_fault
from kktcov.readers.writing import data_table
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
    Those that begin after a fit's start go on along its path.
    """
    check_count("seed", seed, 0)
    stored = None if fit is None else as_stored(fit)
    fitted = stored.fitted_starts(takes_initial=True) if stored else None
    loaded = open_study(study, data, times=times, require_measurements=False, fitted=fitted)
    if stored and times is not None:  # Given times have no label of their own.
        loaded = replace(loaded, time_label=stored.time_label or loaded.time_label)
    warnings = check_same_model(stored, loaded) if stored else []
    source = "the stored fit" if stored else "the guesses"
    whole = loaded
    if stored and fit is not None:
        loaded, whole = going_on(loaded, study, fit, stored)
        for single in (replace(whole, experiments=(e,)) for e in whole.experiments):
            warnings += clock_warnings(single, stored, poor=False)
        whole = from_last_state(whole, loaded, stored)
    is_later = np.array(
        [not e.start_is_stated and e.start < e.times[0] for e in loaded.experiments]
    )
    trial = run_trial(whole, stored, int(seed), is_later)
    result = Simulation(loaded, trial, source, int(seed), warnings + trial.problem.path_warnings())
    if not isinstance(study, Study) and not resumption_notes(loaded):
        # A `rows` that tests the measurements is meant to select among the drawn ones too.
        marked = loaded.with_blanks_marked()
        result.unreadable = read_back_fault(study, marked, lambda: data_table(marked))
    return result
