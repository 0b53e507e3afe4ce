import csv
import json
import shutil
import subprocess

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from kktcov.errors import Caveat
from kktcov.results.report import (
    Report,
    Section,
    TextTable,
    latex_table,
    style,
    write_csv,
    write_json,
)
from kktcov.results.report.page import Verdict, notebook_html, write_page
from kktcov.results.report.panels import label
from kktcov.results.report.tables import summary

SCRIPT = '<script>alert("x")</script>'


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_json_is_strict_and_keeps_every_digit(tmp_path):
    content = {"σ": np.array([[0.1 + 0.2, np.nan], [np.inf, 1]]), "w": [Caveat("k", ["a"], "m")]}
    write_json(tmp_path / "a.json", content | {"n": np.int64(3)})
    assert json.loads((tmp_path / "a.json").read_bytes(), parse_constant=pytest.fail) == {
        "σ": [[0.1 + 0.2, None], [None, 1]],
        "w": [{"kind": "k", "names": ["a"], "message": "m", "mild": False}],
        "n": 3,
    }


def test_long_csv_keeps_every_digit(tmp_path):
    times = 1.7e9 + np.random.default_rng(0).random(25_001)
    write_csv(tmp_path / "a.csv", {"t": times, "gap": np.full(len(times), np.nan)})
    header, *rows = read_csv(tmp_path / "a.csv")
    assert header == ["t", "gap"]
    assert [float(t) for t, _ in rows] == times.tolist()
    assert {gap for _, gap in rows} == {""}


def test_csv_text_stays_text(tmp_path):
    plain = ['a,"b"', "two\nlines", "-5 °C", "+10%", "µ"]
    formulas = ["=1+1", "@SUM(A1)", "-2+cmd|' /C x'!A0", " +SUM(A1)"]
    write_csv(tmp_path / "a.csv", {"=name": plain + formulas})
    cells = [cell for (cell,) in read_csv(tmp_path / "a.csv")]
    assert cells == ["'=name", *plain, *("'" + formula for formula in formulas)]


def test_terminal_table_aligns_wide_letters_and_disarms_control_codes():
    table = TextTable(["name", "value"], [["温度", "1.5"], ["\x1b[2J", "10.25"]])
    assert summary(
        "Done.", table, TextTable(["empty"], []), warnings=[Caveat("k", [], "a\nb")]
    ) == ("Done.\n\nname     value\n温度       1.5\n\\x1b[2J  10.25\n\nwarning (k): a\\nb")


def test_html_escapes_all_text(tmp_path):
    table, warning = TextTable([SCRIPT], [[SCRIPT]]), Caveat(SCRIPT, [], SCRIPT)
    verdict = Verdict("green", SCRIPT, SCRIPT, [warning])
    write_page(
        tmp_path / "a.html", Report(SCRIPT, SCRIPT, [Section(SCRIPT, [SCRIPT, table])]), verdict
    )
    fragment = notebook_html(SCRIPT, table, warnings=[warning])
    for text, count in [((tmp_path / "a.html").read_text(), 11), (fragment, 5)]:
        assert "<script" not in text
        assert text.count("&lt;script&gt;") == count


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_table_compiles_whatever_the_names(tmp_path):
    names = ["k_1", "[a]", "*", r"\input{/nowhere}", '50% & #$^~<>|"`', "σ_µ é Ç 温度 🙂", "a\n\nb"]
    rows = [[name, "-5.926e-5", "-"] for name in names]
    text = latex_table(TextTable(["name", "value", "std"], rows))
    assert r"k\_1 & $-5.926 \times 10^{-5}$ & -- \\" in text
    (tmp_path / "table.tex").write_text(text, encoding="ascii")
    (tmp_path / "main.tex").write_text(
        r"\documentclass{article}\begin{document}\input{table}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "main.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout


def test_figures_are_the_same_bytes_whatever_the_users_settings(tmp_path):
    def draw(folder):
        with style.style():
            figure = Figure()
            figure.subplots().set_title(label(r"$\broken{$ 温度", 40))
            style.save(figure, folder / "a.pdf", folder / "a.png")
        return [path.read_bytes() for path in sorted(folder.iterdir())]

    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert draw(tmp_path / "styled") == (styled := draw(tmp_path / "again"))
    assert draw(tmp_path / "plain") == styled
