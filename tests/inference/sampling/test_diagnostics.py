import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from kktcov.inference.sampling.diagnostics import summarise


def test_ess_of_an_autoregression_matches_its_closed_form():
    noise = np.random.default_rng(0).standard_normal((4, 20_000, 2))
    draws = np.stack([lfilter([1], [1, -0.9], noise[..., 0]), 3 + 2 * noise[..., 1]], axis=-1)
    table = summarise(draws, ["slow", "white"])
    assert table["ess"].tolist() == pytest.approx([80_000 / 19, 80_000], rel=0.12)
    assert table["std"].tolist() == pytest.approx([0.19**-0.5, 2], rel=0.04)
    assert table.loc["white", "mean"] == pytest.approx(3, abs=0.03)
    assert (table["rhat"] < 1.01).all()


def test_rhat_exposes_chains_that_disagree_and_a_single_chain_that_drifts():
    noise = np.random.default_rng(1).standard_normal((2, 501, 1))
    assert summarise(noise + np.array([0, 2])[:, None, None], ["a"]).loc["a", "rhat"] > 1.3
    assert summarise(noise[:1] + np.linspace(0, 4, 501)[:, None], ["a"]).loc["a", "rhat"] > 1.3
    assert summarise(noise[:1], ["a"]).loc["a", "rhat"] < 1.02


def test_a_stuck_chain_has_no_effective_draws():
    assert summarise(np.ones((2, 100, 1)), ["a"])[["ess", "rhat"]].isna().all(axis=None)


def test_rhat_is_arvizs_and_compares_a_single_chains_halves():
    draws = np.random.default_rng(2).standard_normal((3, 400, 1)) * [[[1]], [[1]], [[1.5]]]
    expected = array_stats.rhat(draws[..., 0], method="rank")
    assert summarise(draws, ["a"]).loc["a", "rhat"] == pytest.approx(expected, rel=1e-12)
    # The quarters differ, but the halves are alike.
    waving = draws[:1] + np.repeat([0, 3, 0, 3], 100)[:, None]
    assert summarise(waving, ["a"]).loc["a", "rhat"] < 1.01
