"""A project's config, and the macros of results that are hard to come by in a small build."""

import pytest
from snakemake.common.configfile import load_configfile

from kktcov.errors import InputError
from kktcov.pipeline.macros import macros
from kktcov.pipeline.project import checked_config, paper_files, read_config, reread
from kktcov.pipeline.requests import requested


def plan(**config):
    return requested(checked_config({"studies": ".", **config}), ["tank", "room"])


def test_a_calibration_checks_the_error_bar_that_the_fit_reports():
    wishes = {"fit": {"covariance": "coloured", "starts": 3}, "calibrate": None, "sample": False}
    assert plan(analyses={"tank": wishes}) == {
        "tank": {
            "fit": {"covariance": "coloured", "starts": 3},
            "calibrate": {"runs": 1000, "covariance": "coloured", "starts": 3},
        },
        "room": {"fit": {}},
    }


def test_a_tracker_starts_from_the_fit_only_on_other_data():
    plans = plan(analyses={"tank": {"track": True}, "room": {"track": {"data": "later.csv"}}})
    assert [plans[study]["track"]["fit"] for study in ("tank", "room")] == [False, True]


@pytest.mark.parametrize(
    ("config", "complaint"),
    [
        ({"analyses": {"tnak": {}}}, "did you mean 'tank'"),
        ({"analyses": {"tank": {"profil": True}}}, "did you mean profile"),
        ({"analyses": {"tank": {"sample": {"draw": 20}}}}, "did you mean draws"),
        ({"analyses": {"tank": {"calibrate": {"runs": 1}}}}, "less than the minimum"),
        ({"analyses": {"tank": {"fit": False, "predict": True}}}, "needs the fit"),
        ({"analyses": {"tank": {"compare": {"with": ["rom"]}}}}, "no fit of 'rom'.* mean 'room'"),
        ({"accept_red": ["rom"]}, "did you mean 'room'"),
        ({"files": ["../map.pdf"]}, "outside the project"),
    ],
)
def test_a_wrong_config_is_refused(config, complaint):
    with pytest.raises(InputError, match=complaint):
        plan(**config)


def test_an_editors_leftovers_are_not_part_of_the_text(tmp_path):
    kept = {"paper.tex", "map.pdf", "references.bib", "journal.cls"}
    for name in [*kept, "paper.pdf", "paper.aux", "paper.bbl", ".paper.tex.swp"]:
        (tmp_path / name).touch()
    assert set(paper_files(tmp_path)) == kept


def test_what_does_not_exist_is_not_typeset_as_a_number():
    ends = {"lower95": None, "upper95": 0.31234, "lower_end": "bound", "upper_end": "closed"}
    estimates = {"k": {"value": 0.0, "std": None, **ends}}
    found = dict(macros({"verdict": "amber", "warnings": [], "estimates": estimates}))
    assert found["k", "std"] == r"\textrm{--}"
    assert found["k", "interval"] == r"\ensuremath{[\textrm{open}, \ensuremath{0.31}]}"


AS_SAVED = """studies: .  # 20 °C
seed:\t010
accept_red: [001, NO]
analyses:
  001: {profile: yes, fit: {starts: 012}}
  NO: {sample: {acceptance: 0.90}}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_as_a_study_is(tmp_path, encoding):
    (tmp_path / "config.yaml").write_text(AS_SAVED, encoding=encoding, newline="\r\n")
    config = checked_config(read_config(tmp_path / "config.yaml", {"solver": "newton"}))
    assert (config["seed"], config["accept_red"], config["solver"]) == (10, ["001", "NO"], "newton")
    assert requested(config, ["001", "NO"]) == {
        "001": {"fit": {"starts": 12}, "profile": {"starts": 12}},
        "NO": {"fit": {}, "sample": {"acceptance": 0.9}},
    }


def test_what_snakemake_has_read_is_read_again_but_for_later_changes(tmp_path):
    (file := tmp_path / "more.yaml").write_text("seed: 010\nchunk_size: 5", encoding="utf-8")
    config = checked_config(
        reread(load_configfile(file) | {"chunk_size": 7, "studies": "."}, [file])
    )
    assert (config["seed"], config["chunk_size"]) == (10, 7)


def test_a_repeated_key_is_refused(tmp_path):
    (file := tmp_path / "config.yaml").write_text("analyses:\n  a:\n  a:\n", encoding="utf-8")
    with pytest.raises(SystemExit, match=r"line 3.*'a' is given twice"):
        read_config(file, {})
