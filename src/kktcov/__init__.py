"""Error bars for ODE and SDE fits, and any constrained estimate, from the KKT matrix."""

import importlib
from typing import TYPE_CHECKING, Any

from kktcov.errors import Caveat, ConvergenceError, CovarianceError, InputError, KktcovError

if TYPE_CHECKING:
    from kktcov.commands.calibrate import calibrate as calibrate
    from kktcov.commands.compare import compare as compare
    from kktcov.commands.design import design as design
    from kktcov.commands.fit import fit as fit
    from kktcov.commands.predict import predict as predict
    from kktcov.commands.profile import profile as profile
    from kktcov.commands.sample import sample as sample
    from kktcov.commands.simulate import simulate as simulate
    from kktcov.commands.track import track as track
    from kktcov.commands.tracker import Tracker as Tracker
    from kktcov.kkt import Covariance as Covariance
    from kktcov.kkt import covariance as covariance
    from kktcov.results.calibration import Calibration as Calibration
    from kktcov.results.comparison import Comparison as Comparison
    from kktcov.results.design import Design as Design
    from kktcov.results.fit import Fit as Fit
    from kktcov.results.posterior import Posterior as Posterior
    from kktcov.results.prediction import Prediction as Prediction
    from kktcov.results.profile import Profile as Profile
    from kktcov.results.simulation import Simulation as Simulation
    from kktcov.results.tracking import Tracking as Tracking

# These are imported on first use, so that `kktcov --help` and a Snakefile need not wait for Numba.
_HOMES = {
    "fit": "commands.fit",
    "predict": "commands.predict",
    "simulate": "commands.simulate",
    "profile": "commands.profile",
    "sample": "commands.sample",
    "calibrate": "commands.calibrate",
    "compare": "commands.compare",
    "design": "commands.design",
    "track": "commands.track",
    "Tracker": "commands.tracker",
    "covariance": "kkt",
    "Covariance": "kkt",
    "Fit": "results.fit",
    "Prediction": "results.prediction",
    "Simulation": "results.simulation",
    "Profile": "results.profile",
    "Posterior": "results.posterior",
    "Calibration": "results.calibration",
    "Comparison": "results.comparison",
    "Design": "results.design",
    "Tracking": "results.tracking",
}

__all__ = ["Caveat", "ConvergenceError", "CovarianceError", "InputError", "KktcovError"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
