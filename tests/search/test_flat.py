"""With flat directions allowed, a redundant model gives what its reduced twin gives."""

import numpy as np
import pandas as pd
import pytest
from decay_study import decay, decay_data, kinds

import kktcov

KINDS = {
    "ode": ("-{}*x", {}),
    "trapezoid": ("-{}*x", {"mesh": {"scheme": "trapezoid", "step": 0.02}}),
    "sde": ("-{}*x", {"diffusion": {"x": 0.03}, "estimator": "joint"}),
    "discrete": ("x - 0.1*{}*x", {"discrete": True}),
}


def fit(kind, rate, command=kktcov.fit, **options):
    dynamics, keys = KINDS[kind]
    data = decay_data().assign(**{"t": np.arange(41)} if kind == "discrete" else {})
    parameters = {"k": 1} if rate == "k" else {"a": 1, "b": 2}
    study = decay(
        states={"x": dynamics.format(rate)},
        parameters=parameters | {"sigma": 0.1},
        derived={"rate": rate, "first": next(iter(parameters))},
        **keys,
    )
    return command(study, data, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_what_the_data_determine_keeps_its_error_bar(kind):
    with pytest.raises(kktcov.CovarianceError) as raised:
        fit(kind, "a*b", starts=2)
    assert raised.value.names == ["a", "b"]

    twin, flat = fit(kind, "k", starts=2), fit(kind, "a*b", starts=2, allow_flat=True)
    assert flat.warnings[kinds(flat).index("not_identifiable")].names == ["a", "b"]
    assert flat.estimates["std"][["a", "b"]].isna().all()
    assert np.isnan(flat.derived["std"]["first"])
    known = ["sigma", "x(0)"]
    np.testing.assert_allclose(flat.estimates.loc[known], twin.estimates.loc[known], rtol=2e-3)
    np.testing.assert_allclose(flat.derived.loc["rate"], twin.derived.loc["rate"], rtol=2e-3)
    np.testing.assert_allclose(flat.outputs["fitted_std"], twin.outputs["fitted_std"], rtol=5e-3)


def test_a_state_whose_scale_is_free_has_no_band():
    outputs = {"y": {"value": "c*x", "sigma": 0.05}}
    study = decay(
        states={"x": "k*x"}, outputs=outputs, parameters={"k": 0.9, "c": 2}, discrete=True
    )
    flat = kktcov.fit(study, decay_data().assign(t=np.arange(41)), starts=2, allow_flat=True)
    assert flat.states["x_std"].isna().all()
    assert (flat.outputs["fitted_std"] > 0).all()


@pytest.mark.usefixtures("inverse_hessian")
def test_a_profile_by_shooting_is_open_where_flat_and_that_of_collocation_elsewhere():
    twin = fit("ode", "k", kktcov.profile, starts=2).estimates
    flat = fit("ode", "a*b", kktcov.profile, starts=2, allow_flat=True).estimates
    ends, known = ["lower95", "upper95"], ["sigma", "x(0)"]
    assert np.isnan(flat.loc[["a", "b"], "upper95"]).all()
    np.testing.assert_allclose(flat.loc[known, ends], twin.loc[known, ends], rtol=2e-4)


def decay_of(rate, parameters, **keys):
    """A study with data from x = 5 exp(-0.7 t), whose input stays at 1."""
    t = np.linspace(0, 4, 30)
    y = 5 * np.exp(-0.7 * t) + 0.05 * np.random.default_rng(0).standard_normal(len(t))
    study = {"states": {"x": f"-({rate})*x"}, "outputs": {"y": {"value": "x", "sigma": 0.05}}}
    return study | {"parameters": parameters} | keys, pd.DataFrame({"t": t, "y": y, "u": 1.0})


def test_a_flat_direction_that_ends_on_a_bound_is_flat_still():
    plain = kktcov.fit(*decay_of("k", {"k": 1}))
    parameters = {"k": plain.estimates.value["k"], "g": {"guess": 1, "lower": 0.1, "upper": 1}}
    keys = {"derived": {"rate": "g*k"}, "events": [{"at": 1, "add": {"x": 0}}]}

    fit = kktcov.fit(*decay_of("g*k", parameters, **keys), allow_flat=True, starts=1)

    assert fit.estimates["std"][["k", "g"]].isna().all()
    assert fit.derived["std"]["rate"] == pytest.approx(plain.estimates["std"]["k"], rel=1e-3)


def test_a_prediction_without_a_band_does_not_count_as_inside_it():
    study, data = decay_of("p + q*u", {"p": 0.5, "q": 0.5}, inputs=["u"], initial={"x": 5})
    fit = kktcov.fit(study, data, allow_flat=True)

    found = kktcov.predict(study, data.assign(u=2.0, y=100 * data["y"]), fit=fit)

    assert found.scores[["judged", "coverage95"]].to_numpy().tolist() == [[1, 0]]
    assert "29 of 30 predictions undetermined" in str(found)
