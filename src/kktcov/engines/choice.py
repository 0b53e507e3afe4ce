"""The one place where an engine is chosen."""

from dataclasses import replace

from kktcov.arrays import Floats
from kktcov.engines.collocation.engine import Collocation, collocation_stepper
from kktcov.engines.collocation.meshes import FEWEST_INTERVALS
from kktcov.engines.estimates import Estimates
from kktcov.engines.flow import Stepper
from kktcov.engines.problem import Problem
from kktcov.engines.samples import Samples
from kktcov.engines.shooting.engine import Shooting
from kktcov.study import TIME, Study, refusal, value_of, with_values
from kktcov.study.expressions import crossing
from kktcov.study.holds import with_splines_written_out

# A Radau interval couples four values of each state and the parameters, at a cost that is cubic in
# their number. Collocation pays for itself up to the first of these widths; up to the second where
# the samples are dense enough for its starts to follow them; and holds a given mesh to the third.
_NARROW, _WIDE, _WIDEST = 30, 64, 150
_DENSE = 15  # Dense data have this many samples to an estimate.


def transcribe(
    study: Study, solver: str = "auto", *, fitting: bool = True, meshes: list[Floats] | None = None
) -> Problem:
    """The study as a problem of the engine that suits it, for fitting or only for simulating."""
    study = with_splines_written_out(study)
    return _engines(study, solver, fitting)[0].first(study, meshes)


def has_alternative(problem: Problem, solver: str = "auto", any_scheme: bool = False) -> bool:
    """Tell, without compiling it, whether there is an engine to turn to where this one fails.

    With `any_scheme` it need not follow the study's scheme, which is enough for finding a start.
    """
    return type(problem) is not _last_engine(problem.study, solver, any_scheme)


def alternative(problem: Problem, solver: str = "auto", any_scheme: bool = False) -> Problem | None:
    """Return the same samples and bounds in the engine that `has_alternative` tells of."""
    if not has_alternative(problem, solver, any_scheme):
        return None
    other = problem.shared(_in_engine, _last_engine(problem.study, solver, any_scheme))
    other = other.with_samples(problem.samples.value, problem.samples.side)
    return other.with_bounds(problem.lower, problem.upper)


def stepper_for(study: Study) -> Stepper:
    """The way from one row to the next. Only collocation's steps take process noise."""
    return collocation_stepper(study)


def _engines(study: Study, solver: str, fitting: bool) -> list[type[Problem]]:
    """The engine to take, and then any to fall back on."""
    model, step = study.model, study.mesh.step
    if model.diffusion or model.discrete:
        return [Collocation]
    if refusal(study, "scheme"):
        return [Shooting]
    if study.mesh.scheme not in (None, "radau"):
        return [Collocation]
    if study.estimator == "marginal" or _has_moving_pulse(study) or not (fitting or step):
        return [Shooting]
    if solver == "ipopt":
        return [Collocation]
    width = 4 * len(model.states) + len(model.parameters)
    widest = _WIDEST if step else _WIDE
    if not step and _NARROW < width <= _WIDE:
        is_dense = len(Samples.of(study)) >= _DENSE * len(Estimates.of(study).names)
        widest = _WIDE if is_dense else _NARROW
    return [Shooting] if width > widest else [Collocation, Shooting]


def _has_moving_pulse(study: Study) -> bool:
    """Whether the estimates move a smooth feature in time that is narrower than a first mesh."""
    model = study.model
    guesses = {name: unknown.guess or 0.0 for name, unknown in model.parameters.items()}
    for function in (feature.function for feature in model.smooth_features):
        if model.is_estimated(crossing(function, model.varying)):
            for experiment in study.experiments:
                slope = value_of(with_values(function.diff(TIME), experiment.constants | guesses))
                rows = max(len(experiment.times), FEWEST_INTERVALS)
                if abs(slope) * (experiment.times[-1] - experiment.start) > rows:
                    return True
    return False


def _last_engine(study: Study, solver: str, any_scheme: bool) -> type[Problem]:
    if any_scheme and study.mesh.scheme:
        study = replace(study, mesh=replace(study.mesh, scheme=None))
    return _engines(study, solver, fitting=True)[-1]


def _in_engine(problem: Problem, engine: type[Problem]) -> Problem:
    return engine.first(problem.study)
