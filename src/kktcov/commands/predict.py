"""`kktcov.predict`: run a stored fit on other data."""

import dataclasses

import numpy as np

from kktcov.arrays import Z95
from kktcov.commands.arguments import (
    DataSource,
    FitSource,
    StudySource,
    as_stored,
    as_study,
    input_files,
)
from kktcov.engines.local import SOLVERS
from kktcov.inference.derived import Quantity
from kktcov.inference.estimate import check_choice
from kktcov.inference.prediction.clocks import clock_warnings
from kktcov.inference.prediction.forecast import forecast
from kktcov.inference.prediction.held import Held, hold, own_diffusions
from kktcov.inference.stored import StoredFit, check_same_model, inherited_warnings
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
    has none, they too come from the fit.
    """
    check_choice("solver", solver, SOLVERS)
    loaded = as_study(study, data, require_measurements=False)
    stored = as_stored(fit)
    warnings = [*check_same_model(stored, loaded), *inherited_warnings(stored)]
    studies = [dataclasses.replace(loaded, experiments=(one,)) for one in loaded.experiments]
    plans = [hold(one, stored) for one in studies]
    tracks = []
    estimates: dict[str, Quantity] = {}
    taken: dict[str, Quantity] = {}
    for one, held in zip(studies, plans, strict=True):
        diffusions = own_diffusions(one, held, solver)
        track, found, caveats = forecast(
            one, held + diffusions, solver, stored.kind, stored.reaches
        )
        tracks.append(track)
        taken |= _quantities(held, stored)
        estimates |= _quantities(diffusions, stored) | found
        where = f"In {track.name}: " if len(studies) > 1 else ""
        poor = any(poor_predictions(score([track]), named=False))
        for caveat in [*clock_warnings(one, stored, poor), *caveats]:
            warnings.append(dataclasses.replace(caveat, message=where + caveat.message))
    files = input_files(study, data)
    return Prediction(loaded, tracks, estimates, taken, warnings, files, stored.kind)


def _quantities(held: Held, stored: StoredFit) -> dict[str, Quantity]:
    """One for which the fit has stored no interval gets ±1.96 std."""
    stds, quantities = held.stds.tolist(), {}
    for (name, value), std in zip(held.values.items(), stds, strict=True):
        std = std or np.nan
        ends = stored.intervals.get(name) if stored.values.get(name) == value else None
        quantities[name] = Quantity(value, std, *(ends or (value - Z95 * std, value + Z95 * std)))
    return quantities
