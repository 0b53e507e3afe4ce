"""`kktcov new` and `kktcov build`, in a folder with a space. .ci/install does it from a wheel."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builds import attempt, planned
from matplotlib.image import imsave
from scipy.optimize import curve_fit

from kktcov.cli import main
from kktcov.pipeline import latex
from kktcov.pipeline.generated import write_generated
from kktcov.pipeline.places import WORKFLOW
from kktcov.pipeline.project import paper_files

pytestmark = pytest.mark.xdist_group("own_paper")

# A line through a parabola, which gets a red verdict. Its names are hard on LaTeX.
BENT = """
states: {x: μ_1}
outputs: {y: {value: x, sigma: 0.1}}
parameters: {μ_1: 0}
data: [{name: "5% & up", file: bent.csv}]
"""
CONFIG = """
analyses:
  cooling:
    profile:
    calibrate: {runs: 20}
    predict: true
"""
MORE_TEXT = r"""
The slope is \result{bent_line/μ_1}, from \result{bent_line/x(0)[5_ & up]}.
Of \result{cooling/calibrate/runs} runs, none failed.

\resulttable{bent_line}

\resulttable{cooling/predict}

\includegraphics[width=1cm]{images/my photo}
\bibliographystyle"""


def text_of(pdf):
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not installed")
    return " ".join(subprocess.check_output(["pdftotext", pdf, "-"], encoding="utf-8").split())


def edit(file, old, new):
    text = file.read_text(encoding="utf-8")
    assert old in text
    file.write_text(text.replace(old, new), encoding="utf-8")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own") / "my paper"
    assert main(["new", str(folder)]) == 0
    t = np.arange(30.0)
    pd.DataFrame({"t": t, "y": t**2 / 10}).to_csv(folder / "studies/bent.csv", index=False)
    (folder / "studies/bent_line.yaml").write_text(BENT, encoding="utf-8")
    (folder / "config.yaml").write_text(CONFIG, encoding="utf-8")
    (folder / "paper/images").mkdir()
    imsave(folder / "paper/images/my photo.png", np.eye(4))
    edit(folder / "paper/paper.tex", r"\bibliographystyle", MORE_TEXT)
    command = [sys.executable, "-m", "kktcov", "build", folder, "--cores", "2"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr[-3000:]
    return folder, done.stdout


@pytest.fixture
def project(built, tmp_path):
    return shutil.copytree(built[0], tmp_path / "moved paper")


def typeset(project):
    """As the rule does, without Snakemake's start-up."""
    files = {"kktcov.sty": WORKFLOW / "module/kktcov.sty", "generated": project / "results/tex"}
    latex.write_article(files | paper_files(project / "paper"), project / "out.pdf", strict=False)
    return project / "out.pdf"


def test_the_text_has_the_least_squares_estimate_and_its_bibliography(built):
    t, y = pd.read_csv(built[0] / "studies/cooling.csv").to_numpy().T
    (tau, *_), covariance = curve_fit(
        lambda t, tau, a, b: a + b * np.exp(-t / tau), t, y, (20,) * 3
    )
    text = text_of(built[0] / "results/paper.pdf")

    value, std = map(float, re.search(r"τ ?= ?([\d.]+) ?± ?([\d.]+)", text).groups())
    assert value == pytest.approx(tau, abs=0.005)
    assert std == pytest.approx(np.sqrt(covariance[0, 0] * (len(t) - 3) / len(t)), abs=0.006)
    for lower, upper in re.findall(r"(?:interval of|gives) \[([\d.]+), ([\d.]+)\]", text):
        assert [float(lower), float(upper)] == pytest.approx(
            [tau - 2 * std, tau + 2 * std], abs=0.03
        )
    assert "The profile likelihood gives [" in text
    assert "checks is green" in text
    assert "Of 20 runs" in text
    assert "The slope is 2.9000" in text
    assert "arXiv:2002.10975" in text


def test_a_red_verdict_is_never_silent(built, project, monkeypatch):
    assert "verdict of bent_line: red (" in built[1]
    assert re.search(
        r"Do not trust.* Red verdict: bent.line", text_of(built[0] / "results/paper.pdf")
    )
    macros = (project / "results/tex/macros.tex").read_text(encoding="utf-8")
    assert r"{bent_line/μ_1}{\redresult" in macros
    assert r"{cooling/tau}{\redresult" not in macros

    monkeypatch.chdir(project)
    outcomes = project.glob("results/studies/**/pipeline/*.json")
    write_generated(project / "results/tex", outcomes, accepted=["bent_line"])
    text = text_of(typeset(project))
    assert "Red verdict, accepted by the authors: bent" in text
    assert "Do not trust" not in text


@pytest.mark.parametrize(
    ("right", "wrong", "hint"),
    [
        ("{cooling/tau/pm}", "{cooling/tua/pm}", "Did you mean cooling/tau/pm?"),
        ("{cooling/outputs}", "{cooling/output}", "Did you mean cooling/outputs?"),
        (r"\resulttable{cooling}", r"\resultable{cooling}", r"did you mean \resulttable"),
    ],
)
def test_a_misspelt_macro_stops_the_build_and_the_nearest_is_named(project, right, wrong, hint):
    edit(project / "paper/paper.tex", right, wrong)
    with pytest.raises(latex.LatexError, match=r"paper.tex:\d+") as error:
        typeset(project)
    assert hint in str(error.value)


def test_an_edit_to_data_reruns_only_what_depends_on_them(project):
    before = text_of(project / "results/paper.pdf")
    plain = [sys.executable, "-m", "snakemake"]
    assert b"Nothing to be done" in subprocess.check_output(
        plain, cwd=project, stderr=subprocess.STDOUT
    )

    edit(project / "studies/bent.csv", "29.0,84.1", "29.0,184.1")
    status, output = attempt(project)

    assert status == 0, output[-3000:]
    assert re.findall(r"wildcards: (.*)", output) == ["study=bent_line"]
    assert "verdict of bent_line: red" in output
    assert "The slope is 2.9000" in before
    # The last of 30 even samples has this weight in a straight line's slope.
    assert f"The slope is {2.9 + 100 * 6 / (30 * 31):.4f}" in text_of(project / "results/paper.pdf")


def test_results_are_not_trusted_once_snakemakes_records_are_lost(project):
    shutil.rmtree(project / ".snakemake")
    assert "results/studies/cooling/pipeline/fitted.json" in planned(project)


def test_new_overwrites_nothing(tmp_path, capsys):
    (tmp_path / "config.yaml").write_text("mine", encoding="utf-8")
    assert main(["new", str(tmp_path)]) == 2
    assert "config.yaml exists already" in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["config.yaml"]

    (tmp_path / "config.yaml").rename(tmp_path / "README.md")
    assert main(["new", str(tmp_path)]) == 0
    assert (tmp_path / "README.md").read_text(encoding="utf-8") == "mine"


def test_a_pushed_project_has_its_kktcov_and_no_results(tmp_path):
    def run(*command, **options):
        return subprocess.check_output(command, cwd=tmp_path, encoding="utf-8", **options)

    (tmp_path / ".gitignore").write_text("*wheel*\n*.whl\n*.txt\n*.csv", encoding="utf-8")
    assert main(["new", str(tmp_path)]) == 0
    (tmp_path / "results").mkdir()
    (tmp_path / "results/paper.pdf").touch()
    run("git", "init", "--quiet")
    kept = run("git", "ls-files", "--others", "--exclude-standard").split()
    wheel = (tmp_path / "requirements.txt").read_text(encoding="utf-8")[2:].partition("[")[0]
    assert {wheel, "requirements.txt", "studies/cooling.csv"} <= {*kept}
    assert "results/paper.pdf" not in kept

    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "-t", "site", wheel)
    program = "from kktcov.pipeline import MODULE; print(MODULE)"
    module = Path(run(sys.executable, "-c", program, env={"PYTHONPATH": "site"}).strip())
    assert module.is_relative_to(tmp_path / "site")
    assert module.read_bytes() == (WORKFLOW / "module/Snakefile").read_bytes()
    assert (tmp_path / "site/bin/kktcov").exists()


@pytest.mark.parametrize("name", ["../figures/map.png", "figures/map"])
def test_an_image_outside_the_text_is_told_where_to_go(project, name):
    edit(project / "paper/paper.tex", "images/my photo", name)
    with pytest.raises(latex.LatexError, match=r"map.*Put the file in paper/"):
        typeset(project)


def test_build_needs_a_project(tmp_path, capsys):
    assert main(["build", str(tmp_path)]) == 2
    assert "kktcov new" in capsys.readouterr().err
