"""`compare`, on polynomials in time, whose criteria and tests have closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from decay_study import kinds
from numpy.testing import assert_allclose
from scipy import stats

from kktcov import InputError, compare, fit
from kktcov.cli import main

T = np.linspace(0, 1, 12)
DATA = pd.DataFrame(
    {"t": T, "y": 1 + T + 0.5 * T**2 + np.random.default_rng(4).normal(0, 0.05, 12)}
)


def polynomial(rate, **changes):
    parameters = {name: 0.5 for name in "ab" if name in rate} | {"sigma": 0.1}
    outputs = {"y": {"value": "x", "sigma": "sigma"}}
    return {"states": {"x": rate}, "outputs": outputs, "parameters": parameters} | changes


def squares(degree):
    return np.polyfit(T, DATA.y, degree, full=True)[1][0]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    home = tmp_path_factory.mktemp("fits")
    for name, rate in {"level": "0", "line": "a", "curve": "a + 2*b*t"}.items():
        fit(polynomial(rate), DATA).save(home / name, report=False)
    return home


def test_the_command_gives_the_criteria_of_least_squares(folders, tmp_path, capsys):
    names = ["line", "curve", "level"]
    assert main(["compare", *(str(folders / n) for n in names), "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("Verdict: green")
    found = pd.DataFrame(json.loads((tmp_path / "compare.json").read_bytes())["fits"])
    assert list(found.name) == ["curve", "line", "level"]
    count = np.array([4, 3, 2])
    deviance = 12 * (1 + np.log(2 * np.pi * np.array([squares(d) for d in (2, 1, 0)]) / 12))
    aicc = deviance + 2 * count * 12 / (12 - count - 1)
    expected = [count, deviance + 2 * count, aicc, deviance + np.log(12) * count]
    assert_allclose(found[["estimates", "aic", "aicc", "bic"]].T, expected, atol=1e-5)
    assert_allclose(found.weight, np.exp(-aicc / 2) / np.exp(-aicc / 2).sum(), atol=1e-6)
    assert (tmp_path / "figures/compare-fits.pdf").exists()


def test_the_ratio_test_is_nearly_the_exact_f_test_where_chi_squared_is_not(folders):
    (test,) = compare(folders / "curve", folders / "line", nested=True).tests.itertuples()
    exact = stats.f.sf((squares(1) / squares(2) - 1) * 9, 1, 9)
    assert (test.smaller, test.larger, test.dof) == ("line", "curve", 1)
    assert test.p_value == pytest.approx(exact, rel=0.1)
    assert test.p_chi2 == pytest.approx(
        stats.chi2.sf(12 * np.log(squares(1) / squares(2)), 1), 1e-4
    )
    assert test.p_chi2 < 0.6 * exact


def test_a_null_on_a_bound_is_named_and_halves_the_p_value(folders):
    bounded = {"a": 0.5, "b": {"guess": 0.5, "lower": 0}, "sigma": 0.1}
    larger = fit(polynomial("a + 2*b*t", parameters=bounded), DATA)
    held = polynomial("a + 2*b*t", parameters={"a": 0.5, "sigma": 0.1}, constants={"b": 0})
    plain = compare([folders / "line", folders / "curve"], nested=True).tests.p_value[0]
    for smaller, share in ((fit(held, DATA), 0.5), (folders / "line", 1)):
        result = compare({"null": smaller, "bounded": larger}, nested=True)
        assert [(warning.kind, warning.names) for warning in result.warnings] == [
            ("test_on_bound", ["b"])
        ]
        assert result.tests.p_value[0] == pytest.approx(share * plain, rel=1e-4)


def test_a_larger_model_that_fits_worse_is_not_tested(folders):
    narrow = {name: {"guess": 0.1, "upper": 0.2} for name in "ab"} | {"sigma": 0.1}
    worse = fit(polynomial("a + 2*b*t", parameters=narrow), DATA)
    result = compare(folders / "line", worse, nested=True)
    assert (kinds(result), result.verdict) == (["rough_criteria", "not_nested"], "red")
    assert np.isnan(result.tests.p_value[0])


def test_a_fit_without_a_fingerprint_is_known_by_its_table(folders, tmp_path):
    renamed = polynomial("a", outputs={"z": {"value": "x", "sigma": "sigma"}})
    fit(renamed, pd.DataFrame({"t": 60 * T, "z": DATA.y})).save(tmp_path, report=False)
    document = json.loads((tmp_path / "fit.json").read_bytes())
    del document["comparison"]
    (tmp_path / "fit.json").write_text(json.dumps(document), encoding="ascii")
    assert_allclose(compare(tmp_path, folders / "line").fits.weight, 0.5, atol=1e-5)
    with pytest.raises(InputError, match="different data"):
        compare(tmp_path, fit(polynomial("a"), DATA.assign(y=DATA.y.to_numpy()[::-1])))


def test_what_cannot_be_compared_is_refused(folders, tmp_path, capsys):
    fit(polynomial("a"), DATA[1:]).save(tmp_path / "fewer", report=False)
    known = {"outputs": {"y": {"value": "x", "sigma": 0.05}}, "parameters": {"a": 1}}
    known |= {"diffusion": {"x": 0.1}, "estimator": "joint"}
    fit(polynomial("a", **known), DATA).save(tmp_path / "joint", report=False)
    fit(polynomial("a"), DATA).save(tmp_path / "cut", report=False)
    document = json.loads((tmp_path / "cut/fit.json").read_bytes())
    document["warnings"] = [{"kind": "search_cut_short", "names": [], "message": ""}]
    (tmp_path / "cut/fit.json").write_text(json.dumps(document), encoding="ascii")
    causes = {
        "fewer": "11 measurements, not 12",
        "joint": "estimator: marginal",
        "cut": "has not converged",
        "absent": "cannot read",
    }
    for name, cause in causes.items():
        line = ["compare", str(folders / "line"), str(tmp_path / name)]
        assert main([*line, "--out", str(tmp_path / "out")]) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
