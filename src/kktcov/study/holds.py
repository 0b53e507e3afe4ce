"""What an input does between its rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.study.expressions import Expr, symbols_in
from kktcov.study.records import Changes, Delay, Experiment, Hold, Model
from kktcov.study.study import Study

# A switch moves an input by this share of its range, which rounding a slow signal does not, and by
# this many times as much as it moves in the row before or after.
_LEAST_SWITCH, _ABRUPT = 0.05, 10
# Switches make up this share of a switched input's squared changes. Of white noise's, they make up
# a quarter.
_SWITCHED_SHARE = 0.7
# An input that keeps returning to so few levels is switched, even if it never rests on one.
_FEW_LEVELS, _VISITS = 3, 3
# A spline is its straight lines plus w (1 - w) (p + q w), where w zigzags between 0 and 1.
_SPLINE_PARTS: dict[str, Hold] = {"zigzag": "linear", "bulge": "previous", "skew": "previous"}


def looks_switched(times: Floats, values: Floats, least: float = _LEAST_SWITCH) -> bool:
    """Two rows at one time state a jump exactly, whatever the hold, so that is no switch here."""
    changes = abs(np.diff(values))[np.diff(times) > 0]
    if len(changes) < 2 or not changes.any():
        return False
    changes /= np.ptp(values)
    if len(np.unique(values)) <= min(_FEW_LEVELS, len(values) // _VISITS):
        return True
    padded = np.pad(changes, 1, constant_values=np.inf)
    switches = changes >= np.maximum(least, _ABRUPT * np.minimum(padded[:-2], padded[2:]))
    return bool(changes[switches] @ changes[switches] > _SWITCHED_SHARE * (changes @ changes))


def driving_inputs(model: Model) -> list[str]:
    """The inputs whose values between the rows matter."""
    used = set(map(str, symbols_in((model.dynamics | model.algebraic).values())))
    used |= {delay.input for delay in model.delays.values()}
    return [name for name in model.inputs if name in used]


def filled(times: Floats, values: Floats, hold: Hold) -> Floats:
    """Gaps take the value that the hold gives there. Neighbours go by row, as times may tie."""
    known = np.flatnonzero(~np.isnan(values))
    place = np.searchsorted(known, np.arange(len(values)), side="right")
    low, high = np.maximum(place - 1, 0), np.minimum(place, len(known) - 1)
    before, after = known[low], known[high]
    if hold == "previous":
        return values[before]
    if hold == "next":
        return np.where(np.isnan(values), values[after], values)
    span = times[after] - times[before]
    share = np.divide(times - times[before], span, out=np.zeros(len(span)), where=span > 0)
    lines = values[before] + share * (values[after] - values[before])
    if hold == "linear":
        return lines
    first, last = _bulges(times[known], values[known])
    return lines + share * (1 - share) * (first[low] + share * (last - first)[low])


def with_holds(study: Study, holds: Mapping[str, Hold]) -> Study:
    def refilled(experiment: Experiment) -> Experiment:
        inputs, blanks = dict(experiment.inputs), experiment.blank_inputs
        for name in holds.keys() & blanks.keys():
            if not blanks[name].all():
                given = np.where(blanks[name], np.nan, inputs[name])
                inputs[name] = filled(experiment.times, given, holds[name])
        return replace(experiment, inputs=inputs)

    model = replace(study.model, inputs=study.model.inputs | dict(holds))
    return replace(study, model=model, experiments=tuple(map(refilled, study.experiments)))


def with_splines_written_out(study: Study) -> Study:
    """The engines know only lines and steps, of which three further inputs make each spline."""
    model = study.model
    if not (splines := [name for name, hold in model.inputs.items() if hold == "spline"]):
        return study
    inputs, delays, cubics = dict(model.inputs), dict(model.delays), {}
    for name, signal in model.signals.items():
        if signal.input in splines:
            w, p, q = (symengine.Symbol(_part(name, part)) for part in _SPLINE_PARTS)
            cubics[symengine.Symbol(name)] = symengine.Symbol(name) + w * (1 - w) * (p + q * w)
            if name in splines:
                inputs |= {_part(name, part): hold for part, hold in _SPLINE_PARTS.items()}
                inputs[name] = "linear"
            else:
                delays |= {
                    _part(name, part): Delay(_part(signal.input, part), signal.lag)
                    for part in _SPLINE_PARTS
                }

    def each(expressions: Mapping[str, Expr] | Changes) -> dict[str, Expr]:
        return {name: part.xreplace(cubics) for name, part in dict(expressions).items()}

    def extended(experiment: Experiment) -> Experiment:
        columns, zigzag = dict(experiment.inputs), np.resize([0.0, 1.0], len(experiment.times))
        for name in splines:
            first, last = _bulges(experiment.times, columns[name])
            low, high = np.where(zigzag, [last, first], [first, last])
            parts = zip(_SPLINE_PARTS, (zigzag, low, high - low), strict=True)
            columns |= {_part(name, part): values for part, values in parts}
        events = (
            replace(e, when=e.when and e.when.xreplace(cubics), changes=(*each(e.changes).items(),))
            for e in experiment.events
        )
        return replace(experiment, inputs=columns, events=tuple(events))

    outputs = {
        name: replace(y, value=y.value.xreplace(cubics), sigma=y.sigma.xreplace(cubics))
        for name, y in model.outputs.items()
    }
    model = replace(
        model,
        dynamics=each(model.dynamics),
        algebraic=each(model.algebraic),
        traced=each(model.traced),
        outputs=outputs,
        inputs=inputs,
        delays=delays,
    )
    experiments = tuple(map(extended, study.experiments))
    return replace(study, model=model, experiments=experiments, with_splines=study)


def _part(name: str, part: str) -> str:
    return f"<{name} {part}>"


def _bulges(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The natural spline less the line is s (1 - s) times these, at either end of each interval.

    Here s is the share of the way. Rows that share a time end one spline and begin the next.
    """
    from scipy.linalg import solve_banded

    steps = np.diff(times, append=times[-1])
    slopes = np.divide(np.diff(values, append=0), steps, out=np.zeros(len(steps)), where=steps > 0)
    earlier = np.roll(steps, 1)
    inner = (steps > 0) & (earlier > 0)
    bands = [
        np.roll(steps * inner, 1),
        np.where(inner, 2 * (earlier + steps), 1),
        np.roll(earlier * inner, -1),
    ]
    bends = solve_banded((1, 1), bands, 6 * (slopes - np.roll(slopes, 1)) * inner)
    following = np.roll(bends, -1)
    return -(steps**2) / 6 * (2 * bends + following), -(steps**2) / 6 * (bends + 2 * following)
