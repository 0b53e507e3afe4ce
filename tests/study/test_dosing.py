"""Doses of every kind against closed forms, and the files that the commands write of them."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import kktcov
from kktcov.readers.load import load_study

K = 0.15
ONE_STATE = {
    "states": {"x": "-k*x"},
    "initial": {"x": 0},
    "parameters": {"k": K},
    "outputs": {"DV": {"value": "x", "sigma": 0.1}},
    "doses": {"x": {}},
}
TIMES = np.array([0.4, 1.3, 2.9, 4.4, 6.1, 8.7, 11.2, 13.9, 17.5, 23.0])


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


def with_samples(text, times=TIMES):
    rows = pd.concat([table(text), pd.DataFrame({"TIME": times})])
    return rows.sort_values("TIME", kind="stable").reset_index(drop=True)


def level(arrivals, amount, duration=0.0, k=K, times=TIMES):
    """What is left of doses that arrive, or begin to, at these times."""
    since = np.subtract.outer(times, np.asarray(arrivals, dtype=float))
    if not duration:
        return amount * (np.exp(-k * since.clip(0)) * (since >= 0)).sum(axis=1)
    left = np.exp(-k * (since - duration).clip(0)) - np.exp(-k * since.clip(0))
    return amount / duration / k * left.sum(axis=1)


def series(last, interval):
    return last - interval * np.arange(400)


def simulated(study, rows, output="DV"):
    """The values in the rows that get a measurement. The file that is written gives them again."""
    found = []
    for _ in range(2):
        run = kktcov.simulate(study, rows)
        rows = run.data
        outputs = run.outputs[run.outputs.output == output]
        is_measured = [~np.isnan(e.measured[output]) for e in load_study(study, rows).experiments]
        found.append(outputs.fitted.to_numpy()[np.concatenate(is_measured)])
    np.testing.assert_allclose(found[1], found[0], rtol=1e-7, atol=1e-9)
    return found[0]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=1e-7)


# A route, the doses' rows, the values of its names, and the closed form in those.
ROUTES = {
    "a fraction shortens an infusion": (
        {"fraction": "F", "lag": "L"},
        "TIME,AMT,RATE,ADDL,II 0,10,2,1,7",
        {"F": 0.6, "L": 0.2},
        lambda F, L: level([L, 7 + L], 10 * F, 5 * F),
    ),
    "a duration, beside a bolus and a rate": (
        {"fraction": "F", "duration": "D"},
        "TIME,AMT,RATE 0,10,-2 5,4,0 9,6,3",
        {"F": 0.6, "D": 3.3},
        lambda F, D: level([0], 10 * F, D) + level([5], 4 * F) + level([9], 6 * F, 2 * F),
    ),
    "a rate, in a file without RATE": (
        {"fraction": "F", "rate": "R"},
        "TIME,AMT 0,10 5,4",
        {"F": 0.6, "R": 1.1},
        lambda F, R: level([0], 10 * F, 10 * F / R) + level([5], 4 * F, 4 * F / R),
    ),
    "inputs are read in the dose's row": (
        {"fraction": "F^FED", "lag": "L*FED", "duration": "D + FED"},
        "TIME,AMT,FED,ADDL,II 0,10,2,1,8 5,4,0,0,0",
        {"F": 0.6, "L": 0.55, "D": 0.8},
        lambda F, L, D: level([2 * L, 8 + 2 * L], 10 * F**2, D + 2) + level([5], 4, D),
    ),
    "steady infusions that overlap": (
        {"duration": "D", "lag": "L"},
        "TIME,AMT,SS,II,ADDL 0,10,1,4,1",
        {"D": 9.55, "L": 1.5},
        lambda D, L: level(series(4 + L, 4), 10, D),
    ),
    "a steady lag beyond the interval": (
        {"lag": "L"},
        "TIME,AMT,SS,II 0,10,1,4",
        {"L": 9.2},
        lambda L: level(series(L, 4), 10),
    ),
    "a series added during an infusion": (
        {"fraction": "F"},
        "TIME,AMT,RATE,SS,II,ADDL -1,10,2,1,12,1 0,3,1,2,6,0",
        {"F": 0.7},
        lambda F: level(series(11, 12), 10 * F, 5 * F) + level(series(0, 6), 3 * F, 3 * F),
    ),
    "a constant infusion, which takes no fraction": (
        {"fraction": "F", "rate": "R"},
        "TIME,AMT,RATE,SS,II 0,0,-1,1,0 3,5,0,0,0 7,0,3,2,0",
        {"F": 0.7, "R": 1.1},
        lambda F, R: level([0], R / K) + level([3], 5 * F) + level([7], 3 / K),
    ),
    "SS 3 cancels what is pending": (
        {"fraction": "F"},
        "TIME,AMT,RATE,SS,II,ADDL 0,10,1,0,8,3 0.1,5,0,3,6,0",
        {"F": 0.7},
        lambda F: level(series(0.1, 6), 5 * F),
    ),
}


@pytest.mark.parametrize("name", ROUTES)
def test_a_known_route(name):
    route, text, values, exact = ROUTES[name]
    study = ONE_STATE | {"doses": {"x": route}, "constants": values}
    study |= {"inputs": ["FED"]} if "FED" in text else {}
    assert_close(simulated(study, with_samples(text)), exact(**values))


@pytest.mark.parametrize("name", ROUTES)
def test_an_estimated_route_and_its_slopes(name):
    route, text, values, exact = ROUTES[name]
    study = ONE_STATE | {"doses": {"x": route}, "constants": {"k": K}, "parameters": values}
    study |= {"inputs": ["FED"]} if "FED" in text else {}
    plan = kktcov.design(study, with_samples(text))
    np.testing.assert_allclose(plan.plan.DV.dropna(), exact(**values), rtol=1e-4, atol=1e-7)
    slopes = np.array(
        [
            (exact(**values | {n: v + 1e-6}) - exact(**values | {n: v - 1e-6})) / 2e-6 / 0.1
            for n, v in values.items()
        ]
    )
    stds = np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal())
    np.testing.assert_allclose(
        [plan.planned["std"][n] for n in values], stds, 1e-3, equal_nan=False
    )


def test_subjects_with_their_own_amounts_share_one_estimated_time():
    study = ONE_STATE | {"doses": {"x": {"fraction": "F"}}, "parameters": {"k": K, "F": 0.5}}
    amounts = [[3], [5, 7], [11]]
    subjects = [
        with_samples("TIME,AMT,RATE " + " ".join(f"0,{a},2" for a in own)).assign(ID=number)
        for number, own in enumerate(amounts)
    ]
    study, rows = study | {"group": "ID"}, pd.concat(subjects)
    exact = [sum(level([0], a / 2, a / 4) for a in own) for own in amounts]
    assert_close(simulated(study, rows), np.concatenate(exact))
    timelines = load_study(study, rows, require_measurements=False).timelines
    assert len({lag for timeline in timelines for lag in timeline.lags}) == 2


def test_a_steady_dose_into_two_states_keeps_each_lag_and_length():
    study = ONE_STATE | {"states": {"w": "-k*w", "x": "-k*x"}, "initial": {"w": 0, "x": 0}}
    study["doses"] = {"w": {"lag": 2.5, "fraction": 0.4}, "x": {}}
    study["outputs"] = {"DV": {"value": "x + 10*w", "sigma": 1}}
    exact = level(series(0, 6), 8, 4) + 10 * level(series(2.5, 6), 3.2, 1.6)
    assert_close(simulated(study, with_samples("TIME,AMT,RATE,SS,II 0,8,2,1,6")), exact)


def test_a_steady_state_without_a_dose_is_the_bodys_own():
    study = ONE_STATE | {"states": {"x": "3 - k*x"}}
    for interval in (0, 12):
        rows = with_samples(f"TIME,AMT,SS,II 0,0,1,{interval} 5,2,0,0")
        assert_close(simulated(study, rows), 3 / K + level([5], 2))


@pytest.mark.parametrize("steady", [0, 1])
def test_the_latest_doses_time_and_amount(steady):
    study = ONE_STATE | {"doses": {"x": {"lag": 1, "fraction": 0}}}
    study["states"] = {"x": "dose_amount(x)*exp(-(t - dose_time(x))) - k*x"}
    rows = with_samples(f"TIME,AMT,SS,II 0,10,{steady},6 7,4,0,0")
    arrivals = np.append(series(1, 6)[: 40 if steady else 1][::-1], 8)
    pieces = list(
        zip(arrivals, [*arrivals[1:], np.inf], [10] * (len(arrivals) - 1) + [4], strict=True)
    )

    def absorbed(t, first, last, amount):
        inflow = quad(lambda s: np.exp(first - s - K * (t - s)), first, min(last, t))[0]
        return amount * inflow if t > first else 0.0

    exact = [sum(absorbed(t, *piece) for piece in pieces) for t in TIMES]
    assert_close(simulated(study, rows), exact)


def test_the_time_since_a_dose_survives_a_restart_of_the_clock():
    study = ONE_STATE | {"outputs": {"DV": {"value": "t - dose_time(x)", "sigma": 1}}}
    rows = table("TIME,AMT,EVID 2,0,0 3,0,0 4,1,1 9,0,0 0,1,4 2,0,0")
    assert_close(simulated(study, rows), [0, 1, 5, 2])


URINE = {
    "states": {"x": "-k*x", "u": "k*x"},
    "initial": {"x": 0, "u": 0},
    "parameters": {"k": K},
    "doses": {"x": {"compartment": 1}, "u": {"compartment": 2}},
    "outputs": {
        name: {"column": "DV", "compartment": number, "value": name, "sigma": 1}
        for number, name in enumerate("xu", 1)
    },
}


def test_urine_is_collected_from_each_turning_on():
    rows = table(
        "TIME,AMT,EVID,CMT 0,9,1,0 1,0,2,2 2,0,2,2 3,0,0,-2 5,0,2,2 6,0,0,-2 7,0,0, 8,0,0,2"
    )
    left = 9 * np.exp(-K * np.arange(9))
    assert_close(simulated(URINE, rows, "u"), left[[1, 5, 6]] - left[[3, 6, 8]])
    assert_close(simulated(URINE, rows, "x"), left[[7]])


def test_a_compartment_stays_empty_until_a_dose_turns_it_on():
    study = URINE | {"states": {"x": "1", "u": "x"}}
    rows = table("TIME,AMT,EVID,CMT 0,0,2,1 2,0,2,-1 5,3,1,1 6,0,0,1 6,0,0,2")
    assert_close(simulated(study, rows, "x"), [4])
    assert_close(simulated(study, rows, "u"), [2 + 3.5])


def test_a_plan_measures_the_rows_that_a_fit_would():
    rows = table(
        "TIME,AMT,CMT,MDV,EVID 0,9,1,1,1 1,0,1,0,0 2,0,1,1,0 3,0,1,0,2 4,0,-2,0,0 6,0,2,0,0"
    )
    plan = kktcov.design(URINE, rows)
    slopes = 9 * np.arange(7) * np.exp(-K * np.arange(7))
    std = 1 / np.linalg.norm([slopes[1], slopes[4], slopes[6] - slopes[4]])
    assert plan.planned == {"times": [1, 4, 6], "std": {"k": pytest.approx(std, rel=1e-4)}}
    best = kktcov.design(URINE | {"design": {"samples": 1, "between": [5, 9]}}, rows, starts=1)
    (time,), collected = best.best["times"], best.plan.DV.dropna().iloc[-1]
    assert collected == pytest.approx(9 * (np.exp(-4 * K) - np.exp(-K * time)), rel=1e-4)
    again = kktcov.design(URINE, best.plan)
    assert again.planned["std"] == pytest.approx(best.best["std"], rel=1e-4)


HELD = table("TIME,AMT,w 0,10,1 1,0,2 2,0, 4,0,3 4,0,5 5,0,1")
HELD_EXACT = 10 * np.exp(-K * np.array([2, 5, 11, 11, 12]))
WEIGHTED = ONE_STATE | {"states": {"x": "-k*w*x"}, "inputs": ["w"]}


def test_with_doses_an_input_holds_up_to_its_row():
    assert_close(simulated(WEIGHTED, HELD), HELD_EXACT)
    study = WEIGHTED | {"outputs": {"DV": {"value": "10*w + w(t - 1)", "sigma": 1}}}
    assert_close(simulated(study, HELD), [21, 32, 33, 53, 13])


def test_an_sde_and_the_tracker_hold_an_input_up_to_its_row():
    rows = HELD.assign(DV=[np.nan, *HELD_EXACT])
    noisy = WEIGHTED | {"diffusion": {"x": 1e-6}, "mesh": {"step": 0.02}}
    np.testing.assert_allclose(kktcov.simulate(noisy, rows).outputs.fitted[1:], HELD_EXACT, 2e-3)
    tracker = kktcov.Tracker(WEIGHTED | {"parameters": {"k": 0.2}})
    for row in rows.fillna({"w": 3}).to_dict("records"):
        estimates = tracker.update(row.pop("TIME"), row)
    assert estimates.value["k"] == pytest.approx(K, rel=1e-3)


def test_the_tracker_takes_both_kinds_of_infusion_and_the_doses_records():
    route = {"fraction": 0.5, "duration": 3, "lag": 0.2}
    study = ONE_STATE | {"doses": {"x": route}, "parameters": {"k": 0.2}}
    study["outputs"] = {"DV": {"value": "x + dose_amount(x) + dose_time(x)", "sigma": 0.1}}
    tracker = kktcov.Tracker(study)
    tracker.update(0, {"AMT": 8})
    tracker.update(0.1, {"AMT": 6, "RATE": 1})
    for time, value in zip(TIMES, level([0.2], 4, 3) + level([0.3], 3, 3) + 6.3, strict=True):
        estimates = tracker.update(time, {"DV": value})
    assert estimates.value["k"] == pytest.approx(K, rel=1e-3)


def test_an_estimated_lag_cannot_make_a_dose_arrive_early():
    study = ONE_STATE | {"doses": {"x": {"lag": "L - 1"}}, "parameters": {"k": K, "L": 1.5}}
    rows = with_samples("TIME,AMT -1,0 0,10")
    (timeline,) = load_study(study, rows, require_measurements=False).timelines
    assert not np.isnan(timeline.in_time({"L": 1.2})["time"]).any()
    assert np.isnan(timeline.in_time({"L": 0.8})["time"]).any()


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (
            "TIME,AMT,RATE,SS,II -1,10,2,1,12 0,3,0,2,6",
            level(series(-1, 12), 10, 5) + level(series(0, 6), 3),
        ),
        ("TIME,AMT,RATE,SS,II 0,0,2,1,0", level([0], 2 / K)),
    ],
)
def test_a_steady_state_beside_a_state_that_accumulates(text, exact):
    study = ONE_STATE | {"states": URINE["states"], "initial": URINE["initial"]}
    assert_close(simulated(study, with_samples(text)), exact)


def test_a_population_with_a_random_duration_recovers_it():
    study = ONE_STATE | {"doses": {"x": {"duration": "D*exp(eta)", "fraction": "F^FED"}}}
    study |= {"inputs": ["FED"], "group": "ID", "random": {"eta": 0.1}}
    study["parameters"] = {"k": K, "D": 3.6, "F": 0.6}
    subjects = [with_samples(f"TIME,AMT,FED 0,10,{k % 2}").assign(ID=k) for k in range(6)]
    data = kktcov.simulate(study, pd.concat(subjects)).data
    estimates = kktcov.fit(study, data, starts=1, processes=1).estimates
    for name, truth in study["parameters"].items():
        assert abs(estimates.value[name] - truth) < 4 * estimates["std"][name] < truth / 2


def test_urine_is_collected_under_steady_dosing():
    rows = table("TIME,AMT,SS,II,CMT 0,9,1,6,1 2,0,0,0,-2 5,0,0,0,-2")
    left = level(series(0, 6), 9, times=np.array([0, 2, 5]))
    assert_close(simulated(URINE, rows, "u"), -np.diff(left))


def test_a_steady_series_leaves_another_routes_records_alone():
    study = URINE | {"states": {"x": "dose_amount(u)*exp(dose_time(u) - t) - k*x", "u": 0}}
    rows = table("TIME,AMT,SS,II,CMT 0,9,1,6,1 1,0,0,0,1 2,4,0,0,2 3,5,2,8,1 4,0,0,0,1")
    first, later = level(series(0, 6), 9, times=np.array([1, 4]))
    later += level(series(3, 8), 5, times=np.array([4]))[0]
    later += 4 * (np.exp(-2 * K) - np.exp(-2)) / (1 - K)
    assert_close(simulated(study, rows, "x"), [first, later])


@pytest.mark.parametrize(("period", "repeats"), [(12, True), (6, True), (24, False)])
def test_a_steady_state_needs_rates_that_repeat_with_the_doses(period, repeats):
    study = ONE_STATE | {"states": {"x": f"-k*(1 + 0.5*sin(2*pi*t/{period}))*x"}}
    rows = with_samples("TIME,AMT,II,SS 0,10,12,1", [12.0])
    if repeats:
        trough = kktcov.simulate(study, rows).outputs["fitted"].iloc[-1]
        assert trough == pytest.approx(10 / np.expm1(12 * K), rel=1e-5)
    else:
        with pytest.raises(kktcov.InputError, match="does not repeat every 12"):
            kktcov.simulate(study, rows)


@pytest.mark.parametrize(
    "keys",
    [
        {"states": {"x": "-k*x*(1 + (mod(t, 168) > 8 and mod(t, 168) < 12))"}},
        {"events": [{"when": "mod(t, 48) > 6", "set": {"x": "x/2"}}]},
    ],
)
def test_a_steady_state_under_a_slower_rhythm_is_refused(keys):
    with pytest.raises(kktcov.InputError, match="does not repeat every 24"):
        kktcov.simulate(ONE_STATE | keys, with_samples("TIME,AMT,II,SS 0,10,24,1", [12.0]))


@pytest.mark.parametrize(
    "density",
    [
        "9*exp(n*log(9*since) - 9*since - lgamma(n + 1))",
        "200*exp(100*log(200*since) - 200*since - lgamma(101))",
        "9*(9*since)^8*exp(-9*since)/40320",
        "3*since^2*exp(-since^3)",
        "sqrt(25/(2*pi*since^3))*exp(-25*(since - 1)^2/(2*since))",
    ],
)
def test_a_brief_absorption_is_not_stepped_over(density):
    study = ONE_STATE | {
        "states": {"x": f"dose_amount(x)*{density} - 2*x", "c": "2*x"},
        "initial": {"x": 0, "c": 0},
        "outputs": {"DV": {"value": "c", "sigma": 0.1}},
        "definitions": {"since": "max(t - dose_time(x), 1e-9)"},
        "parameters": {"n": 8} if "n + 1" in density else {},
        "doses": {"x": {"fraction": 0}},
    }
    rows = with_samples("TIME,AMT,ADDL,II 0,100,7,168", [1343.0])
    assert kktcov.simulate(study, rows).outputs["fitted"].iloc[-1] == pytest.approx(800, rel=1e-5)


def test_a_compartment_is_not_emptied_under_a_running_infusion():
    study = {"states": {"c": "-0.1*c"}, "initial": {"c": 0}, "doses": {"c": {"compartment": 1}}}
    study |= {"outputs": {"DV": {"value": "c", "sigma": 1}}}
    rows = pd.DataFrame(
        {"TIME": [0, 5, 8], "AMT": [100, 0, 0], "EVID": [1, 2, 0], "CMT": [1, -1, 1]}
    )
    with pytest.raises(kktcov.InputError, match="empties 'c' at 5, while an infusion"):
        kktcov.simulate(study, rows.assign(RATE=[10, 0, 0]))
    assert kktcov.simulate(study, rows.assign(RATE=[50, 0, 0])).outputs.fitted.iloc[-1] == 0
