"""One run of a study at given values, with the measurements that it might have given."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats
from kktcov.engines import Estimates, Problem, Samples, sample_costs, transcribe
from kktcov.engines.estimates import first_samples
from kktcov.errors import ConvergenceError, CovarianceError, InputError
from kktcov.inference.candidates import plain_name
from kktcov.inference.estimate import estimate_study
from kktcov.inference.prediction.forecast import forecast
from kktcov.inference.prediction.held import Held, hold, own_diffusions
from kktcov.inference.simulation.simulator import Simulator
from kktcov.inference.stored import StoredFit
from kktcov.study import MeshOptions, Study
from kktcov.words import in_words


@dataclass(frozen=True)
class Trial:
    """`problem` and `z` hold the path, and `drawn` is the `study` with simulated measurements.

    `log_likelihood` is that of the study's own, and None without any.
    """

    study: Study
    values: dict[str, float]
    problem: Problem
    z: Floats
    drawn: Study
    log_likelihood: float | None
    notes: list[str]


def run_trial(study: Study, stored: StoredFit | None, seed: int, going_on: Bools) -> Trial:
    """Simulate at the stored fit's values, or else at the guesses.

    The subjects that are `going_on` from their fitted records keep their random effects.
    """
    (values, notes), table = _values(study, stored), Estimates.of(study)
    own = (
        table.names[k]
        for k in np.unique(table.columns[going_on])
        if k >= 0 and not table.reported[k]
    )
    kept = {name: stored.values[name] for name in own if stored and name in stored.values}
    values |= kept
    planned = study.with_blanks_marked()
    if not (study.model.diffusion or study.model.discrete):
        planned = replace(planned, mesh=MeshOptions())
    simulator = Simulator(transcribe(planned, fitting=False), values, strict=False, kept=kept)
    problem, realisation = simulator.precise, simulator.realise(seed, 0)
    z, samples = realisation.exact, realisation.problem.samples
    for position in np.unique(samples.output[np.isnan(samples.value)]):
        name = list(study.model.outputs)[position]
        notes.append(
            f"Some cells of {name} are left empty in the simulated data, where its value or its "
            f"sigma is not possible with {study.model.outputs[name].noise} noise."
        )
    values = dict(itertools.compress(values.items(), problem.estimates.reported))
    drawn = samples.written_into(study)
    log_likelihood = None
    if len(Samples.of(study)):
        log_likelihood = _log_likelihood(study, problem, z, values)
        if not np.isfinite(log_likelihood):
            notes.append("The study's own measurements have no finite likelihood at these values.")
    return Trial(study, values, problem, z, drawn, log_likelihood, notes)


def from_last_state(whole: Study, later: Study, stored: StoredFit) -> Study:
    """An SDE goes on from its last fitted state: a draw from the start would be another path."""
    experiments = []
    for joined, own in zip(whole.experiments, later.experiments, strict=True):
        if whole.model.diffusion and (count := len(joined.times) - len(own.times)):
            head = replace(whole, experiments=(joined.first_rows(count),))
            held = hold(head, stored)
            states = forecast(head, held + own_diffusions(head, held, "auto"), "auto", stored)[
                0
            ].states
            last = {x: symengine.RealDouble(states[x].value[-1]) for x in whole.model.states}
            rest = joined.after(count - 1)
            measured = {name: np.append(np.nan, y) for name, y in own.measured.items()}
            censored = {name: np.append(0, sides) for name, sides in own.censored.items()}
            joined = replace(rest, initial=last, measured=measured, censored=censored)
        experiments.append(joined)
    return replace(whole, experiments=tuple(experiments))


def _values(study: Study, stored: StoredFit | None) -> tuple[dict[str, float], list[str]]:
    table, known = Estimates.of(study), stored.values if stored else {}
    alike: dict[str, list[float]] = {}
    for name, value in known.items():
        alike.setdefault(plain_name(name), []).append(value)
    firsts = first_samples(study)
    values, guessed, measured = {}, [], []
    for index, (name, unknown) in enumerate(zip(table.names, table.unknowns, strict=True)):
        others = alike.get(plain_name(name), [])
        if unknown.random:  # The simulator draws it.
            values[name] = 0.0
        elif name in known or len(others) == 1:
            values[name] = known[name] if name in known else others[0]
        elif not np.isnan(table.guesses[index]):
            values[name] = float(table.guesses[index])
            guessed += [name] if stored else []
        elif not np.isnan(firsts[index]):
            values[name] = float(firsts[index])
            measured.append(name)
        else:
            raise InputError(
                f"{name} has no value to simulate from: give it one, or a `guess`, under `initial`"
            )
    reasons = (
        (guessed, "The stored fit has no one value for {}, so the guess is taken."),
        (measured, "There is no guess for {}, so the first measurement is taken."),
    )
    return values, [text.format(in_words(names)) for names, text in reasons if names]


def _log_likelihood(study: Study, problem: Problem, z: Floats, values: dict[str, float]) -> float:
    """Process noise and random effects are integrated out: their draws are not the data's own."""
    if not (study.model.diffusion or study.model.random):
        own = np.isin(problem.samples.output, Samples.of(study).output)
        outputs, expected = problem.equations.outputs, problem.expected(z)
        return -float(sample_costs(outputs, problem.samples, *expected, 0).cost[own].sum())
    total = 0.0
    for experiment in (e for e in study.experiments if e.is_measured.any()):
        held = Held.exactly(values).apply(replace(study, experiments=(experiment,)))
        try:
            total += estimate_study(replace(held, estimator="marginal")).solution.log_likelihood
        except (ConvergenceError, CovarianceError):
            return np.nan
    return total
