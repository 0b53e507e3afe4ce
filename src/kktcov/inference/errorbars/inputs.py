"""Whether the model has the inputs right: how they are held, and what the residuals say of them."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.inference.errorbars.whiteness import FALSE_ALARMS, levelled, series_of
from kktcov.study import Model, Study
from kktcov.study.expressions import symbols_in
from kktcov.words import in_words

# A switch moves an input by this share of its range, which rounding a slow signal does not, and by
# this many times as much as it moves in the row before or after.
_LEAST_SWITCH, _ABRUPT = 0.05, 10
# Switches make up this share of a switched input's squared changes. Of white noise's, they make up
# a quarter.
_SWITCHED_SHARE = 0.7
# An input that keeps returning to so few levels is switched, even if it never rests on one.
_FEW_LEVELS, _VISITS = 3, 3
# The test looks this far back, with ten samples for each lag, and at no more samples than this.
_MOST_LAGS, _SAMPLES_PER_LAG, _FEWEST_SAMPLES, _MOST_SAMPLES = 8, 10, 20, 100_000
# A smaller share of the residuals' variance, which only a long record can show, is let pass.
_NEGLIGIBLE = 0.01


def hold_warnings(study: Study) -> list[Caveat]:
    """Inputs that are read as ramps only because the study names no hold, and look switched."""
    model = study.model
    driving = _driving(model)
    return [
        Caveat(
            "input_hold",
            [name],
            f"The input {name} looks switched, but is read as a ramp from each row to the next, "
            "which can move the estimates by many standard deviations. If it keeps its value until "
            f"the next row, write `{name}: {{hold: previous}}` under `inputs`; if it does ramp, "
            "write `hold: linear`.",
        )
        for name in study.assumed_holds
        if name in driving
        and not model.discrete
        and any(looks_switched(record.times, record.inputs[name]) for record in study.experiments)
    ]


def _driving(model: Model) -> set[str]:
    """The names that the model's equations use, at once or after a delay."""
    used = symbols_in((model.dynamics | model.algebraic).values())
    return {*map(str, used), *(delay.input for delay in model.delays.values())}


def looks_switched(times: Floats, values: Floats) -> bool:
    """Two rows at one time state a jump exactly, whatever the hold, so that is no switch here."""
    changes = abs(np.diff(values))[np.diff(times) > 0]
    if len(changes) < 2 or not changes.any():
        return False
    changes /= np.ptp(values)
    if len(np.unique(values)) <= min(_FEW_LEVELS, len(values) // _VISITS):
        return True
    padded = np.pad(changes, 1, constant_values=np.inf)
    switches = changes >= np.maximum(_LEAST_SWITCH, _ABRUPT * np.minimum(padded[:-2], padded[2:]))
    return bool(changes[switches] @ changes[switches] > _SWITCHED_SHARE * (changes @ changes))


def input_residual_warnings(problem: Problem, residuals: Floats) -> list[Caveat]:
    """Granger's test: do an input's changes foretell residuals that their own past does not?

    Noise that is coloured, but has nothing to do with the input, passes it.
    """
    model = problem.study.model
    if not (model.dynamics or model.delays):
        return []  # A regression has no past, and its rows need not be in the order of time.
    level = FALSE_ALARMS / max(len(model.outputs) * len(model.inputs), 1)
    # The model has no response to an input that only gives each row's sigma.
    in_values = symbols_in(output.value for output in model.outputs.values())
    only_in_sigmas = set(map(str, problem.study.roles.sigmas - in_values)) - _driving(model)
    warnings = []
    for name in (name for name in model.inputs if name not in only_in_sigmas):
        shares = {
            output: share
            for position, output in enumerate(model.outputs)
            if (share := _share_foretold(problem, residuals, position, name, level)) > _NEGLIGIBLE
        }
        if shares:
            message = (
                f"The residuals of {in_words(list(shares))} follow the input {name}, whose changes "
                f"foretell {max(shares.values()):.0%} of their variance. So the model's response "
                "to it is wrong and the estimates are biased, which no kind of covariance mends. "
                "Check its `hold`, and look for a delay or a missing term."
            )
            warnings.append(Caveat("input_residuals", [name], message))
    return warnings


def _share_foretold(
    problem: Problem, residuals: Floats, output: int, name: str, level: float
) -> float:
    """The share is of what the residuals' own past leaves, and is 0 if chance could give it."""
    from scipy.special import fdtrc

    series = [own[np.isfinite(residuals[own])] for own in series_of(problem, output)]
    count = min(sum(map(len, series)), _MOST_SAMPLES)
    if count < _FEWEST_SAMPLES:
        return 0.0
    lags = min(_MOST_LAGS, count // _SAMPLES_PER_LAG)
    first = 0 if _acts_at_once(problem.study, output, name) else 1
    tables, room = [], count
    for own in filter(len, series):
        if room <= 0:
            break
        own, room = own[:room], room - len(own)
        experiment = problem.study.experiments[problem.samples.experiment[own[0]]]
        past = _lagged(levelled(residuals[own]), 0, lags)
        values = experiment.inputs[name]
        changes = _lagged(np.diff(values, prepend=values[0]), first, lags)[problem.samples.row[own]]
        # Exact zeros, as in a blank, are no evidence.
        tables.append(np.hstack([past, changes])[past[:, 0] != 0])
    table = np.vstack(tables)
    table /= np.maximum(abs(table).max(axis=0, initial=0), np.finfo(float).tiny)
    before, own_terms = _unexplained(table[:, 0], table[:, 1 : 1 + lags])
    after, terms = _unexplained(table[:, 0], table[:, 1:])
    added, freedom = terms - own_terms, len(table) - terms
    if min(added, freedom, after) <= 0:
        return 0.0
    chance = fdtrc(added, freedom, (before / after - 1) * freedom / added)
    return 1 - after / before if chance < level else 0.0


def _acts_at_once(study: Study, output: int, name: str) -> bool:
    """An input that does not may rightly follow its own row's noise, as under a thermostat."""
    model = study.model
    value = list(model.outputs.values())[output].value
    is_early = model.inputs[name] in (("next",) if model.discrete else ("next", "linear"))
    return is_early or name in map(str, value.free_symbols)


def _lagged(values: Floats, first: int, last: int) -> Floats:
    """A column for each lag, with zeros before the start."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, (last, 0)), last + 1)
    return windows[:, ::-1][:, first:]


def _unexplained(values: Floats, regressors: Floats) -> tuple[float, int]:
    """The sum of squares that least squares leaves, and the number of independent regressors."""
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, values)
    left = values - regressors @ coefficients
    return float(left @ left), int(rank)
