from pathlib import Path

import pytest

from kktcov.pipeline.config import read_yaml
from kktcov.replication.article.results import departures, source_departures

WORKFLOW = Path(__file__).parents[2] / "workflow"


@pytest.fixture
def build():
    studies = {file.stem: read_yaml(file) for file in WORKFLOW.glob("studies/*.yaml")}
    return read_yaml(WORKFLOW / "config.yaml"), studies


def listed(settings, studies, defaults=None):
    source = source_departures(settings, studies, read_yaml(WORKFLOW / "published.yaml"))
    return departures(settings, defaults or read_yaml(WORKFLOW / "config.yaml"), source)


def test_the_defaults_are_the_papers_setting_with_any_seed(build):
    settings, studies = build
    assert listed(settings | {"seed": 7, "chain_seed": 8}, studies) == []


def test_a_change_is_found_in_the_config_or_in_a_study(build):
    settings, studies = build
    settings["van_der_pol"]["truth"]["mu"] = 1.0
    settings["noises"]["ar1"]["ma"] = [0.5]
    studies["duffing"]["mesh"]["step"] = 0.1
    assert listed(settings | {"chains": 2}, studies) == [
        ("van_der_pol.truth.mu", 1.0, 2.0),
        ("duffing.mesh.step", 0.1, 0.05),
        ("chains", 2, 4),
        ("noises.ar1.ma", [0.5], None),
    ]


def test_editing_the_defaults_does_not_hide_a_change(build):
    settings, studies = build
    settings["runs"] = 50
    assert listed(settings, studies, defaults=settings) == [("runs", 50, 10_000)]
