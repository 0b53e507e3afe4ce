"""Whether the model has the response to its inputs right."""

from collections.abc import Iterator

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.inference.errorbars.lack_of_fit import GROSS_SHARE, patterned_shares, unexplained_share
from kktcov.inference.errorbars.uncertainty import Uncertainty
from kktcov.inference.errorbars.whiteness import FALSE_ALARMS, levelled, series_of
from kktcov.study import Study
from kktcov.study.expressions import symbols_in
from kktcov.study.holds import driving_inputs
from kktcov.words import in_words

# The test looks this far back, with ten samples for each lag, and at no more samples than this.
_MOST_LAGS, _SAMPLES_PER_LAG, _FEWEST_SAMPLES, _MOST_SAMPLES = 8, 10, 20, 100_000
# A smaller share of the residuals' variance, which only a long record can show, is let pass.
_NEGLIGIBLE = 0.01


def shares_foretold(problem: Problem, residuals: Floats) -> dict[str, dict[int, float]]:
    """Granger's test: do an input's changes foretell residuals that their own past does not?

    Noise that is coloured, but has nothing to do with the input, passes it. The result has by input
    the outputs that fail, each with its share.
    """
    study = problem.study.as_written
    model = study.model
    if not (model.dynamics or model.delays):
        return {}  # A regression has no past, and its rows need not be in the order of time.
    level = FALSE_ALARMS / max(len(model.outputs) * len(model.inputs), 1)
    # The model has no response to an input that only gives each row's sigma.
    in_values = symbols_in(output.value for output in model.outputs.values())
    only_in_sigmas = set(map(str, study.roles.sigmas - in_values)) - set(driving_inputs(model))
    found: dict[str, dict[int, float]] = {}
    for name in (name for name in model.inputs if name not in only_in_sigmas):
        for output in range(len(model.outputs)):
            if (share := _share_foretold(problem, residuals, output, name, level)) > _NEGLIGIBLE:
                found.setdefault(name, {})[output] = share
    return found


def input_warnings(
    uncertainty: Uncertainty, foretold: dict[str, dict[int, float]], residuals: Floats
) -> Iterator[Caveat]:
    """No model is exact, so one is faulted only if it misses much of the response."""
    solution, patterned = uncertainty.solution, patterned_shares(uncertainty)
    problem, outputs = solution.problem, list(solution.problem.study.model.outputs)
    for name, shares in foretold.items():
        missed = max(
            (1 - (1 - share) * (1 - patterned.get(output, 0.0)))
            * unexplained_share(problem, solution.z, output, residuals)
            for output, share in shares.items()
        )
        consequence = (
            "So the estimates are biased, which no kind of covariance mends."
            if missed > GROSS_SHARE
            else "That is little, but a closer model could still move the estimates."
        )
        message = (
            f"The residuals of {in_words([outputs[k] for k in shares])} follow the input {name}, "
            f"so the model misses a part of the response: {missed:.2%} of the data's variance. "
            f"{consequence} Look for a delay, a missing state or a missing term."
        )
        yield Caveat("input_residuals", [name], message, mild=bool(missed <= GROSS_SHARE))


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
