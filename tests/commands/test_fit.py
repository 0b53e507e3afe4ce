import json

import numpy as np
import pandas as pd
import pytest
from decay_study import band, decay, decay_data, experiments, kinds
from numpy.testing import assert_allclose
from scipy import stats

from kktcov.commands.fit import fit
from kktcov.errors import CovarianceError, InputError
from kktcov.inference.errorbars.whiteness import autocorrelation

FINE = {"scheme": "radau", "step": 0.1}
BIASED = {
    "outputs": {"y": {"value": "x + bias", "sigma": "sigma"}},
    "parameters": {"k": 1, "sigma": 0.1, "bias": {"guess": 0, "per_experiment": True}},
}


@pytest.fixture(scope="module")
def fitted():
    derived = {"half_life": "log(2)/k", "twice": "2*c"}
    return fit(decay(derived=derived, constants={"c": 3}), decay_data())


def test_tables_follow_the_closed_form(fitted):
    k, sigma, start = fitted.estimates.value[["k", "sigma", "x(0)"]]
    data = decay_data()
    shape = np.exp(-k * data.t)
    covariance = fitted.covariance.loc[["k", "x(0)"], ["k", "x(0)"]]
    std = band([-data.t * start * shape, shape], covariance)
    outputs = fitted.outputs
    assert_allclose(outputs.fitted, start * shape, rtol=1e-6)
    assert_allclose(outputs.fitted_std, std, rtol=1e-5)
    assert_allclose(outputs.prediction_std, np.hypot(std, sigma), rtol=1e-5)
    assert_allclose(outputs.residual, data.y - start * shape, atol=1e-6)
    assert_allclose(fitted.states.set_index("t").x_std[data.t], std, rtol=1e-5)
    likelihood = stats.norm.logpdf(data.y, start * shape, sigma).sum()
    assert fitted.log_likelihood == pytest.approx(likelihood, abs=1e-4)
    assert fitted.scores.rmse.item() == pytest.approx(sigma)
    assert fitted.warnings == []


def test_derived_quantities_follow_the_delta_method(fitted):
    k, std = fitted.estimates.loc["k"]
    assert_allclose(fitted.derived.loc["half_life"], [np.log(2) / k, np.log(2) / k**2 * std])
    assert list(fitted.derived.loc["twice"]) == [6, 0]


def test_a_fit_prints_its_rounded_estimates(fitted):
    k, std = fitted.estimates.loc["k"]
    low, high = fitted.intervals.loc["k"]
    row = f"k {k:.4f} {std:.4f} {low:.4f} to {high:.4f}".split()
    assert row in [line.split() for line in repr(fitted).splitlines()]
    assert f"<td>{k:.4f}</td><td>{std:.4f}</td>" in fitted._repr_html_()


@pytest.mark.parametrize("copies", [2, 5])
@pytest.mark.usefixtures("inverse_hessian")
def test_copies_of_an_experiment_divide_the_covariance(tmp_path, copies):
    tables = {f"copy {number}": decay_data() for number in range(copies)}
    once = fit(decay(mesh=FINE), decay_data())
    many = fit(decay(mesh=FINE, data=experiments(tmp_path, **tables)))
    shared = ["k", "sigma"]
    assert_allclose(many.estimates.value[shared], once.estimates.value[shared], rtol=1e-6)
    assert_allclose(
        copies * many.covariance.loc[shared, shared],
        once.covariance.loc[shared, shared],
        rtol=1e-5,
        atol=1e-10,
    )
    assert list(many.states.experiment.unique()) == list(tables)


@pytest.mark.parametrize("mesh", [{}, {"scheme": "trapezoid", "step": 0.15}])
def test_an_empty_cell_equals_a_deleted_row(mesh):
    data, gaps = decay_data(), [1, 7, 8, 40]
    emptied = data.assign(y=data.y.mask(data.index.isin(gaps)))
    first, second = (fit(decay(mesh=mesh), table) for table in (emptied, data.drop(gaps)))
    pd.testing.assert_frame_equal(first.estimates, second.estimates, rtol=1e-9)
    assert first.log_likelihood == pytest.approx(second.log_likelihood)


def test_a_bias_of_each_experiment_is_recovered(tmp_path):
    biases = {"cold": -0.4, "warm": 0.0, "hot": 0.9}
    tables = {name: decay_data(seed, bias=biases[name]) for seed, name in enumerate(biases)}
    derived = {"offset": "1000*bias", "tau": "1/k"}
    result = fit(decay(**BIASED, derived=derived, data=experiments(tmp_path, **tables)))
    for name, bias in biases.items():
        value, std = result.estimates.loc[f"bias[{name}]"]
        assert abs(value - bias) < 3 * std < 0.07
        assert_allclose(result.derived.loc[f"offset[{name}]"], [1000 * value, 1000 * std])
    assert "tau" in result.derived.index


@pytest.mark.usefixtures("inverse_hessian")
def test_an_estimate_on_a_bound_has_no_std_and_conditions_the_rest():
    parameters = {"k": {"guess": 0.5, "upper": 0.68}, "sigma": 0.1}
    result = fit(decay(parameters=parameters, derived={"tau": "1/k"}), decay_data())
    shape = np.exp(-0.68 * decay_data().t)
    std = result.estimates.value["sigma"] / np.linalg.norm(shape)
    assert np.isnan(result.estimates["std"]["k"])
    assert np.isnan(result.derived["std"]["tau"])
    assert {"at_bound", "undefined"} <= set(kinds(result))
    assert_allclose(result.outputs.fitted_std, std * shape, rtol=1e-5)


@pytest.mark.usefixtures("inverse_hessian")
def test_a_sigma_that_is_too_small_is_a_misfit():
    def with_sigma(sigma):
        outputs = {"y": {"value": "x", "sigma": sigma}}
        return kinds(fit(decay(outputs=outputs, parameters={"k": 1}), decay_data()))

    assert "misfit" in with_sigma(0.01)
    assert "misfit" not in with_sigma(0.05)


@pytest.mark.usefixtures("inverse_hessian")
def test_lognormal_prediction_std_is_that_of_the_distribution():
    outputs = {"y": {"value": "x", "sigma": "sigma", "noise": "lognormal"}}
    result = fit(decay(outputs=outputs), decay_data())
    table = result.outputs
    noise = stats.lognorm.std(result.estimates.value["sigma"], scale=table.fitted)
    assert_allclose(table.prediction_std, np.hypot(table.fitted_std, noise))


def test_states_named_like_columns_lose_nothing():
    states = {"x": "-k*x", "x_std": 1, "experiment": 2}
    result = fit(decay(states=states, initial={"x_std": 0, "experiment": 0}), decay_data())
    last = result.states.iloc[-1]
    assert last.experiment == "data"
    assert_allclose([last.x_std_, last.experiment_], [4, 8])
    assert 0 < last.x_std < 0.05


def test_autocorrelation_never_pairs_two_experiments():
    runs = [np.array([1.0, 2.0, 3.0]), np.array([10.0, -1.0])]
    assert_allclose(autocorrelation(runs, 3), np.array([2 + 6 - 10, 3, 0]) / 115)


@pytest.mark.parametrize("option", ["covariance", "solver"])
def test_an_unknown_option_is_refused_with_the_choices(option):
    with pytest.raises(InputError, match=f"{option} is 'best', but must be one of"):
        fit(decay(), decay_data(), **{option: "best"})


@pytest.mark.parametrize(
    ("keys", "density"),
    [
        ({"noise": "lognormal"}, lambda mean, sigma: stats.lognorm(sigma, scale=mean)),
        ({"noise": "student_t", "dof": 3}, lambda mean, sigma: stats.t(3, mean, sigma)),
    ],
)
def test_the_log_likelihood_has_all_constants_every_tied_row_and_no_prior(keys, density):
    data = pd.concat([decay_data(), decay_data(seed=1)[:5]])
    study = decay(
        outputs={"y": {"value": "x", "sigma": "sigma"} | keys},
        parameters={"k": {"guess": 1, "prior": {"lognormal": [0, 0.1]}}, "sigma": 0.1},
        start=-1,
    )
    result = fit(study, data)
    k, sigma, start = result.estimates.value[["k", "sigma", "x(0)"]]
    expected = density(start * np.exp(-k * (data.t + 1)), sigma).logpdf(data.y).sum()
    assert result.log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("names", ["lambda gamma E on", "I pi exp no", "oo t nan null"])
def test_names_do_not_change_a_fit(names):
    x, k, sigma, y = names.split()
    study = {
        "states": {x: f"-{k}*{x}"},
        "outputs": {y: {"value": x, "sigma": sigma}},
        "parameters": {k: 1, sigma: "1e-1"},
    }
    result = fit(study, decay_data().rename(columns={"y": y}))
    assert list(result.estimates.index) == [k, sigma, f"{x}(0)"]
    assert_allclose(result.estimates, fit(decay(), decay_data()).estimates, rtol=1e-6)


def test_a_refusal_tells_how_the_data_were_read():
    data = decay_data()
    data.insert(0, "replicate", 1)
    with pytest.raises(
        CovarianceError, match=r"note: .*time from column 'replicate'; 41 rows used"
    ):
        fit(decay(time="replicate"), data)


def test_a_fit_says_which_column_was_the_time_and_which_rows_it_used(tmp_path):
    data = decay_data()
    data.insert(0, "Sample", range(1, 42))
    data.loc[7, "y"] = np.nan
    result = fit(decay(), data)
    assert_allclose(result.estimates, fit(decay(), data[["t", "y"]]).estimates, rtol=1e-9)
    assert "time from column 't'; 40 rows used, 1 left out" in repr(result)
    result.save(tmp_path, report=False)
    (reading,) = json.loads((tmp_path / "fit.json").read_bytes())["data"]
    assert (reading["time"], reading["used"], reading["left_out"]) == ("column 't'", 40, 1)
