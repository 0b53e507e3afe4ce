"""`kktcov sample` as a user meets it: files, options, warnings and refusals."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from decay_study import decay, decay_data, experiments, kinds, write_study
from scipy import stats

import kktcov
from kktcov.cli import main
from kktcov.errors import CovarianceError, InputError
from kktcov.inference.sampling.judgement import judge


def sample(study, data=None, **options):
    return kktcov.sample(study, data, **{"processes": 1} | options)


def warning(posterior, kind):
    (found,) = [warning for warning in posterior.warnings if warning.kind == kind]
    return found


def test_command_writes_files_that_agree_with_each_other(tmp_path, capsys):
    study, out = write_study(tmp_path, decay(derived={"life": "1/k"})), tmp_path / "out"
    options = ["--draws", "300", "--chains", "3", "--seed", "5", "--processes", "1"]
    assert main(["sample", str(study), "--out", str(out), *options]) == 0

    document = json.loads((out / "sample.json").read_text())
    draws = pd.read_csv(out / "draws.csv")
    assert list(draws) == ["chain", "draw", "k", "sigma", "x(0)"]
    assert draws.groupby("chain")["draw"].agg(list).tolist() == 3 * [list(range(300))]
    draws["life"] = 1 / draws["k"]
    for name, figures in (document["estimates"] | document["derived"]).items():
        assert figures["mean"] == pytest.approx(draws[name].mean())
        assert figures["std"] == pytest.approx(draws[name].std())
        assert figures["upper95"] == pytest.approx(draws[name].quantile(0.975))
        assert figures["ess"] > 400
        assert figures["rhat"] < 1.02
    moved = (draws.groupby("chain")["k"].diff().dropna() != 0).mean()
    assert document["acceptance"] == pytest.approx(moved, abs=0.03)
    assert document["sampling_seconds"] > 0

    states, kept = pd.read_csv(out / "sample-states.csv"), draws[draws["draw"] % 4 == 0]
    paths = kept[["x(0)"]].to_numpy() * np.exp(-np.outer(kept["k"], states["t"]))
    assert states["x"].tolist() == pytest.approx(paths.mean(axis=0), rel=1e-6)
    assert states["x_std"].tolist() == pytest.approx(paths.std(axis=0), rel=1e-4)

    assert (out / "sample.html").read_text().count("<img") == 2
    assert (out / "figures/sample-traces.pdf").exists()
    assert "R-hat" in capsys.readouterr().out


def test_draws_depend_on_the_seed_and_not_on_the_processes():
    data = decay_data(rows=9)  # So few that the first warm-up is found wanting, and redone.
    serial, parallel, other = (
        sample(decay(), data, draws=200, seed=seed, processes=processes)
        for seed, processes in ((1, 1), (1, 2), (2, 1))
    )
    assert serial.evaluations > sum(record.evaluations for record in serial.records)
    assert np.array_equal(serial.draws, parallel.draws)
    assert serial.states.equals(parallel.states)
    assert not np.isin(serial.draws, other.draws).any()
    assert not np.isin(serial.draws[0], serial.draws[1]).any()


def test_arviz_gets_the_draws_under_any_name(tmp_path):
    pytest.importorskip("arviz_base")
    runs = experiments(tmp_path, **{"a/b": decay_data(), "c": decay_data(1, start=3)})
    study = decay(
        states={"x": "-draw*x"},
        parameters={"draw": {"guess": 1, "per_experiment": True}, "chain": 0.1},
        outputs={"y": {"value": "x", "sigma": "chain"}},
        derived={"life": "1/draw", "variance": "chain^2"},
        data=runs,
    )
    posterior = sample(study, draws=100)
    tree = posterior.to_arviz()
    assert np.array_equal(tree.posterior["life[c]"], 1 / tree.posterior["draw[c]"])
    assert np.array_equal(tree.posterior["chain (estimate)"] ** 2, tree.posterior["variance"])
    assert tree.sample_stats["diverging"].shape == (4, 100)
    assert tree.posterior["x(0)[a∕b]"].dims == ("chain", "draw")
    assert np.array_equal(tree.posterior["x(0)[a∕b]"], posterior.draws[..., -2])


def test_chaos_is_refused_with_the_reason(cases, tmp_path, capsys):
    assert main(["sample", str(cases / "lorenz/study.yaml"), "--out", str(tmp_path / "out")]) == 2
    message = " ".join(capsys.readouterr().err.split())
    assert "chaotic" in message
    assert "rounding error" in message
    assert not (tmp_path / "out").exists()


def test_growth_alone_is_not_chaos():
    t = np.arange(40.0)
    data = pd.DataFrame({"t": t, "y": np.exp(0.7 * t + 0.1 * np.sin(t * t))})
    outputs = {"y": {"value": "x", "sigma": 0.1, "noise": "lognormal"}}
    posterior = sample(decay(states={"x": "k*x"}, outputs=outputs, parameters={"k": 1}), data)
    assert posterior.estimates.loc["k", "std"] == pytest.approx(0.1 / t.std() / 40**0.5, rel=0.06)


def test_improper_posterior_asks_for_a_prior_until_it_has_one(cases, tmp_path):
    improper = warning(sample(cases / "bod/study.yaml", draws=20, chains=1), "improper_posterior")
    assert improper.names == ["A", "k"]
    assert "`prior`" in improper.message

    study = yaml.safe_load((cases / "bod/study.yaml").read_text())
    study["parameters"] |= {
        "A": {"guess": 20, "prior": {"lognormal": [3, 0.5]}},
        "k": {"guess": 0.35, "prior": {"lognormal": [-1, 0.7]}},
    }
    assert kinds(sample(study, cases / "bod/data.csv")) == []


def test_a_flat_direction_without_bounds_is_refused():
    study = decay(states={"x": "-a*b*x"}, parameters={"a": 1, "b": 1, "sigma": 0.1})
    with pytest.raises(CovarianceError, match="a and b"):
        sample(study, decay_data())


def test_one_short_chain_runs_and_warns(tmp_path):
    posterior = sample(decay(), decay_data(), draws=10, chains=1)
    assert sorted(warning(posterior, "low_ess").names) == ["k", "sigma", "x(0)"]
    posterior.save(tmp_path, report=False)
    saved = json.loads((tmp_path / "sample.json").read_text())["warnings"]
    assert [document["kind"] for document in saved] == kinds(posterior)


def test_each_fault_of_mixing_names_its_estimates():
    moments = pd.DataFrame(
        {"ess": [400, 399, 5000, np.nan], "rhat": [1.01, 1.0, 1.011, np.nan]},
        index=["fine", "slow", "split", "stuck"],
    )
    found = {
        warning.kind: warning.names for warning in judge(moments, 4000, divergences=0, cut_short=0)
    }
    assert found == {"high_rhat": ["stuck", "split"], "low_ess": ["stuck", "slow"]}


def test_a_wall_in_the_bulk_is_reported_as_divergences():
    """The model has no value for k under 0.7, a standard deviation below the fit."""
    outputs = {"y": {"value": "x + 1e-9*log(k - 0.7)", "sigma": "sigma"}}
    posterior = sample(decay(outputs=outputs), decay_data(), draws=50, chains=1)
    assert warning(posterior, "divergences").message.startswith(f"{posterior.divergences} of 50")
    assert posterior.draws[..., 0].min() > 0.7


def test_a_sigma_that_may_be_zero_beside_a_diffusion_is_reported():
    y = np.cumsum(np.random.default_rng(0).standard_normal(20))
    study = decay(states={"x": 0}, diffusion={"x": 1}, parameters={"sigma": 1}, mesh={"step": 1})
    posterior = sample(study, pd.DataFrame({"t": range(20), "y": y}), draws=200)
    assert warning(posterior, "funnel").names == ["sigma"]


def test_a_derived_constant_has_no_spread_and_an_undefined_one_warns():
    derived = {"life": "1/k", "excess": "log(sigma - 0.042)"}
    parameters = {"k": {"lower": 0.7, "upper": 0.7}, "sigma": 0.1}
    posterior = sample(decay(parameters=parameters, derived=derived), decay_data(), draws=100)
    assert posterior.derived.loc["life", ["mean", "std"]].tolist() == [1 / 0.7, 0]
    assert warning(posterior, "undefined").names == ["excess"]


@pytest.mark.parametrize(
    "option", [{"draws": 9}, {"draws": 1e3}, {"chains": 0}, {"seed": -1}, {"acceptance": 1}]
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(InputError, match=next(iter(option))):
        sample(decay(), decay_data(), **option)


@pytest.mark.parametrize("events", [[], [{"at": 99, "add": {"x": 1}}]])
def test_arviz_gets_each_samples_log_likelihood_in_each_draw(events):
    data = decay_data()
    tree = kktcov.sample(decay(events=events), data, draws=20, chains=2).to_arviz()
    k, sigma, first = (tree.posterior[name].values[..., None] for name in ("k", "sigma", "x(0)"))
    expected = stats.norm.logpdf(data["y"], first * np.exp(-k * np.array(data["t"])), sigma)
    np.testing.assert_allclose(tree.log_likelihood["y"], expected, atol=0.01)
    np.testing.assert_array_equal(tree.observed_data["y"], data["y"])
