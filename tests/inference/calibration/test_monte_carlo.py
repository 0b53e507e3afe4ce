import dataclasses
import pickle

import numpy as np
import pytest
from studies import study_of

from kktcov.engines.collocation.engine import Collocation
from kktcov.errors import ConvergenceError, CovarianceError, InputError, KktcovError
from kktcov.inference.calibration import monte_carlo
from kktcov.inference.calibration.monte_carlo import MonteCarlo
from kktcov.inference.calibration.runs import Runs
from kktcov.inference.simulation.simulator import Simulator

TIMES = np.arange(8.0)
TRUTH = {"b": 0.5, "s": 0.2, "x(0)": 1.0}


@pytest.fixture(scope="module")
def line():
    """A straight line, whose every fit is known in closed form."""
    keys = {"states": {"x": "b"}, "outputs": {"y": {"value": "x", "sigma": "s"}}}
    study = study_of({"t": TIMES, "y": 1.0}, parameters={"b": 1, "s": 1}, **keys)
    return Simulator(Collocation.of(study), TRUTH)


def assert_same(first, other):
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(other))


def tamper(monkeypatch, change):
    """Pass the values and the stds of each fit, and its solver, through `change`."""
    figures = monte_carlo._figures
    monkeypatch.setattr(
        monte_carlo, "_figures", lambda fit: change(*figures(fit), fit.solution.solver)
    )


@pytest.mark.parametrize(
    ("start", "solver"), [("truth", "auto"), ("data", "auto"), ("data", "ipopt")]
)
def test_each_run_is_the_regression_of_its_own_realisation(line, start, solver):
    if solver == "ipopt":
        pytest.importorskip("cyipopt")
    runs = MonteCarlo(line, seed=3, start=start, solver=solver).run(range(5, 25))
    for row, index in enumerate(runs.index):
        y = line.realise(3, index).problem.samples.value
        (b, x0), unit = np.polyfit(TIMES, y, 1, cov="unscaled")
        s = np.std(y - x0 - b * TIMES)
        stds = s * np.sqrt([unit[0, 0], 1 / (2 * len(TIMES)), unit[1, 1]])
        np.testing.assert_allclose((runs.estimates[row] - [b, s, x0]) / stds, 0, atol=1e-4)
        # A batch's covariance is from where its last step began, up to 0.001 std away.
        np.testing.assert_allclose(runs.stds[row], stds, rtol=1e-3)
    assert runs.counts()["ipopt" if solver == "ipopt" else "newton"] == 20


def test_neither_processes_nor_chunks_change_a_bit(line, tmp_path):
    plan = MonteCarlo(line, seed=1, start="data")
    whole = plan.run(range(60))
    assert_same(plan.run(range(60), processes=3), whole)
    pickled = pickle.dumps(plan)
    chunks = {"c": range(41, 60), "a": range(1), "b": range(1, 41)}
    for name, indices in chunks.items():
        pickle.loads(pickled).run(indices).save(tmp_path / name)
    assert_same(Runs.load(*(tmp_path / name for name in chunks)), whole)


def test_chunks_that_do_not_belong_together_are_refused(line, tmp_path):
    for name, seed, indices in [("a", 1, range(2)), ("gap", 1, range(5, 7)), ("b", 2, range(2, 4))]:
        MonteCarlo(line, seed=seed).run(indices).save(tmp_path / name)
    (tmp_path / "cut").write_bytes((tmp_path / "a").read_bytes()[:-30])
    complaints = {
        "gap": "no chunk has runs 2 to 4",
        "a": "run 0 is in more than one chunk",
        "b": "of another study",
        "cut": "cannot read this chunk",
    }
    for name, complaint in complaints.items():
        with pytest.raises(InputError, match=complaint):
            Runs.load(tmp_path / "a", tmp_path / name)


@pytest.mark.parametrize("error", [ConvergenceError, CovarianceError])
def test_failed_runs_are_kept_with_their_reason(line, monkeypatch, tmp_path, error):
    sound = MonteCarlo(line, seed=1).run(range(30))
    steep = sound.estimates[:, 0] > 0.5

    def fail_if_steep(values, stds, solver):
        if values[0] > 0.5:
            raise error("too steep")
        return values, stds

    tamper(monkeypatch, fail_if_steep)
    MonteCarlo(line, seed=1).run(range(30)).save(tmp_path / "runs")
    runs = Runs.load(tmp_path / "runs")
    assert runs.failures == dict.fromkeys(np.flatnonzero(steep).tolist(), "too steep")
    assert (runs.counts()["runs"], runs.counts()["failed"]) == (30, steep.sum())
    assert np.isnan(runs.estimates[steep]).all()
    assert runs.summary().loc["b", "mean"] == pytest.approx(sound.estimates[~steep, 0].mean())


def test_the_audit_takes_every_hundredth_run(line):
    pytest.importorskip("cyipopt")
    runs = MonteCarlo(line, seed=1, audit=True).run(range(50, 250))
    assert runs.index[np.isfinite(runs.audits)].tolist() == [100, 200]
    assert runs.worst_audit < 1e-4


@pytest.mark.parametrize(("shift", "stretch"), [(2e-4, 1), (0, 1.003), (0, np.nan)])
def test_the_audit_fails_on_a_disagreement(line, monkeypatch, shift, stretch):
    pytest.importorskip("cyipopt")

    def spoil(values, stds, solver):
        if solver == "ipopt":
            return values, stds
        return values + shift * stds * [0, 1, 0], stds * [1, stretch, 1]

    tamper(monkeypatch, spoil)
    with pytest.raises(
        KktcovError, match=r"audit of run 100 failed.* differ in (the std of )?s by"
    ):
        MonteCarlo(line, seed=1, audit=True).run(range(98, 103))


def test_an_audit_without_ipopt_is_refused(line, monkeypatch):
    monkeypatch.setattr(monte_carlo, "ipopt_available", lambda: False)
    with pytest.raises(InputError, match="needs IPOPT"):
        MonteCarlo(line, seed=1, audit=True)
