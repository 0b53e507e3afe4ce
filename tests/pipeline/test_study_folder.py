import pytest

from kktcov.errors import InputError
from kktcov.pipeline.study_folder import checksum, find_studies
from kktcov.pipeline.study_outcomes import attempt


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def test_each_study_gets_a_distinct_and_harmless_name(tmp_path):
    files = {
        "a": "a/study.yaml",
        "a-b": "a/b.yml",
        "a-2": "a.yaml",
        "study-3": "study-3.YAML",
        "x__y___z_": "x {y} $z;.yaml",
    }
    make(tmp_path, *files.values(), ".hidden/study.yaml", "._a.yaml", "data.csv")
    assert find_studies(tmp_path) == {name: tmp_path / file for name, file in files.items()}


def test_one_file_is_a_list_of_one(tmp_path):
    make(tmp_path, "decay/study.yaml", "decay/other.yaml")
    assert find_studies(tmp_path / "decay/study.yaml") == {"decay": tmp_path / "decay/study.yaml"}


def test_a_folder_without_studies_is_refused(tmp_path):
    make(tmp_path, "data.csv")
    with pytest.raises(InputError, match=r"no \.yaml or \.yml file"):
        find_studies(tmp_path)


def test_the_checksum_follows_the_files_even_if_missing_or_unreadable(tmp_path):
    study = tmp_path / "study.yaml"
    study.write_text("states: {x: -x}\noutputs: {y: {value: x, sigma: 1}}\ndata: data.csv\n")
    seen = [checksum(study, {})]
    for file, text in [("data.csv", "t,y\n0,1"), ("data.csv", "t,y\n0,2"), (study, "states: [")]:
        (tmp_path / file).write_text(text)
        seen.append(checksum(study, {}))
    assert len(set(seen)) == 4


def fail(error):
    raise error


def test_a_fault_of_the_study_is_an_outcome_and_a_fault_of_the_machine_is_not():
    assert attempt(lambda: fail(InputError("no data", "a.yaml", 3))) == "a.yaml, line 3: no data"
    assert "ZeroDivisionError" in attempt(lambda: 1 / 0)
    with pytest.raises(OSError, match="No space"):
        attempt(lambda: fail(OSError(28, "No space left on device")))


def test_advice_on_a_flag_names_its_key_in_the_config():
    def flat():
        raise InputError("Try --allow-flat.")

    assert attempt(flat).endswith("`fit: {allow_flat: true}`.")
