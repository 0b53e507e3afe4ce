import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, experiments, kinds, write_study
from scipy import signal

import kktcov
from kktcov.cli import main
from kktcov.inference.errorbars.misfit import evenness_warnings
from kktcov.inference.errorbars.whiteness import whiteness_warnings

ROWS = 400
TIMES = np.linspace(0, 4, ROWS)
CURVE = 5 * np.exp(-0.7 * TIMES)
NOISES = {
    "white": lambda rng: rng.normal(size=ROWS),
    "heavy-tailed": lambda rng: rng.standard_t(2, ROWS),
    "unequal": lambda rng: CURVE * rng.normal(size=ROWS),
    "coloured": lambda rng: signal.lfilter([1], [1, -0.9], rng.normal(size=ROWS)),
    "coloured and unequal": lambda rng: CURVE * NOISES["coloured"](rng),
}


def record(kind, seed=0):
    return pd.DataFrame({"t": TIMES, "y": CURVE + 0.02 * NOISES[kind](np.random.default_rng(seed))})


@pytest.mark.parametrize("kind", list(NOISES))
@pytest.mark.usefixtures("inverse_hessian")
def test_each_check_answers_to_its_own_fault_alone(kind):
    problem, rng = kktcov.fit(decay(), record("white")).solution.problem, np.random.default_rng(0)
    draws = [NOISES[kind](rng) for _ in range(300)]
    coloured = np.mean([len(whiteness_warnings(problem, draw)) for draw in draws])
    unequal = np.mean([len(evenness_warnings(problem, draw)) for draw in draws])
    expected = [float(fault in kind) for fault in ("coloured", "unequal")]
    assert [coloured, unequal] == pytest.approx(expected, abs=0.015)


@pytest.mark.usefixtures("inverse_hessian")
def test_unequal_noise_is_answered_by_the_sandwich_or_a_better_sigma():
    data = record("unequal")
    proportional = decay(outputs={"y": {"value": "x", "sigma": "sigma*x"}})
    assert kinds(kktcov.fit(decay(), data)) == ["unequal_noise"]
    assert kinds(kktcov.fit(decay(), data, covariance="sandwich")) == []
    assert kinds(kktcov.fit(proportional, data)) == []


@pytest.mark.usefixtures("inverse_hessian")
def test_experiments_that_should_not_share_a_sigma_are_noticed(tmp_path):
    quiet, loud = decay_data(0), decay_data(1)
    loud["y"] += 0.3 * np.random.default_rng(2).normal(size=len(loud))
    study = decay(data=experiments(tmp_path, quiet=quiet, loud=loud))
    assert kinds(kktcov.fit(study)) == ["unequal_noise"]


@pytest.mark.usefixtures("inverse_hessian")
def test_one_coloured_experiment_among_many_is_noticed_and_named(tmp_path):
    tables = {f"calm{seed}": record("white", seed) for seed in range(15)}
    tables["gusty"] = record("coloured")
    study = decay(data=experiments(tmp_path, **tables))
    study["parameters"]["sigma"] = {"guess": 0.1, "per_experiment": True}
    study["mesh"] = {"step": 0.2}
    (warning,) = kktcov.fit(study).warnings
    assert warning.kind == "coloured_residuals"
    assert "in experiment gusty" in warning.message


def test_what_many_short_experiments_absorb_is_not_taken_for_colour(tmp_path):
    tables = {f"subject{seed}": decay_data(seed, rows=5) for seed in range(200)}
    assert kinds(kktcov.fit(decay(data=experiments(tmp_path, **tables)))) == []


@pytest.mark.usefixtures("inverse_hessian")
def test_short_experiments_do_not_hide_a_long_ones_negative_colour(tmp_path):
    errors = signal.lfilter([0.05], [1, 0.4], np.random.default_rng(0).normal(size=ROWS))
    tables = {f"subject{seed}": decay_data(seed, rows=2) for seed in range(200)}
    tables["long"] = pd.DataFrame({"t": TIMES, "y": CURVE + errors})
    study = decay(data=experiments(tmp_path, **tables), mesh={"step": 0.5})
    assert "coloured_residuals" in kinds(kktcov.fit(study))


@pytest.mark.usefixtures("inverse_hessian")
def test_a_long_blank_of_exact_zeros_is_noticed_to_shrink_the_sigma(tmp_path):
    data = experiments(tmp_path, run=decay_data(), blank=decay_data(rows=100).assign(y=0.0))
    data[1]["initial"] = {"x": 0}
    assert "unequal_noise" in kinds(kktcov.fit(decay(data=data)))


@pytest.mark.usefixtures("inverse_hessian")
def test_the_report_shows_the_warning_and_the_corrected_error_bar(tmp_path):
    study, out = write_study(tmp_path, data=record("coloured")), tmp_path / "out"
    assert main(["fit", str(study), "--covariance", "coloured", "--out", str(out)]) == 0
    plain, corrected = (kktcov.fit(study, covariance=kind) for kind in ("hessian", "coloured"))
    std = corrected.estimates.loc["k", "std"]
    page = (out / "report.html").read_text()
    assert std > 3 * plain.estimates.loc["k", "std"]
    assert "coloured_residuals" in page
    assert "That leaves these error bars about right" in page
    assert f">{std:#.2g}<" in page
