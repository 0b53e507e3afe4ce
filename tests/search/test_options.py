"""The number of starts, the seed, the processes, the time limit, progress and Ctrl-C."""

import itertools
import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from decay_study import RATE, decay, decay_data, kinds, write_study

import kktcov
from kktcov import processes, progress
from kktcov.cli import main
from kktcov.engines.collocation.starts.starts import CollocationStarts
from kktcov.engines.shooting.run import Run
from kktcov.engines.starts.base import Start
from kktcov.search import driver, watch

T = np.linspace(0, 20, 60)
WAVE = pd.DataFrame({"t": T, "y": np.sin(2 * T) + 0.1 * np.random.default_rng(0).normal(size=60)})
SUBJECTS = pd.concat(
    decay_data(seed=k).assign(id=k, y=lambda rows, k=k: rows.y * np.exp(0.05 * (k - 3) * rows.t))
    for k in range(6)
)
POPULATION = decay(
    states={"x": "-k*exp(eta)*x"},
    parameters={"k": 1, "omega": 0.3, "sigma": 0.1},
    random={"eta": "omega"},
    group="id",
)
SDE = decay(diffusion={"x": "g"}, parameters={"k": 1, "g": 0.3, "sigma": 0.1}, estimator="marginal")
KINDS_OF_FIT = {
    "collocation": (decay(), decay_data(), "newton"),
    "ipopt": (decay(), decay_data(), "ipopt"),
    "shooting": (decay(events=[{"at": 1, "add": {"x": 0}}]), decay_data(), "auto"),
    "marginal": (SDE, decay_data(), "auto"),
    "population": (POPULATION, SUBJECTS, "auto"),
}


def wave(guess=0.7):
    return {
        "states": {"x": "w*cos(w*t)"},
        "outputs": {"y": {"value": "x", "sigma": 0.1}},
        "parameters": {"w": {"guess": guess, "lower": 0.1, "upper": 5}},
        "initial": {"x": 0},
    }


def search_of(fit, folder):
    fit.save(folder, report=False)
    return json.loads((folder / "fit.json").read_bytes())["search"]


def tick_at_each_look(monkeypatch, module):
    """A clock that gains a second whenever it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: float(next(ticks))))


def test_one_start_is_a_local_fit_and_more_find_the_best(tmp_path):
    local = kktcov.fit(wave(), WAVE, starts=1)
    assert local.estimates.value["w"] == pytest.approx(0.7, abs=0.2)
    assert "local_optimum" in kinds(local)
    level = {"log_likelihood": local.log_likelihood, "hits": 1}
    assert search_of(local, tmp_path) == {"starts": 1, "optima": [level]}

    wide = kktcov.fit(wave(), WAVE, starts=20, processes=1)
    search = search_of(wide, tmp_path)
    assert wide.estimates.value["w"] == pytest.approx(2, abs=0.01)
    assert search["starts"] == 20 >= sum(optimum["hits"] for optimum in search["optima"])
    levels = [optimum["log_likelihood"] for optimum in search["optima"]]
    assert levels[0] == wide.log_likelihood > max(levels[1:])


@pytest.mark.parametrize("method", sorted({processes.START_METHOD, "spawn"}))
def test_the_result_depends_on_the_seed_and_not_on_the_processes(method, monkeypatch, tmp_path):
    pools = []

    def counted(function, items, count):
        pools.append(min(len(items), count))
        return processes.map_in_processes(function, items, count)

    monkeypatch.setattr(processes, "START_METHOD", method)
    monkeypatch.setattr(driver, "map_in_processes", counted)
    monkeypatch.setattr(driver, "_WORTH_FORKING", 0)
    monkeypatch.setattr(driver, "_WORTH_SPAWNING", 0)
    guess = 0.7 if method == "fork" else 2  # Each better optimum would spawn again.

    def result(**options):
        fit = kktcov.fit(wave(guess), WAVE, starts=9, **options)
        return fit.estimates.to_numpy().tolist(), search_of(fit, tmp_path)

    alone = result(processes=1)
    assert result(processes=2) == alone
    assert 2 in pools
    assert result(processes=1, seed=1)[1] != alone[1]


def test_a_quick_fit_starts_no_process_and_says_nothing(monkeypatch, capfd):
    monkeypatch.setattr(driver, "map_in_processes", None)
    tick_at_each_look(monkeypatch, progress)
    assert not kktcov.fit(decay(), decay_data(), processes=2).warnings
    assert capfd.readouterr() == ("", "")


def test_progress_tells_the_best_so_far(monkeypatch, capfd):
    tick_at_each_look(monkeypatch, progress)
    fit = kktcov.fit(decay(), decay_data(), progress=True)
    assert f"best log-likelihood {fit.log_likelihood:.2f}" in capfd.readouterr().err


@pytest.mark.parametrize("kind", KINDS_OF_FIT)
def test_progress_tells_each_iteration_and_its_log_likelihood(kind, monkeypatch, capfd):
    tick_at_each_look(monkeypatch, progress)
    monkeypatch.setattr(progress, "_LOG_PAUSE", 0)
    study, data, solver = KINDS_OF_FIT[kind]
    if solver == "ipopt":
        pytest.importorskip("cyipopt")
    fit = kktcov.fit(study, data, solver=solver, starts=1, progress=True)
    shown = re.findall(r"start 1, iteration (\d+), log-likelihood (\S+)", capfd.readouterr().err)
    assert len({iteration for iteration, _ in shown}) > 2
    assert float(shown[0][1]) != float(shown[-1][1]) == pytest.approx(fit.log_likelihood, abs=0.1)


def test_a_time_limit_ends_a_population_within_a_simulation(monkeypatch):
    """The clock gains a second with each simulation of the subjects, of which a fit takes many."""
    simulations, simulate = [], Run.of
    monkeypatch.setattr(Run, "of", lambda *given: simulations.append(None) or simulate(*given))
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: len(simulations)))
    for limit in range(5, 60, 9):
        simulations.clear()
        with pytest.raises(kktcov.ConvergenceError, match="time limit"):
            kktcov.fit(POPULATION, SUBJECTS, starts=1, time_limit=limit)
        assert len(simulations) <= limit + 1


def test_the_command_speaks_before_its_slow_imports(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "kktcov", "fit", "none.yaml", "--out", "o"]
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | paths, capture_output=True)
    before = run.stderr[: run.stderr.index(b"Reading and compiling none.yaml")]
    assert b"numba" in run.stderr
    assert b"numba" not in before


def test_a_time_limit_keeps_the_best_optimum_so_far(monkeypatch):
    tick_at_each_look(monkeypatch, watch)
    fit = kktcov.fit(decay(), decay_data(), starts=1000, processes=1, time_limit=60)
    assert kinds(fit) == ["search_cut_short"]
    assert fit.estimates.value["k"] == pytest.approx(RATE, abs=0.02)


@pytest.mark.parametrize("starts", [[], ["--starts", "1"]])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"events": [{"at": 1, "add": {"x": 0}}]},
        {"diffusion": {"x": 0.1}, "estimator": "marginal"},
    ],
)
def test_a_time_limit_interrupts_a_local_fit(keys, starts, monkeypatch, tmp_path, capsys):
    tick_at_each_look(monkeypatch, watch)
    study, out = write_study(tmp_path, decay(**keys)), tmp_path / "out"
    assert main(["fit", str(study), "--out", str(out), "--time-limit", "2.5", *starts]) == 3
    assert "time limit of 2.5 s" in capsys.readouterr().err
    assert not out.exists()


def test_an_interrupt_prints_the_best_optimum_and_writes_nothing(monkeypatch, tmp_path, capsys):
    def interrupt(search):
        if search.basins:
            raise KeyboardInterrupt

    monkeypatch.setattr(driver.Search, "_tell", interrupt)
    assert main(["fit", str(write_study(tmp_path)), "--out", str(tmp_path / "out")]) == 130
    printed = dict(line.strip().split(": ") for line in capsys.readouterr().out.splitlines()[1:])
    assert float(printed["k"]) == pytest.approx(RATE, abs=0.02)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "option",
    [{"starts": 0}, {"starts": 2.5}, {"seed": -1}, {"processes": 0}, {"time_limit": np.nan}],
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(kktcov.InputError, match=next(iter(option)).replace("_", " ")):
        kktcov.fit(decay(), decay_data(), **option)


def test_a_log_scale_leaves_the_optimum_where_it_is():
    plain = kktcov.fit(decay(), decay_data())
    parameters = {"k": {"guess": 1e4, "scale": "log"}, "sigma": {"guess": 1, "scale": "log"}}
    logged = kktcov.fit(decay(parameters=parameters), decay_data())
    np.testing.assert_allclose(logged.estimates, plain.estimates, rtol=1e-5)


def test_one_start_is_not_doubted_for_a_short_series_that_a_curve_passes_through():
    t, rng = np.linspace(0, 4, 30), np.random.default_rng(0)
    data = pd.DataFrame({"t": t, "y": np.exp(-t) + 0.01 * rng.standard_normal(30), "z": np.nan})
    data.loc[::5, "z"] = 0.8 - 0.2 * t[::5]
    outputs = {"y": {"value": "x", "sigma": 0.01}, "z": {"value": "x", "sigma": "s"}}
    study = {"states": {"x": "-k*x"}, "outputs": outputs, "parameters": {"k": 2, "s": 0.3}}

    assert "local_optimum" not in kinds(kktcov.fit(study, data, starts=1))


@pytest.mark.parametrize("starts", [1, 2])
@pytest.mark.parametrize(
    "keys",
    [
        {"states": {"x": "r"}, "initial": {"x": 0}, "outputs": {"y": {"value": "x", "sigma": "s"}}},
        {"outputs": {"y": {"value": "r*t", "sigma": "s"}}},
        {"outputs": {"y": {"value": "tanh(r)*t", "sigma": "s"}}},
    ],
)
def test_a_weak_signal_is_no_local_optimum(keys, starts):
    t = np.linspace(0, 10, 25)
    y = 0.05 * t + np.random.default_rng(0).standard_normal(len(t))
    study = keys | {"parameters": {"r": 0.2, "s": 2}}
    fit = kktcov.fit(study, pd.DataFrame({"t": t, "y": y}), starts=starts, processes=1)

    np.testing.assert_allclose(fit.outputs["fitted"], t * (t @ y) / (t @ t), atol=1e-5)
    assert "local_optimum" not in kinds(fit)


def test_one_start_that_takes_a_sparse_wave_for_noise_is_doubted():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 25, 60))
    data = pd.DataFrame({"t": t, "y": np.sin(9 * t) + 0.1 * rng.standard_normal(len(t))})
    study = {
        "outputs": {"y": {"value": "a*sin(w*t)", "sigma": "s"}},
        "parameters": {"a": 1, "w": 4, "s": 0.5},
    }
    fit = kktcov.fit(study, data, starts=1, processes=1)

    assert fit.estimates.value["w"] == pytest.approx(4, abs=0.5)
    assert "local_optimum" in kinds(fit)


def test_one_start_steps_aside_from_guesses_at_which_a_state_blows_up():
    t = np.linspace(0, 2, 21)
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(t))
    study = {
        "states": {"x": "k*x^2"},
        "events": [{"at": 0, "add": {"x": 1}}],
        "initial": {"x": 0},
        "outputs": {"y": {"value": "x", "sigma": 0.01}},
        "parameters": {"k": 0.8},
    }
    fit = kktcov.fit(study, pd.DataFrame({"t": t, "y": 1 / (1 - 0.3 * t) + noise}), starts=1)

    assert fit.estimates.value["k"] == pytest.approx(0.3, abs=0.002)


def test_a_collocated_optimum_below_the_guesses_gives_way_to_a_descent_from_them(monkeypatch):
    """Each collocated start is sent to a wrong frequency, though the guess is nearly right."""
    descend = CollocationStarts.descend

    def astray(starts, start, work, allowance):
        return descend(starts, Start(starts.simulated(np.array([0.7]), work)), work, allowance)

    monkeypatch.setattr(CollocationStarts, "descend", astray)
    fit = kktcov.fit(wave(guess=2.01), WAVE, starts=1)
    assert fit.estimates.value["w"] == pytest.approx(2, abs=0.005)
