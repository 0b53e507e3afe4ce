"""`kktcov.predict`: run a stored fit on other data."""

from dataclasses import replace

import numpy as np

from kktcov.commands.arguments import (
    DataSource,
    FitSource,
    StudySource,
    as_stored,
    going_on,
    open_study,
)
from kktcov.engines.local import SOLVERS
from kktcov.inference.derived import Quantity
from kktcov.inference.estimate import check_choice
from kktcov.inference.prediction.clocks import clock_warnings
from kktcov.inference.prediction.forecast import forecast
from kktcov.inference.prediction.held import Held, hold, own_diffusions
from kktcov.inference.prediction.history import later_part
from kktcov.inference.stored import StoredFit, stored_fit_warnings
from kktcov.results.prediction import Prediction, poor_predictions
from kktcov.results.scores import score


def predict(
    study: StudySource,
    data: DataSource = None,
    *,
    fit: FitSource,
    solver: str = "auto",
) -> Prediction:
    """Run a fit, or the folder it was saved to, on other data or new inputs.

    The shared parameters keep their fitted values, and their uncertainty enters the bands. An
    experiment's own initial states and parameters are estimated from its measurements; where it
    has none, they too come from the fit, and rows that begin later go on along the fitted path.
    """
    check_choice("solver", solver, SOLVERS)
    stored = as_stored(fit)
    loaded = open_study(study, data, require_measurements=False, fitted=stored.fitted_starts())
    warnings = stored_fit_warnings(stored, loaded)
    loaded, whole = going_on(loaded, study, fit, stored)
    studies = [replace(whole, experiments=(record,)) for record in whole.experiments]
    plans = [hold(single, stored) for single in studies]
    tracks = []
    estimates: dict[str, Quantity] = {}
    taken: dict[str, Quantity] = {}
    for single, held, own in zip(studies, plans, loaded.experiments, strict=True):
        diffusions = own_diffusions(single, held, solver)
        track, found, caveats = forecast(single, held + diffusions, solver, stored)
        tracks.append(later_part(track, own))
        taken |= _quantities(held, stored)
        estimates |= _quantities(diffusions, stored) | found
        where = f"In {track.name}: " if len(studies) > 1 else ""
        poor = any(poor_predictions(score([track]), named=False))
        for caveat in [*clock_warnings(single, stored, poor), *caveats]:
            warnings.append(replace(caveat, message=where + caveat.message))
    return Prediction(loaded, tracks, estimates, taken, warnings)


def _quantities(held: Held, stored: StoredFit) -> dict[str, Quantity]:
    """A value for which the fit has stored no interval gets ±1.96 std."""
    stds, quantities = held.stds.tolist(), {}
    for (name, value), std in zip(held.values.items(), stds, strict=True):
        std = std or np.nan
        ends = stored.intervals.get(name) if stored.values.get(name) == value else None
        quantities[name] = Quantity(value, std, *ends) if ends else Quantity.normal(value, std)
    return quantities
