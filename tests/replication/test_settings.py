from pathlib import Path

import numpy as np
import pytest

from kktcov.errors import InputError
from kktcov.pipeline.config import read_yaml
from kktcov.pipeline.jobs import chunk_range, chunks
from kktcov.replication import settings
from kktcov.replication.settings import checked

WORKFLOW = Path(__file__).parents[2] / "workflow"
SCHEMA = WORKFLOW / "config.schema.yaml"


def check(**changes):
    config = read_yaml(WORKFLOW / "config.yaml")
    for key, value in changes.items():
        config[key] = config[key] | value if isinstance(config.get(key), dict) else value
    return checked(config, SCHEMA)


def test_the_schema_and_the_config_have_the_same_keys():
    assert set(check(**read_yaml(WORKFLOW / "quick.yaml"))) == set(read_yaml(SCHEMA)["properties"])


def test_values_are_taken_as_snakemake_delivers_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "2024").mkdir()
    config = check(quick="true", runs=1e4, studies=2024, van_der_pol={"tolerance": "1e-8"})
    assert config["quick"] is True
    assert repr(config["runs"]) == "10000"
    assert config["studies"] == "2024"
    assert config["van_der_pol"]["tolerance"] == 1e-8
    assert check(quick="false")["quick"] is False


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": -5}, "runs: -5 is less than"),
        ({"runs": 2.5}, "runs: 2.5 is not"),
        ({"runs": "many"}, "runs: 'many' is not"),
        ({"runs": True}, "runs: True is not"),
        ({"runs": None}, "runs: None is not"),
        ({"seed": 10**400}, "seed: "),
        ({"quick": "maybe"}, "quick: 'maybe' is not"),
        ({"solver": "gurobi"}, "solver: 'gurobi' is not one of"),
        ({"qiuck": True}, "qiuck: no such key; did you mean quick"),
        ({"duffing": {"stepp": 0.01}}, "duffing.stepp: no such key; did you mean step"),
        ({"duffing": {"step": float("nan")}}, "duffing.step: 'nan' is not"),
        ({"duffing": {"truth": {"sigma_y": 0}}}, "duffing.truth.sigma_y: 0"),
        ({"studies": "/no/such/folder"}, "studies: there is no file or folder"),
        ({"calibration_runs": 100}, "calibration_runs: .* needs studies"),
        ({"runs": 100_000, "chunk_size": 1}, "chunk_size: .* more than 10,000 jobs"),
        ({"noises": {"ar1": {"ar": [1.0]}}}, "noises.ar1.ar: .* not a stationary"),
    ],
)
def test_a_wrong_key_or_value_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=f"config: {message}"):
        check(**changes)


def test_all_faults_are_named_at_once():
    with pytest.raises(InputError, match=r"chains: .*\n.*seed: "):
        check(seed=-1, chains=0)


def test_ipopt_is_refused_where_it_is_missing(monkeypatch):
    monkeypatch.setattr(settings, "has_ipopt", lambda: False)
    with pytest.raises(InputError, match="solver: ipopt needs cyipopt"):
        check(solver="ipopt")


def test_stationarity_agrees_with_the_roots():
    samples = np.random.default_rng(0).uniform(-1.2, 1.2, (200, 3))
    expected = [np.abs(np.roots([1, *-ar])).max() < 1 for ar in samples]
    assert [settings._stationary(list(ar)) for ar in samples] == expected
    assert 20 < sum(expected) < 180


@pytest.mark.parametrize(("runs", "size"), [(10, 3), (10, 5), (2, 100), (0, 7)])
def test_chunks_hold_each_run_once(runs, size):
    assert [run for name in chunks(runs, size) for run in chunk_range(name)] == list(range(runs))
