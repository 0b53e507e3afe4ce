"""One harness for every generator of starts."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from decay_study import experiments

from kktcov.newton.work import Work
from kktcov.problem import Collocated
from kktcov.readers.load import load_study
from kktcov.search.attempt import Attempts, Job
from kktcov.search.driver import Search
from kktcov.search.options import SearchOptions
from kktcov.search.refine.meshes import first_problem
from kktcov.search.scene import Scene
from kktcov.search.shooting import shooting_problem
from kktcov.search.starts import GENERATORS
from kktcov.search.starts.base import Turn

TRUTH = {"k": 0.7, "onset": 1.55}
TURNS = 6


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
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

    smooth = Scene(first_problem(study("(1 + tanh(10*(t - onset)))/2")))
    return smooth, Scene(shooting_problem(study("step(t - onset)")))


@functools.cache
def searched(scene):
    return Search(scene, "newton", SearchOptions(starts=1)).run()


def attempts(generator, scenes):
    """Those that vary the best optimum are given one, and the others start from nothing."""
    scene = scenes[generator.serves is not Collocated]
    return (searched(scene) if generator.polishes else Search(scene, "newton"))._attempts()


def points(generator, given: Attempts, number, seed):
    scene, rng = given.scene, np.random.default_rng(seed)
    rest = (given.best, given.solver, Work(), given.max_operations)
    with np.errstate(all="ignore"):
        turn = Turn(scene, scene.served(generator.serves), number, rng, *rest)
        return [start.z for start in generator.make(turn)]


every_generator = pytest.mark.parametrize("generator", GENERATORS, ids=lambda g: g.origin)


@every_generator
def test_its_points_fit_the_problem_and_depend_on_the_turn_alone(generator, scenes):
    given = attempts(generator, scenes)
    problem, made = given.scene.problem, points(generator, given, 1, seed=0)
    assert made
    for z in made:
        estimates = z[: len(problem.names)]
        assert z.shape == (problem.size,)
        assert ((problem.lower <= estimates) & (estimates <= problem.upper)).all()
        assert estimates[0] > 0
    sent = pickle.loads(pickle.dumps(generator))
    np.testing.assert_array_equal(points(sent, given, 1, seed=0), made)


@every_generator
def test_it_leads_to_the_optimum_and_counts_its_work(generator, scenes):
    given = attempts(generator, scenes)
    outcomes = (given(Job(generator, number, number)) for number in range(TURNS))
    outcome = next(found for found in outcomes if found.ending and found.ending.plausible)
    np.testing.assert_allclose(outcome.ending.estimates[:2], list(TRUTH.values()), atol=0.02)
    assert outcome.operations > 2e6


def test_origins_tell_the_generators_apart():
    assert len({generator.origin for generator in GENERATORS}) == len(GENERATORS)
