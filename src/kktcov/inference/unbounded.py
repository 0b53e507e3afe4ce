"""Rows that leave the likelihood without a maximum.

Where the model has a measurement's very value over a range of the estimates, as it has a zero
before a dose arrives, the row's density grows without end as its sigma shrinks. That decides the
fit if the sigma can vanish there and stay positive elsewhere.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats
from kktcov.engines import Problem, transcribe
from kktcov.errors import ConvergenceError, InputError
from kktcov.study import TIME, Study, Unknown, likelihood_of, value_of, with_values
from kktcov.study.expressions import symbols_in
from kktcov.words import counted, in_words

_EQUAL = 1e-12
# A sigma that has shrunk by this factor is zero, but for what keeps a root's slope finite.
_VANISHED = 1e-30
# A parameter that is the logarithm of a sigma makes it vanish here.
_FAR_BELOW = -500.0
_COLLAPSED = 1e-8  # of both its measurement and the other rows' sigmas
_MOST_PAIRED, _MOST_SHOWN = 8, 5
_REACH = np.linspace(-4, 4, 33)  # of a lag from its guess, and of its logarithm


def refuse_unbounded(study: Study) -> None:
    if not any(_may_be_exact(study, name) for name in study.model.outputs):
        return
    problem = transcribe(study, fitting=False)
    found = [cause for guesses in _probes(problem) for cause in _causes(problem, guesses)]
    if found:
        raise InputError(_cause(problem, *max(found, key=lambda cause: cause[1].sum())))


def refuse_collapsed(problem: Problem, z: Floats) -> None:
    """A fit may itself bring the model onto a measurement, and take that row's sigma to zero."""
    samples, sigmas = problem.samples, abs(problem.expected(z)[1])
    for k, output in enumerate(problem.study.model.outputs.values()):
        own, noise = (samples.output == k) & (samples.side == 0), likelihood_of(output)
        sizes = abs(samples.value[own])
        names = sorted(map(str, output.sigma.free_symbols & problem.study.roles.measurement_noise))
        names = [name for name in names if name in problem.study.model.parameters]
        if names and sizes.any() and not (noise.counts or noise.logarithmic):
            least = np.minimum(
                abs(samples.value).clip(sizes[sizes > 0].min()), np.median(sigmas[own])
            )
            if (rows := own & (sigmas < _COLLAPSED * least)).any():
                raise InputError(_cause(problem, names, rows))


def _causes(problem: Problem, guesses: Floats) -> Iterator[tuple[list[str], Bools]]:
    # The search for an optimum has other starts, and its own diagnosis.
    with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
        z, exact = _exact_samples(problem, guesses)
        for names, vanished in _vanishing(problem, z) if exact.any() else ():
            # A censored sample's probability stays finite.
            rows = vanished & (problem.samples.side == 0)
            if rows.any() and exact[rows].all():
                yield names, rows


def _probes(problem: Problem) -> Iterator[Floats]:
    """The guesses, and others for each lag or threshold, which may hold a row at zero.

    In a population those vary by subject, and no row is surely held.
    """
    study = problem.study
    yield (guesses := np.nan_to_num(problem.estimates.guesses, nan=1.0))
    choices = (x for part in study.roles.signal for x in part.atoms(symengine.Piecewise))
    turning = study.roles.timing | symbols_in(test for x in choices for test in x.args[1::2])
    chosen = problem.involving(turning) & (not study.model.random)
    for k in np.flatnonzero(chosen)[:_MOST_PAIRED]:
        values = np.append(guesses[k] * np.exp(_REACH), guesses[k] + _REACH)
        for value in np.unique(values.clip(problem.lower[k], problem.upper[k])):
            yield np.where(np.arange(len(guesses)) == k, value, guesses)


def _may_be_exact(study: Study, name: str) -> bool:
    """Most studies need no simulation: no sigma can vanish, or no measurement is a known value."""
    model, output = study.model, study.model.outputs[name]
    own = {x: model.parameters.get(x.name) for x in output.sigma.free_symbols}
    free = [u for x, u in own.items() if u and x in study.roles.measurement_noise and _ends(u)]
    if not free or likelihood_of(output).counts:
        return False
    marks = []
    for experiment in study.experiments:
        values = experiment.measured[name][~np.isnan(experiment.measured[name])]
        initial = experiment.initial.items()
        known = {symengine.Symbol(x): v for x, v in initial if isinstance(v, symengine.Basic)}
        given = {n: u[0] for n, u in experiment.inputs.items()} | {TIME.name: experiment.start}
        first = value_of(with_values(output.value.xreplace(known), experiment.constants | given))
        marks += [(values == 0) | np.isclose(values, first, rtol=_EQUAL, atol=0)]
    is_uniform = all(unknown and not unknown.per_experiment for unknown in own.values())
    return bool((np.all if is_uniform else np.any)(np.concatenate(marks)))


def _ends(unknown: Unknown) -> list[float]:
    """The values at which it might make a sigma vanish, and that its bounds and prior allow."""
    prior = unknown.prior
    if prior and (
        prior.family.logarithmic or (prior.kind in ("gamma", "beta") and prior.first > 1)
    ):
        return []
    at_zero = [0.0] * (unknown.lower <= 0 <= unknown.upper)
    return at_zero + [_FAR_BELOW] * (unknown.lower == -math.inf and prior is None)


def _exact_samples(problem: Problem, guesses: Floats) -> tuple[Floats, Bools]:
    """A path near the guesses, and the samples that it and a second one both meet exactly."""
    rng, count = np.random.default_rng(0), len(problem.names)
    exact = np.ones(len(problem.samples), dtype=bool)
    for side in (-1, 1):
        moved = guesses + side * rng.uniform(0.01, 0.02, count) * np.where(guesses, guesses, 0.1)
        z = problem.simulate(moved.clip(problem.lower[:count], problem.upper[:count]), rng, None)
        exact &= np.isclose(problem.expected(z)[0], problem.samples.value, rtol=_EQUAL, atol=0)
    return z, exact


def _vanishing(problem: Problem, z: Floats) -> Iterator[tuple[list[str], Bools]]:
    """For each estimate of the noise and each pair, the samples whose sigma they can make zero."""
    own = np.flatnonzero(problem.involving(problem.study.roles.measurement_noise)).tolist()
    moves = [(k, end) for k in own for end in _ends(problem.estimates.unknowns[k])]
    pairs = itertools.combinations(moves, 2) if len(own) <= _MOST_PAIRED else ()
    sigmas = np.array(problem.expected(z)[1])
    for chosen in map(dict, [*([move] for move in moves), *pairs]):
        moved = z.copy()
        moved[list(chosen)] = list(chosen.values())
        vanished = abs(problem.expected(moved)[1]) < _VANISHED * sigmas
        yield [problem.names[k] for k in chosen], vanished


def _cause(problem: Problem, names: list[str], rows: Bools) -> str:
    study, samples = problem.study, problem.samples
    first = int(np.argmax(rows))
    rows = rows & (samples.output == samples.output[first])
    places = [
        f"time {time:.15g}" + (f" of {name}" if (name := study.experiments[e].name) else "")
        for e, time in zip(samples.experiment[rows], samples.times(study)[rows], strict=True)
    ]
    more = ", ..." if len(places) > _MOST_SHOWN else ""
    return (
        f"the likelihood has no maximum. In {counted(len(places), 'row')}, "
        f"{list(study.model.outputs)[samples.output[first]]} is measured as exactly what the model "
        f"can give, such as {samples.value[first]:.15g} "
        f"({', '.join(places[:_MOST_SHOWN])}{more}), and {in_words(names)} can make its sigma zero "
        "there. Such a value, like a zero before the first dose, is no noisy measurement: leave "
        "the cells empty or out by `rows`, write them as limits such as <0.1, or bound the sigma "
        "from below"
    )
