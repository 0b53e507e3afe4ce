import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kktcov import InputError, Tracker, design, simulate
from kktcov.readers.load import load_study

DECAY = {"states": {"x": "-k*x"}, "parameters": {"k": 0.5}}
DECAY |= {"outputs": {"y": {"value": "x", "sigma": 0.1}}}
PKPD = {
    "states": {"x": '-k*(1 + (sex == "männlich"))*x'},
    "initial": {"x": 0},
    "doses": {"x": {}},
    "constants": {"sex": {"column": "SEX"}},
    "parameters": {"k": 0.1},
    "outputs": {
        "level": {"column": "DV", "rows": "DVID == 1", "value": "x", "sigma": 0.1},
        "effect": {"column": "DV", "rows": "DVID == 2", "value": "x^2", "sigma": 0.1},
    },
    "rows": 'ARM != "placebo" and TIME < 20',
    "group": "ID",
}
TRIAL = """ARM,ID,TIME,AMT,DVID,SEX,DV
high,1,0,10,.,männlich,.
high,1,1,.,1,männlich,1
high,1,1,.,2,männlich,2
high,1,2,.,3,männlich,severe
high,1,3,.,2,.,3
high,1,24,.,1,männlich,9
placebo,2,1,.,1,weiblich,none
low,3,0,5,.,weiblich,.
low,3,2,.,1,weiblich,4
"""


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return write


def measured_rows(result):
    return result.outputs.dropna(subset="measured")


def test_rows_part_a_column_between_outputs_and_leave_an_arm_out(file):
    rows = measured_rows(simulate(PKPD, file(TRIAL)))
    assert list(rows.output) == ["level", "effect", "effect", "level"]
    assert list(rows.measured) == [1, 2, 3, 4]
    decayed = np.exp([-0.2, -0.4, -1.2, -0.2])
    assert_allclose(rows.fitted, [10, 100, 100, 5] * decayed, rtol=1e-6)


@pytest.mark.parametrize("is_empty", [False, True])
@pytest.mark.parametrize(("command", "name"), [(simulate, "data.csv"), (design, "plan.csv")])
def test_written_files_read_back_to_the_same_rows(file, tmp_path, command, name, is_empty):
    first = measured_rows(simulate(PKPD, path := file(TRIAL)))
    if is_empty:
        pd.read_csv(path).assign(DV=np.nan).to_csv(path, index=False)
    command(PKPD, path).save(tmp_path / "out", report=False)
    again = measured_rows(simulate(PKPD, tmp_path / "out" / name))
    assert list(zip(again.output, again.t, strict=True)) == list(
        zip(first.output, first.t, strict=True)
    )
    assert_allclose(again.fitted, first.fitted, rtol=1e-6)


def test_times_alone_give_each_output_its_own_rows():
    outputs = {n: {"column": "v", "rows": f'kind == "{n}"', "value": "x", "sigma": 1} for n in "ab"}
    study = DECAY | {"outputs": outputs, "initial": {"x": 1}, "rows": "ok > 0"}
    data = simulate(study, times=[0, 1]).data
    assert list(data.kind) == ["a", "b", "a", "b"]
    (experiment,) = load_study(study, data).experiments
    assert_array_equal(experiment.measured["b"][1::2], data.v[1::2])


@pytest.mark.parametrize(
    ("rows", "kept"),
    [("flag != 1", [0, 2]), ("flag == 0", [0]), ("not flag > 0", [0, 2]), ('note == ""', [0, 1])],
)
def test_an_empty_cell_equals_no_number(file, rows, kept):
    study = load_study(DECAY | {"rows": rows}, file("t,y,flag,note\n0,1,0,\n1,1,1,\n2,1,,odd\n"))
    assert list(study.experiments[0].times) == kept
    assert study.readings[0].left_out == 3 - len(kept)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("ARMS != 1", "no column 'ARMS'"),
        ("DVID", "expected a condition"),
        ("ID > 7", "no row meets"),
        ('ARM != "Placebo"', "differs only in case"),
        ("ARM == 1", "'high' is not a number"),
    ],
)
def test_rows_that_cannot_be_meant_are_refused(file, rows, cause):
    with pytest.raises(InputError, match=cause):
        load_study(PKPD | {"rows": rows}, file(TRIAL))


def grouped(file, labels, foot="", **keys):
    lines = [f"{label},{t},1.5" for label in labels for t in (0, 1)]
    return load_study(DECAY | {"group": "run"} | keys, file("\n".join(["run,t,y", *lines, foot])))


def names(study):
    return [experiment.name for experiment in study.experiments]


@pytest.mark.parametrize(
    "labels", [["5 mg #1", "5 mg #2"], ["Tube # 1", "Tube # 2"], ["5", "5 #2"], ["Eva", "Max"]]
)
def test_a_label_is_kept_whole(file, labels):
    assert names(grouped(file, labels)) == labels


@pytest.mark.parametrize(
    ("header", "form", "stem"),
    [
        ("t y run", "{t} 1.5 {run}", "Tube"),
        ("run      t  y", "{run}  {t}  1.5", "5 mg"),
        ("run      t  y", "{run}  {t}  1.5", "Tube"),
    ],
)
def test_a_label_between_spaces_is_kept_whole(file, header, form, stem):
    labels = [f"{stem} #1", f"{stem} # 2"]
    lines = [form.format(t=t, run=label) for label in labels for t in (0, 1)]
    assert names(load_study(DECAY | {"group": "run"}, file("\n".join([header, *lines])))) == labels


def test_a_last_label_of_several_words_between_spaces_is_refused(file):
    with pytest.raises(InputError, match="needs double quotes"):
        load_study(DECAY | {"group": "run"}, file("t y run\n0 1 5 mg\n0 1 5 g\n"))


def test_a_last_label_beside_its_own_comment_is_refused(file):
    with pytest.raises(InputError, match="label of its own, or 'A' and a comment"):
        load_study(DECAY | {"group": "run"}, file("t,y,run\n0,1,A\n1,1,A # odd\n"))


@pytest.mark.parametrize(
    "foot",
    [
        "Total,2,6",
        "All,2,6",
        "Total,,6",
        "Grand total:,2,6",
        "B Total,1,3",
        "B,Total,3",
        "Mean,1,2\nSD,1,0",
    ],
)
def test_a_row_of_totals_is_no_experiment(file, foot):
    study = grouped(file, "AB", foot)
    assert [len(experiment.times) for experiment in study.experiments] == [2, 2]
    assert any("skipped" in note for note in study.notes)


@pytest.mark.parametrize(
    "text", ["t y run\n0 1 1\n1 2 1\n0,1,2\n", "t,y,run\n0,1,1\n1,2,1\n0;.;2\n"]
)
def test_last_rows_with_another_separator_are_no_remark(file, text):
    with pytest.raises(InputError, match="another separator"):
        load_study(DECAY | {"group": "run"}, file(text))


def test_a_total_under_an_unused_first_column_is_no_sample(file):
    study = load_study(DECAY | {"time": "t"}, file("tube,t,y\na,1,2\nb,2,1\nTotal,3,3\n"))
    assert list(study.experiments[0].times) == [1, 2]


def test_a_series_of_totals_is_refused_until_rows_settle_it(file):
    labels = ["North", "South", "Total"]
    with pytest.raises(InputError, match='rows: run != "Total"'):
        grouped(file, labels)
    assert names(grouped(file, labels, rows='run != "Total"')) == labels[:2]
    assert names(grouped(file, labels, rows='run != ""')) == labels


def test_unicode_forms_are_one_label_and_cases_are_named(file):
    labels = [unicodedata.normalize("NFD", "Köln"), "Köln", "5 µg", "5\xa0μg", "Aa", "AA"]
    study = grouped(file, labels)
    assert names(study) == ["Köln", "5 µg", "Aa", "AA"]
    assert any("'Aa', 'AA' differ only in case" in note for note in study.notes)


@pytest.mark.parametrize("mark", ["〃", "''", "Ditto"])
def test_a_ditto_mark_is_no_group(file, mark):
    with pytest.raises(InputError, match="ditto mark"):
        grouped(file, ["North", mark, "South"])
    with pytest.raises(InputError, match=r"line 3.*ditto mark"):
        load_study(DECAY | {"rows": 'arm == "a"'}, file(f"t,y,arm\n0,1,a\n1,1,{mark}\n"))


def workbook(tmp_path, rows, merges=(), hidden=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    for number in hidden:
        book.active.row_dimensions[number].hidden = True
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_merged_cells_hold_throughout_and_hidden_rows_are_counted(tmp_path):
    rows = [["Feed trial"], ["run", "t", "u", "y"], [], ["A", 0, 2, 1], [None, 1, None, 2]]
    rows += [[None, 2, 5, 3], ["B", 0, None, 4], [None, 1, None, 5]]
    merges = ["A1:E1", "A2:A3", "B2:B3", "C2:C3", "D2:E3", "A4:A6", "A7:A8", "C4:C5", "C6:C8"]
    study = DECAY | {"group": "run", "inputs": ["u"]}
    study = load_study(study, workbook(tmp_path, rows, merges, hidden=[1, 5, 8]))
    assert [list(e.inputs["u"]) for e in study.experiments] == [[2, 2, 5], [5, 5]]
    assert study.columns.output_units == {}
    assert any("Hidden rows" in note and "2 of them" in note for note in study.notes)


def test_a_header_merged_over_replicates_is_refused(tmp_path):
    with pytest.raises(InputError, match="merged over them"):
        load_study(DECAY, workbook(tmp_path, [["t", "y"], [0, 1, 2], [1, 3, 4]], ["B1:C1"]))


def test_a_name_that_the_encoding_cannot_hold_is_not_garbled(tmp_path):
    study = DECAY | {"outputs": {"α": DECAY["outputs"]["y"]}, "initial": {"x": 1}}
    result = simulate(study | {"encoding": "cp1251"}, times=[0, 1])
    with pytest.raises(InputError, match="cp1251, cannot hold 'α'"):
        result.save(tmp_path / "out", report=False)
    assert not (tmp_path / "out").exists()


def test_a_tracker_takes_an_output_with_rows_by_its_name():
    outputs = {n: {"column": "v", "rows": f'kind == "{n}"', "value": "x", "sigma": 1} for n in "ab"}
    tracker = Tracker(DECAY | {"outputs": outputs, "initial": {"x": {"guess": 1}}})
    with pytest.raises(InputError, match="'v' is no output"):
        tracker.update(0, {"v": 1.0})


PAIRED = DECAY | {"outputs": {name: {"value": "x", "sigma": 1} for name in "yz"}}


@pytest.mark.parametrize("header", ["TIME_PK,y,TIME_PD,z", "t,y,time,z", "Time,y,Time online,z"])
def test_a_second_table_with_its_own_times_is_refused(file, header):
    with pytest.raises(InputError, match="seems to have its own in column 3"):
        load_study(PAIRED, file(f"{header}\n0,1,0,1\n1,1,3,1\n2,1,6,1\n"))


@pytest.mark.parametrize(("name", "step"), [("time after dose", 3), ("time logged", 60)])
def test_a_column_that_restates_the_time_is_passed_over(file, name, step):
    study = load_study(PAIRED, file(f"t,y,{name},z\n0,1,0,1\n1,1,{step},1\n2,1,{2 * step},1\n"))
    assert list(study.experiments[0].times) == [0, 1, 2]


def test_a_tenth_run_stays_apart_from_the_first_that_is_a_number():
    rows = pd.DataFrame({"run": [1.1, 1.1, "1.10", "1.10"], "t": [0, 1] * 2, "y": [4, 3, 2, 1]})
    study = load_study(DECAY | {"group": "run"}, rows)
    assert [experiment.name for experiment in study.experiments] == ["1.1", "1.10"]


@pytest.mark.parametrize("label", ["Total (n=2)", "All", "Overall", "All regions", "Total cases"])
def test_a_series_of_totals_is_known_under_other_names(file, label):
    with pytest.raises(InputError, match="rows: run != "):
        grouped(file, ["North", "South", label])


def test_a_label_is_one_in_either_width(file):
    assert len(grouped(file, ["A1", "\uff21\uff11"]).experiments) == 1


def test_clock_times_count_from_the_first_occasion_though_a_later_one_begins_earlier(file):
    text = "TIME,AMT,EVID,y\n10:00,9,1,.\n12:00,0,0,1\n7:00,9,4,.\n9:30,0,0,1\n"
    study = load_study(DECAY | {"doses": {"x": {}}, "initial": {"x": 0}}, file(text))
    assert list(study.experiments[0].times) == [0, 2, 2, 4.5]
