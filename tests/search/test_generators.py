"""One harness for every generator of starts."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from decay_study import experiments

from kktcov.engines import Work, transcribe
from kktcov.readers.load import load_study
from kktcov.search.driver import Job, Search
from kktcov.search.generators import GENERATORS, Request
from kktcov.search.joint import JointStrategy
from kktcov.search.options import SearchOptions

TRUTH = {"k": 0.7, "onset": 1.55}
TURNS = 6


@pytest.fixture(scope="module")
def strategies(tmp_path_factory):
    """Two decays that are fed from an unknown time on: smoothly if collocated, else abruptly."""
    t, folder = np.linspace(0, 4, 41), tmp_path_factory.mktemp("generators")
    fed = 3 * (1 - np.exp(-TRUTH["k"] * (t - TRUTH["onset"]).clip(0)))
    noise = 0.02 * np.random.default_rng(0).standard_normal((2, len(t)))
    tables = {
        name: pd.DataFrame({"t": t, "y": first * np.exp(-TRUTH["k"] * t) + fed + noise[e]})
        for e, (name, first) in enumerate({"a": 5, "b": 1}.items())
    }

    def study(switch):
        return load_study(
            {
                "states": {"x": f"k*(3*{switch} - x)"},
                "outputs": {"y": {"value": "x", "sigma": "s"}},
                "parameters": {
                    "k": {"guess": 1, "scale": "log"},
                    "onset": {"guess": 1.2, "lower": 0.5, "upper": 3},
                    "s": 0.1,
                },
                "data": experiments(folder, **tables),
            }
        )

    switches = {"smooth": "(1 + tanh(10*(t - onset)))/2", "abrupt": "step(t - onset)"}
    return {name: JointStrategy(transcribe(study(s)), "auto") for name, s in switches.items()}


@functools.cache
def local_optimum(strategy):
    return Search(strategy, SearchOptions(starts=1)).run().best


def setting(generator, strategies):
    """Those that vary the best optimum are given one, and the others start from nothing."""
    is_abrupt = generator.polishes or generator.origin == "growing horizons"
    strategy = strategies["abrupt" if is_abrupt else "smooth"]
    return strategy, local_optimum(strategy) if generator.polishes else None


def points(generator, starts, best):
    request = Request(starts, 1, np.random.default_rng(0), best, False, Work(), np.inf)
    with np.errstate(all="ignore"):
        return [start.z for start in generator.make(request)]


every_generator = pytest.mark.parametrize("generator", GENERATORS, ids=lambda g: g.origin)


@every_generator
def test_its_points_fit_the_problem_and_depend_on_the_request_alone(generator, strategies):
    strategy, best = setting(generator, strategies)
    starts = strategy.fallback if generator.fallback else strategy.starts
    problem, made = starts.problem, points(generator, starts, best)
    assert made
    for z in made:
        estimates = z[: len(problem.names)]
        assert z.shape == (problem.size,)
        assert ((problem.lower <= estimates) & (estimates <= problem.upper)).all()
        assert estimates[0] > 0
    sent = pickle.loads(pickle.dumps(generator))
    np.testing.assert_array_equal(points(sent, starts, best), made)


@every_generator
def test_it_leads_to_the_optimum_and_counts_its_work(generator, strategies):
    strategy, best = setting(generator, strategies)
    with np.errstate(all="ignore"):
        attempts = (
            strategy.attempt(Job(generator, turn, turn), np.random.default_rng([0, turn]), best)
            for turn in range(TURNS)
        )
        attempt = next(found for found in attempts if found.optimum and found.optimum.plausible)
    np.testing.assert_allclose(attempt.optimum.estimates[:2], list(TRUTH.values()), atol=0.02)
    assert attempt.operations > 2e6


def test_origins_tell_the_generators_apart():
    assert len({generator.origin for generator in GENERATORS}) == len(GENERATORS)
