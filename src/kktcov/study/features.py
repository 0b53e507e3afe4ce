"""Which feature of a study goes with what. It makes the refusals, and the manual's table."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from kktcov.errors import InputError
from kktcov.study.expressions import TIME, steps_in, symbols_in, value_of, with_values
from kktcov.study.noise import likelihood_of
from kktcov.study.records import Dose, Event, Steady
from kktcov.study.study import Study


class Setting(NamedTuple):
    """Something that does not take every feature: its column in the manual, and its refusal."""

    heading: str
    refusal: str


_TRY_BY_SIMULATION = "run `kktcov simulate`, and `kktcov calibrate` on its data"
SETTINGS = {
    "diffusion": Setting("`diffusion`", "process noise does not go with {}"),
    "discrete": Setting("`discrete`", "a discrete model does not go with {}"),
    "scheme": Setting(
        "an ODE's `scheme` but radau", "only radau goes with {}; leave the scheme out"
    ),
    "marginal": Setting(
        "the marginal estimator",
        "the marginal estimator needs a curvature, and does not go with {}. Take `student_t` for "
        "outliers, or `kktcov sample`.",
    ),
    "sample": Setting(
        "`sample`",
        "cannot sample a study with {}: a small change in the estimates may add or remove a "
        "firing, and the posterior then jumps. Events `at` a time can be sampled, and "
        "`kktcov profile` gives intervals for this study",
    ),
    "design": Setting("`design`", "a study with {} cannot be planned here; " + _TRY_BY_SIMULATION),
    "samples": Setting(
        "the key `samples`", "times cannot be chosen with {}, as each row is a step"
    ),
    "track": Setting("`track`", "the tracker cannot follow {}; `kktcov fit` can"),
}


class Feature(NamedTuple):
    """`refused_by` are keys of SETTINGS. `is_used` may return a text that says where."""

    name: str
    refused_by: tuple[str, ...]
    is_used: Callable[[Study], object]


def _events(study: Study) -> Iterator[Event]:
    return (event for experiment in study.experiments for event in experiment.events)


def _doses(study: Study) -> Iterator[Dose]:
    return (dose for experiment in study.experiments for dose in experiment.doses)


def _settles(study: Study) -> bool:
    initial = (value for experiment in study.experiments for value in experiment.initial.values())
    return any(isinstance(value, Steady) for value in initial) or any(
        event.settles for event in _events(study)
    )


def _first_trigger(study: Study) -> str:
    triggers = (event.when for event in _events(study) if event.when is not None)
    return next((f"{trigger} > 0".replace(str(TIME), "t") for trigger in triggers), "")


def _steps_on_delay(study: Study) -> bool:
    model = study.model
    ramps = {name for name, delay in model.delays.items() if model.inputs[delay.input] == "linear"}
    steps = (step for rate in model.dynamics.values() for step in steps_in(rate))
    return bool(ramps) and not ramps.isdisjoint(map(str, symbols_in(steps)))


def _jumps_with_path(study: Study) -> bool:
    jumps = (switch for switch in study.model.moving_switches if switch.jumps)
    return any(test not in study.model.switches for switch in jumps for test in switch.tests)


def _moves_along_input(study: Study) -> bool:
    model = study.model
    moving = (event for event in _events(study) if model.is_estimated(event.at))
    read = symbols_in(value for event in moving for _, value in event.changes)
    return any(model.inputs.get(symbol.name) == "linear" for symbol in read)


def _reads_ahead(study: Study) -> bool:
    lags = [delay.lag for delay in study.model.delays.values()]
    known = (with_values(lag, e.constants) for e in study.experiments for lag in lags)
    return any(value_of(lag) < 0 for lag in known)


_NEEDS_RADAU = ("discrete", "scheme")
_NEEDS_ODE = ("diffusion", *_NEEDS_RADAU)
FEATURES = (
    Feature("a model without `states`", (*_NEEDS_ODE, "track"), lambda s: not s.model.dynamics),
    Feature("`algebraic` equations", (*_NEEDS_ODE, "track"), lambda s: s.model.algebraic),
    Feature("a `steady` initial state", (*_NEEDS_ODE, "track"), _settles),
    Feature("`events`", _NEEDS_RADAU, lambda s: any(_events(s))),
    Feature(
        "a `when` event",
        (*_NEEDS_ODE, "sample", "track"),
        _first_trigger,
    ),
    Feature(
        "an event at an estimated time",
        _NEEDS_ODE,
        lambda s: any(s.model.is_estimated(event.at) for event in _events(s)),
    ),
    Feature(
        "a jump in the rates that a state or an estimate moves",
        ("scheme",),
        lambda s: not s.model.diffusion and any(x.jumps for x in s.model.moving_switches),
    ),
    Feature("a jump in the rates whose time only the path can tell", ("track",), _jumps_with_path),
    Feature(
        "an event at an estimated time that reads an interpolated input",
        ("track",),
        _moves_along_input,
    ),
    Feature("`doses`", _NEEDS_RADAU, lambda s: s.model.routes),
    Feature(
        "an estimated `lag`",
        _NEEDS_ODE,
        lambda s: any(s.model.is_estimated(route.lag) for route in s.model.routes.values()),
    ),
    Feature("an infusion (RATE)", _NEEDS_ODE, lambda s: any(dose.rate for dose in _doses(s))),
    Feature(
        "an input in a dose's `lag`, `fraction`, `duration` or `rate`",
        (*_NEEDS_ODE, "track"),
        lambda s: any(route.uses(s.model.inputs) for route in s.model.routes.values()),
    ),
    Feature(
        "a compartment that is turned off (a negative CMT)",
        (*_NEEDS_ODE, "track"),
        lambda s: any(experiment.turns for experiment in s.experiments),
    ),
    Feature(
        "a dose at steady state (SS)",
        (*_NEEDS_ODE, "track"),
        lambda s: any(dose.steady for dose in _doses(s)),
    ),
    Feature(
        "a reset (EVID 3 or 4)",
        (*_NEEDS_ODE, "track"),
        lambda s: any(experiment.resets for experiment in s.experiments),
    ),
    Feature("a delayed input", _NEEDS_ODE, lambda s: s.model.delays),
    Feature(
        "a delayed input with `hold: next`",
        (*_NEEDS_ODE, "track"),
        lambda s: any(s.model.inputs[delay.input] == "next" for delay in s.model.delays.values()),
    ),
    Feature(
        "an input that is read ahead, by a negative delay", (*_NEEDS_ODE, "track"), _reads_ahead
    ),
    Feature("a `step` of a delayed, interpolated input", (*_NEEDS_ODE, "track"), _steps_on_delay),
    Feature(
        "an output's `increment`",
        (*_NEEDS_ODE, "samples", "track"),
        lambda s: any(output.increment for output in s.model.outputs.values()),
    ),
    Feature("a discrete model", ("scheme", "samples"), lambda s: s.model.discrete),
    Feature("process noise", ("design",), lambda s: s.model.diffusion),
    Feature("`random` effects", ("design", "track"), lambda s: s.model.random),
    Feature(
        "censored measurements",
        ("track",),
        lambda s: any(sides.any() for e in s.experiments for sides in e.censored.values()),
    ),
    Feature(
        "noise whose density has a corner, as `laplace` has",
        ("marginal", "track"),
        lambda s: any(likelihood_of(output).has_corner for output in s.model.outputs.values()),
    ),
)


def refusal(study: Study, setting: str) -> str | None:
    """Why the study does not go with this setting, or None if it does."""
    for feature in FEATURES:
        if setting in feature.refused_by and (use := feature.is_used(study)):
            place = f" ({use})" if isinstance(use, str) else ""
            return SETTINGS[setting].refusal.format(feature.name + place)
    return None


def require(study: Study, setting: str) -> None:
    """Raise InputError unless the study goes with this setting."""
    if cause := refusal(study, setting):
        raise InputError(cause)
