"""The registry of warnings, and the verdict in every place where it stands."""

import ast
import json
import re
from pathlib import Path

import pytest
from decay_study import decay, decay_data

import kktcov
from kktcov import Caveat
from kktcov.verdict import KINDS, verdict_of

ROOT = Path(__file__).parents[1]


def verdict(*kinds):
    return verdict_of([Caveat(kind, [], "") for kind in kinds])


def test_the_gravest_warning_decides():
    assert (verdict(), verdict("at_bound"), verdict("few_data")) == ("green", "amber", "amber")
    assert verdict("at_bound", "coloured_residuals") == verdict("coarse_mesh") == "red"
    assert verdict("local_optimum") == verdict("joint_bias") == "red"
    assert verdict("of_a_later_release") == "amber"


def test_a_mild_warning_is_amber_and_excuses_no_other():
    mild = Caveat("coloured_residuals", [], "", mild=True)
    assert verdict_of([mild]) == "amber"
    assert verdict_of([mild, Caveat("misfit", [], "")]) == "red"


def test_the_manual_lists_the_registry():
    page = (ROOT / "docs/reference/warnings.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \| (amber|red) \| .+ \| .+ \|$", page, re.MULTILINE)
    assert sorted(listed) == sorted(KINDS.items())


def test_every_warning_in_the_source_is_registered():
    given = {
        call.args[0].value
        for file in Path(kktcov.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Caveat"
        if call.args and isinstance(call.args[0], ast.Constant)
    }
    assert "misfit" in given
    assert given <= set(KINDS)


@pytest.mark.parametrize(("sigma", "colour"), [("sigma", "green"), (0.005, "red")])
def test_a_verdict_is_the_same_in_every_result_file_and_last_line(tmp_path, sigma, colour):
    study, data = decay(), decay_data()
    if sigma != "sigma":
        study = decay(parameters={"k": 1}, outputs={"y": {"value": "x", "sigma": sigma}})
        study["covariance"] = "hessian"
    fit = kktcov.fit(study, data)
    results = {
        ("fit.json", "report.html"): fit,
        ("predict.json", "report.html"): kktcov.predict(study, data, fit=fit),
        ("profile.json", "profile.html"): kktcov.profile(study, data),
    }
    for (document, page), result in results.items():
        folder = tmp_path / Path(document).stem
        result.save(folder)
        assert result.verdict == json.loads((folder / document).read_bytes())["verdict"] == colour
        assert result.text(folder).splitlines()[-1].startswith(f"Verdict: {colour}.")
        assert f"Verdict: {colour}" in (folder / page).read_text(encoding="utf-8")
