"""Each Monte Carlo error against the scatter of its figure over many repeated studies."""

import numpy as np
import pytest
from scipy.signal import lfilter

from kktcov.inference.sampling.diagnostics import summarise
from kktcov.pipeline.tex import concise, concise_percent, percent_plus_minus
from kktcov.replication.chains import Chains
from kktcov.replication.figures.duffing_samplers import autocorrelation
from kktcov.replication.sampling_error import (
    bias_error,
    coverage_allowance,
    mean_error,
    share_error,
    std_error,
)

RUNS, STUDIES = 500, 2000


def test_a_mean_and_a_std_of_values_that_are_not_normal():
    values = np.random.default_rng(0).exponential(size=(RUNS, STUDIES))
    assert mean_error(values).mean() == pytest.approx(values.mean(axis=0).std(), rel=0.06)
    assert std_error(values).mean() == pytest.approx(values.std(axis=0).std(), rel=0.1)


def test_a_share_and_a_bias():
    values = np.random.default_rng(0).normal(1.5, 1, (RUNS, STUDIES))
    shares, biases = (values > 0).mean(axis=0), values.mean(axis=0) / values.std(axis=0)
    assert share_error(shares, RUNS).mean() == pytest.approx(shares.std(), rel=0.06)
    assert bias_error(biases, RUNS).mean() == pytest.approx(biases.std(), rel=0.06)
    assert share_error(1.0, RUNS) > 0


def test_the_ess_and_the_autocorrelation_of_an_autoregression():
    draws = lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal((6, 400, 60)), axis=1)
    names = list(map(str, range(60)))
    errors = Chains(names, draws, np.ones(6), 0).ess_error(names)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(
        summarise(draws, names)["ess"].std(), rel=0.4
    )
    chains = draws.transpose(0, 2, 1).reshape(-1, 400)
    assert autocorrelation(chains, 2) == pytest.approx([1, 0.5, 0.25], abs=0.015)


def test_few_runs_cannot_confirm_any_coverage():
    assert [coverage_allowance(runs) for runs in (2, 200, 10_000)] == [0.05, 0.046, 0.02]


def test_an_error_is_rounded_up_or_left_out():
    assert concise(0.0060229, 0.0000421, 6) == r"\ensuremath{0.006023}(43)"
    assert concise_percent(0.949, float("nan")) == r"\ensuremath{94.9}"
    assert r"\pm \ensuremath{0.1}\%" in percent_plus_minus(0.267, 1e-5)
