import json

import pytest
from studies import study_of

from kktcov import InputError
from kktcov.inference.fingerprint import changes_since, fingerprint, parse_fingerprint
from kktcov.results.report.files import json_text


def study(rate):
    keys = {"states": {"x": rate}, "parameters": {"k": 1}, "constants": {"c": 2}}
    keys |= {"tables": {"f": {"x": [0, 50, 99], "y": [0, 1, "k"]}}}
    return study_of({"t": [0, 1], "y": 1.0}, **keys, outputs={"y": {"value": "x", "sigma": 1}})


def stored(rate):
    return json.loads(json_text(fingerprint(study(rate))))


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ("-k*min(x, 90)", "-k*min(x, 30)"),
        ("k*step(t - 500)", "k*step(t - 501)"),
        ("k*step(t - 500)", "2*k*step(t - 500)"),
        ("k*(c > 20)", "k*(c >= 20)"),
        ("k*(c == 20)", "k*(c == 30)"),
        ("where(x < -5, -k*x, 0)", "where(x < -5, -k*x^2, 0)"),
        ("k*tanh(50*(x - 40))", "k*tanh(50*(x - 45))"),
        ("-x + exp(-(t - 90)^2)", "-x + exp(-(t - 95)^2)"),
        ("sqrt(x - 100)", "k*sqrt(x - 100)"),
        ("-k*x", "-k*x - 1e-14*x^2"),
        ("f(x + 200)", "f(x + 300)"),
        ("floor(x/100)", "floor(x/200)"),
    ],
)
def test_a_change_far_from_the_probes_is_noticed(then, now):
    assert changes_since(parse_fingerprint(stored(then)), study(then), None) == {}
    with pytest.raises(InputError, match="another model: its equation for x"):
        changes_since(parse_fingerprint(stored(then)), study(now), None)


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ("-k*min(x, 90)", "k*max(-90, -x)"),
        ("-k*min(x, 90)", "-k*where(x > 90, 90, x)"),
        ("k*step(t - 5) + c*(1 - step(t - 5))", "where(2*t < 10, c, k)"),
        ("k*x/(c + x)", "k*(1 - c/(c + x))"),
        ("k*exp(-c*t)", "k/exp(t*c)"),
        ("log(k*x) + sqrt(c*x)", "log(k) + log(x) + c^0.5*sqrt(x)"),
        ("0.3*x*(1 - x/c)", "0.1*3*x - 0.3*x^2/c"),
    ],
)
def test_a_rewriting_is_the_same_model(then, now):
    assert changes_since(parse_fingerprint(stored(then)), study(now), None) == {}


def test_a_fit_without_forms_is_compared_by_its_values():
    older = parse_fingerprint({k: v for k, v in stored("-k*min(x, 9)").items() if k != "forms"})
    assert changes_since(older, study("-k*min(9, x)"), None) == {}
    with pytest.raises(InputError, match="another model"):
        changes_since(older, study("-2*k*min(x, 9)"), None)
