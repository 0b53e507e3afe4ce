"""A logger's record keeps its dates and units in the results, and can be zoomed."""

import base64
import html
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from decay_study import decay
from matplotlib.figure import Figure

from kktcov.commands.fit import fit
from kktcov.readers.load import load_study
from kktcov.results import zoom
from kktcov.results.figures import Figures

ROWS = 1500
STAMPS = pd.date_range("2024-02-27 22:00+01:00", periods=ROWS, freq="3min")
STUDY = {
    "states": {"T": "gain*heater - T/tau"},
    "inputs": {"heater": {"hold": "previous"}},
    "outputs": {"rise": {"value": "T", "sigma": 0.1}},
    "parameters": {"gain": 1, "tau": 1},
    "time": {"unit": "hours"},
}


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    heater, rise = np.arange(ROWS) // 100 % 2.0, np.zeros(ROWS)
    for k in range(1, ROWS):
        rise[k] = 6 * heater[k - 1] + (rise[k - 1] - 6 * heater[k - 1]) * np.exp(-0.05 / 2)
    rise += 0.1 * np.random.default_rng(0).standard_normal(ROWS)
    data = pd.DataFrame({"time": STAMPS, "heater [kW]": heater, "rise (<°C>)": rise})
    result, folder = fit(STUDY, data, starts=1), tmp_path_factory.mktemp("logged")
    result.save(folder)
    return result, folder, rise


def test_the_last_column_of_the_outputs_is_the_date(logged):
    result, folder, _ = logged
    table = pd.read_csv(folder / "outputs.csv")
    assert table.columns[-1] == result.outputs.columns[-1] == "date"
    assert table["date"][1] == "2024-02-27 22:03:00+01:00"
    assert (pd.to_datetime(table["date"]) == STAMPS).all()


def test_axes_have_dates_in_their_places_and_units(logged, monkeypatch, tmp_path):
    drawn: list[Figure] = []
    monkeypatch.setattr(
        "kktcov.results.report.panels.save", lambda figure, *_: drawn.append(figure)
    )
    figures = Figures(tmp_path, "fit", logged[0].tracks)
    figures.outputs(), figures.states(), figures.inputs()

    assert [figure.axes[0].get_ylabel() for figure in drawn] == ["<°C>", "<°C>", "kW"]
    axes = drawn[0].axes[0]
    places = {text.get_text(): text.get_position()[0] for text in axes.get_xticklabels()}
    # Midnight is two hours into the record, and February has a leap day.
    assert places["Mar 01"] == pytest.approx(2 + 48)
    assert axes.get_xlabel() == "date, from 2024-02-27 (UTC+01:00)"


def test_units_come_from_a_row_too_and_files_that_disagree_get_a_note(tmp_path):
    (tmp_path / "a.csv").write_text("t,y\nmin,mg/L\n0,5\n1,3\n2,1\n", encoding="utf-8")
    (tmp_path / "b.csv").write_text("t,y / g/L\n0,5\n1,3\n2,1\n", encoding="utf-8")
    alone = load_study(decay(), tmp_path / "a.csv")
    assert (alone.time_label, alone.columns.output_units) == ("t (min)", {"y": "mg/L"})

    both = load_study(decay(data=[str(tmp_path / "a.csv"), str(tmp_path / "b.csv")]))
    assert both.columns.output_units == {}
    assert any("different units, 'mg/L', 'g/L'" in note for note in both.notes)


def test_a_thinned_plot_keeps_the_extremes(logged, monkeypatch):
    monkeypatch.setattr(zoom, "MOST_ROWS", 200)
    panel = zoom.zoom_section(logged[0].tracks).blocks[1].panels[0]
    points = np.frombuffer(base64.b64decode(panel["curves"]["points"]), "<f4")
    points = panel["centre"] + panel["scale"] * points
    assert len(points) <= 100
    assert [points.min(), points.max()] == pytest.approx([logged[2].min(), logged[2].max()], 1e-5)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_dragging_in_a_browser_zooms_every_plot(logged, tmp_path):
    report = (logged[1] / "report.html").read_text(encoding="utf-8")
    assert "<°C>" not in report
    assert "http" not in re.sub(r"http-equiv|data-panel='.*'|src=\"data:.*?\"", "", report)
    shutil.copy(logged[1] / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(
        """<script>function probe(page) {
          const labels = [], canvas = page.document.querySelector("canvas");
          page.CanvasRenderingContext2D.prototype.fillText = (text) => labels.push(text);
          const { left, width } = canvas.getBoundingClientRect(), room = width - 72 - 40;
          const send = (type, share) => canvas.dispatchEvent(
            new page.PointerEvent(type, { clientX: left + 72 + share * room }));
          send("pointerdown", 0.5);
          send("pointerup", 0.6);
          document.title = JSON.stringify(labels.filter((text) => text.startsWith("from")));
        }</script>
        <iframe src="report.html" width="900" onload="probe(this.contentWindow)"></iframe>""",
        encoding="utf-8",
    )
    options = "--headless --no-sandbox --disable-gpu --disable-background-networking"
    command = ["chromium", *options.split(), "--allow-file-access-from-files", "--dump-dom"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.check_output(command, encoding="utf-8", timeout=120)

    *_, output, heater = json.loads(html.unescape(re.search(r"<title>(.*)</title>", dom)[1]))
    assert output == heater
    begins = pd.Timestamp(output.removeprefix("from ").replace(" UTC", ""))
    assert abs(begins - STAMPS.mean()) < pd.Timedelta("10min")
