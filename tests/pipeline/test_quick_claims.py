"""The article's words follow its results: the quick build's, and the same after tampering."""

import re
import shutil
import subprocess

import pandas as pd
import pytest
from builds import ROOT

from kktcov.pipeline.config import read_yaml
from kktcov.pipeline.latex import write_article
from kktcov.replication.article.claims import check_claims, claim_tabular
from kktcov.replication.article.macros import article_macros
from kktcov.replication.article.results import ArticleResults

TEXT = "".join(file.read_text(encoding="utf-8") for file in ROOT.glob("paper/sections/*.tex"))
needs_poppler = pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs Poppler")


@pytest.fixture
def folder(quick_build, tmp_path):
    return shutil.copytree(quick_build / "results/quick", tmp_path / "results")


@pytest.fixture
def results(folder):
    """The quick build's files, with the full build's settings."""
    files = {file.stem: file for file in folder.glob("tables/*.csv")}
    files |= {f"{file.stem}_study": file for file in ROOT.glob("workflow/studies/*.yaml")}
    files |= {
        "published": ROOT / "workflow/published.yaml",
        "defaults": ROOT / "workflow/config.yaml",
        "data": folder / "data/van_der_pol.csv",
        "truth": folder / "data/van_der_pol_truth.csv",
        "loose": folder / "data/van_der_pol_loose_truth.csv",
        "path": folder / "fits/van_der_pol_path.csv",
        "mode": folder / "fits/duffing_map.json",
        "correlations": folder / "fits/duffing_correlations.csv",
    }
    return ArticleResults(files, read_yaml(files["defaults"]))


def tamper(results, table, column, change):
    frame = pd.read_csv(results.files[table])
    frame.assign(**{column: change(frame[column])}).to_csv(results.files[table], index=False)


def outcomes(results):
    return {claim.name: claim.outcome for claim in check_claims(results)}


def typeset_text(folder, results, edit=lambda macros: macros):
    claims = check_claims(results)
    (folder / "tex/macros.tex").write_text(edit(article_macros(results, claims)), encoding="utf-8")
    (folder / "tex/claims.tex").write_text(claim_tabular(claims), encoding="utf-8")
    files = {str(file.relative_to(ROOT / "paper")): file for file in ROOT.glob("paper/**/*.tex")}
    for file in [*folder.glob("tex/*"), *folder.glob("figures/*.pdf")]:
        files[str(file.relative_to(folder))] = file
    write_article(files, folder / "paper.pdf")
    text = subprocess.check_output(["pdftotext", folder / "paper.pdf", "-"], encoding="utf-8")
    return [" ".join(page.split()) for page in text.split("\f")]


def test_every_check_decides_some_words_and_every_branch_has_its_numbers(folder):
    defined = re.findall(r"defineresult\{(.*?)\}", (folder / "tex/macros.tex").read_text("utf-8"))
    pairs = re.findall(r"\\ifboth\{(.*?)\}\{(.*?)\}", TEXT)
    asked = {*re.findall(r"\\ifholds\{(.*?)\}", TEXT), *(name for pair in pairs for name in pair)}
    assert set(pd.read_csv(folder / "tables/claims.csv")["claim"]) <= asked
    used = {*re.findall(r"\\result\{(.*?)\}", TEXT), *(f"holds/{name}" for name in asked)}
    assert used - set(defined) <= {"audit/runs", "audit/worst"}


@pytest.mark.parametrize(
    ("claim", "table", "column", "change"),
    [
        ("theorem", "theorem_check", "lemma", lambda error: error + 1e-3),
        ("linear", "operations", "selected_inverse", lambda count: count**2),
        ("band", "van_der_pol_bands", "coverage95", lambda share: share - 0.1),
        ("band_linear", "van_der_pol_bands", "linear_coverage95", lambda share: share - 0.1),
        ("acceptance", "samplers", "acceptance", lambda rate: rate + 0.04),
        ("formula", "acceptance", "predicted", lambda rate: 1.2 * rate),
        ("hmc_better", "samplers", "min_ess", lambda ess: ess * float("nan")),
        ("loose", "loose_truth", "coverage95", lambda share: 0.95),
    ],
)
def test_a_check_fails_when_its_result_is_spoilt(results, claim, table, column, change):
    assert outcomes(results)[claim] == "holds"
    tamper(results, table, column, change)
    assert outcomes(ArticleResults(results.files, results.settings))[claim] == "fails"


@needs_poppler
def test_agreement_is_claimed_and_the_first_page_unmarked_in_the_papers_setting(folder, results):
    tamper(results, "comparison", "difference", lambda gap: 0 * gap)
    pages = typeset_text(folder, results)
    assert "we reproduce his table" in pages[0]
    assert "setting:" not in pages[0]
    assert "Both published experiments are reproduced" in " ".join(pages)


@needs_poppler
def test_another_setting_is_marked_and_claims_no_agreement_whatever_else_holds(folder, results):
    tamper(results, "comparison", "difference", lambda gap: 0 * gap)
    results.settings["van_der_pol"]["truth"]["mu"] = 1.5
    assert outcomes(results)["table_1"] == "not tested"

    def with_all_checks_failed(macros):
        return re.sub(r"(\{holds/\w+\})\{1\}", r"\1{0}", macros)

    pages = typeset_text(folder, results, with_all_checks_failed)
    assert re.search(r"not the paper.s setting: van_der_pol.truth.mu is 1.5 \(for 2\)", pages[0])
    assert "cannot be compared with his table" in pages[0]
    assert "reproduce his table" not in pages[0]
    assert "experiments are reproduced" not in " ".join(pages)
