import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from decay_study import band, decay, decay_data, experiments
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from kktcov.commands.fit import fit
from kktcov.results.figures import _draw_state
from kktcov.results.smoothing import smoothed

HOSTILE = ['<script>alert("x")</script>', r"$\bad{ 50% & #_^~", "=1+1"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    tables = {name: decay_data(seed) for seed, name in enumerate(HOSTILE)}
    fit(decay(data=experiments(folder, **tables), derived={"τ_1": "1/k"})).save(folder / "out")
    return folder / "out"


def test_the_report_is_self_contained_and_names_stay_text(hostile):
    page = Page((hostile / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert page.tags.count("img") == 5
    assert all(link.startswith("data:") for link in page.links)
    assert all(f"x(0)[{name}]" in page.text for name in HOSTILE)
    names = pd.read_csv(hostile / "outputs.csv").experiment.unique()
    assert list(names) == [*HOSTILE[:2], "'=1+1"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_table_and_a_figure_go_into_a_paper(hostile, tmp_path):
    shutil.copytree(hostile, tmp_path, dirs_exist_ok=True)
    (tmp_path / "main.tex").write_text(
        r"\documentclass{article}\usepackage{graphicx}\begin{document}\input{estimates}\par"
        r"\includegraphics[width=\linewidth]{figures/fit-outputs.pdf}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "main.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_shows_every_picture_within_the_window(hostile, tmp_path):
    """The report allows no script, so a page around it takes the measurements."""
    shutil.copy(hostile / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(
        '<iframe src="report.html" width="400" onload="const d = this.contentDocument;'
        "document.title = [d.documentElement.scrollWidth,"
        '[...d.images].filter(i => i.naturalWidth > 0).length]"></iframe>'
    )
    options = "--headless --no-sandbox --disable-gpu --disable-background-networking"
    command = ["chromium", *options.split(), "--allow-file-access-from-files", "--dump-dom"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    width, pictures = map(int, re.search(r"<title>(\d+),(\d+)", dom).groups())
    assert width <= 400
    assert pictures == 5


def test_an_interval_that_reaches_past_a_bound_makes_a_fit_amber():
    many = fit(decay(), decay_data())
    k, std = many.estimates.loc["k"]
    near, far = (
        fit(decay(parameters={"k": {"guess": 1, "lower": k - n * std}, "sigma": 1}), decay_data())
        for n in (1.9, 2.1)
    )
    assert (many.verdict, near.verdict, far.verdict) == ("green", "amber", "green")
    assert [(warning.kind, warning.names) for warning in near.warnings] == [("near_bound", ["k"])]


@pytest.mark.parametrize("scheme", ["radau", "lobatto"])
def test_curves_between_the_nodes_follow_the_closed_form(scheme):
    result = fit(decay(mesh={"scheme": scheme, "step": 0.25}), decay_data(rows=9))
    (track,) = smoothed(result.tracks)
    curve = track.observe("y", "nodes")
    k, start = result.estimates.value[["k", "x(0)"]]
    shape = np.exp(-k * curve.times)
    covariance = result.covariance.loc[["k", "x(0)"], ["k", "x(0)"]]
    assert len(curve.times) > 200
    assert_allclose(curve.value, start * shape, rtol=1e-4)
    assert_allclose(curve.std, band([-curve.times * start * shape, shape], covariance), rtol=2e-3)


def test_a_report_on_many_experiments_says_what_it_leaves_out(tmp_path):
    tables = {f"run {seed}": decay_data(seed, rows=9) for seed in range(45)}
    result = fit(decay(data=experiments(tmp_path, **tables)))
    result.save(tmp_path / "out")
    text = Page((tmp_path / "out/report.html").read_text(encoding="utf-8")).text
    assert "The first 24 of 45 experiments are drawn" in text
    assert "x(0)[run 44]" in text
    assert "... and 7 more." in repr(result)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_output_with_no_value_at_the_start_is_still_reported(tmp_path):
    t = np.arange(1.0, 12)
    data = pd.DataFrame({"t": t, "y": np.log(2 * t) + 0.05 * (-1) ** t})
    outputs = {"y": {"value": "log(x)", "sigma": "sigma"}}
    result = fit(decay(states={"x": "k"}, outputs=outputs, initial={"x": 0}, start=0), data)
    result.save(tmp_path)
    k, std = result.estimates.loc["k"]
    assert_allclose(result.outputs.fitted_std, std / k)
    assert (tmp_path / "report.html").exists()


def test_the_report_shows_the_study_its_inputs_and_what_shaped_each_estimate(tmp_path):
    study = decay(
        states={"x": "u - k*x"},
        inputs={"u": {"hold": "previous"}},
        parameters={
            "k": {"guess": 0.5, "upper": 0.6},
            "sigma": {"guess": 1, "prior": {"lognormal": [-2, 1.5]}},
        },
        data="not read.csv",
    )
    decay_data().assign(u=0).to_csv(tmp_path / "run 2.csv", index=False)
    fit(study, tmp_path / "run 2.csv").save(tmp_path)
    text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    assert "states:\n  x: u - k*x\noutputs:\n  y: {value: x, sigma: sigma}\n" in text
    assert "data: run 2.csv" in text
    assert "on its upper bound" in text
    assert "lognormal prior [-2, 1.5]" in text
    assert (tmp_path / "figures" / "fit-inputs.pdf").exists()


def test_rounding_error_in_an_empty_compartment_is_drawn_as_zero():
    (track,) = fit(decay(), decay_data()).tracks
    for size, highest in [(1e3, track.states["x"].value.max()), (1e20, 0)]:
        axes = Figure().add_subplot()
        _draw_state(axes, track, "x", 0, None, sizes={"x": size})
        assert axes.lines[0].get_ydata().max() == highest
