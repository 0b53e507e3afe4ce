"""Tables that could be read as another experiment: each gets its own, or is refused by name."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

from kktcov.errors import InputError
from kktcov.readers.load import load_study
from kktcov.readers.read_back import read_back_fault
from kktcov.readers.writing import data_table

OUTPUT = {"value": "x", "sigma": 1}
PLAIN = {"states": {"x": "-x", "z": "x"}, "outputs": {"DV": OUTPUT}}
DOSED = PLAIN | {"doses": {"x": {}}, "group": "ID"}


def outputs(**keys):
    return {"outputs": {"DV": OUTPUT | keys}}


@pytest.fixture
def load(tmp_path):
    def load(text, study=DOSED, **keys):
        (tmp_path / "data.csv").write_text(text.replace(" ", "\n"), encoding="utf-8")
        return load_study(study | keys, tmp_path / "data.csv")

    return load


def times(study):
    return [experiment.times.tolist() for experiment in study.experiments]


@pytest.mark.parametrize("year", [".2021", ".21", ""])
def test_a_dotted_date_needs_its_order(load, year):
    text = f"ID,DATE,TIME,AMT,DV 1,04.05{year},8:00,5,. 1,05.05{year},9:00,0,1"
    with pytest.raises(InputError, match=r"line 2.*order: day_first"):
        load(text)
    assert times(load(text, time={"order": "day_first"})) == [[0, 25]]
    assert times(load(text, time={"order": "month_first"})) == [[0, 721]]
    assert times(load(text.replace("05.05", "14.05"))) == [[0, 241]]
    assert times(load(text.replace("05.05", "04.15"))) == [[0, 241]]
    assert times(load(text.replace("05.05", "04.05"))) == [[0, 1]]


@pytest.mark.parametrize(
    ("day", "keys"),
    [
        ("DAY", {}),
        ("Day", {"time": "TIME"}),
        ("DAY", {"time": ["DAY", "TIME"]}),
        ("DAY", {"inputs": ["DAY"]}),
        ("DATE", {"inputs": ["DATE"]}),
        ("DATE=DROP", {}),
        ("SKIP=DAT2", {}),
    ],
)
def test_a_days_number_adds_to_clock_times(load, day, keys):
    assert times(load(f"ID,{day},TIME,AMT,DV 1,1,7:00,5,. 1,3,6:30,0,1", **keys)) == [[0, 47.5]]


def test_a_day_in_doubt_is_refused(load):
    text = "day,time,DV 1,7:00,2 3,6:30,1"
    with pytest.raises(InputError, match=r"\[day, time\]"):
        load(text, PLAIN)
    assert times(load(text, PLAIN, time={"column": ["day", "time"], "unit": "h"})) == [[0, 47.5]]
    assert times(load(text, PLAIN, time="day")) == [[1, 3]]
    with pytest.raises(InputError, match="day of the month"):
        load("ID,DAY,TIME,AMT,DV 1,31,7:00,5,. 1,1,6:30,0,1")


def test_doses_need_their_day_and_their_hour(load):
    with pytest.raises(InputError, match=r"line 4.*clock goes back"):
        load("ID,TIME,AMT,DV 1,9:00,5,. 1,11:00,0,1 1,8:00,0,1")
    text = "ID,DATE,HRS,AMT,DV 1,2021-03-04,7,5,. 1,2021-03-05,8.5,0,1"
    with pytest.raises(InputError, match=r"\[DATE, HRS\]"):
        load(text)
    assert times(load(text, time=["DATE", "HRS"])) == [[0, 25.5]]


def test_a_column_may_have_two_names(load):
    text = "SUBJ=ID,TIME,AMT,CONC=DV,RATE=INF,SS=DROP 1,0,5,.,2,1 1,3,0,4,0,0"
    (read,) = load(text, outputs={"CONC": OUTPUT}).experiments
    assert (read.doses[0].rate, read.doses[0].steady, read.measured["CONC"][1]) == (2, 0, 4)


@pytest.mark.parametrize(
    ("keys", "role"),
    [
        ({"time": {"period": 2}}, "has its place"),
        ({"discrete": True}, "is a step"),
        (outputs(increment="previous"), "begins a span"),
        (outputs(increment=True), "begins a span"),
    ],
)
def test_rows_that_count_are_not_dropped_from_within(load, keys, role):
    text = "t,DV,ok 0,1,1 2,1,0 4,1,1 6,1,1"
    with pytest.raises(InputError, match=f"line 3.*{role}"):
        load(text, PLAIN, rows="ok == 1", **keys)
    assert times(load(text, PLAIN, rows="t < 5", **keys)) == [[0, 2, 4]]
    assert times(load(text, PLAIN, rows="ok == 1", group="ok", **outputs())) == [[0, 4, 6]]


def test_a_dropped_row_matters_only_inside_its_own_record(load):
    study = PLAIN | outputs(increment="previous")
    text = "date,DV,place 2021-03-01,1,a 2021-03-02,1,b 2021-03-03,1,a 2021-03-03,1,b"
    keys = {"rows": 'place == "a"', "time": {"unit": "d"}}
    with pytest.raises(InputError, match="line 3"):
        load(text, study, **keys)
    assert times(load(text, study, group="place", **keys)) == [[0, 2]]
    assert times(load(text.replace("03-02", "03-01"), study, **keys)) == [[0, 2]]
    with pytest.raises(InputError, match="line 2"):
        load("t,DV 2,1 4,1 6,1", study, rows="t > 2", start=0)


@pytest.mark.parametrize("key", ["lag", "fraction", "duration", "rate"])
def test_a_dose_does_not_borrow_an_input(load, key):
    study = DOSED | {"doses": {"x": {key: "1 + u"}}, "inputs": ["u"]}
    text = "ID,TIME,AMT,DV,u 1,0,5,.,2 1,1,5,.,. 1,2,0,1,3"
    with pytest.raises(InputError, match=f"line 3.*`{key}`.*hold: previous"):
        load(text, study)
    held = load(text, study, inputs={"u": {"hold": "previous"}})
    assert held.experiments[0].inputs["u"].tolist() == [2, 2, 3]


def test_a_bolus_needs_no_duration(load):
    study = DOSED | {"doses": {"x": {"duration": "u"}}, "inputs": ["u"]}
    (read,) = load("ID,TIME,AMT,DV,RATE,u 1,0,5,.,0,. 1,1,5,.,-2,3 1,2,0,1,0,.", study).experiments
    assert [dose.rate for dose in read.doses] == [0, -2]


def test_a_collection_begins_without_being_ended(load):
    study = DOSED | {"doses": {"x": {"compartment": 1}, "z": {"compartment": 2}}}
    rows = "1,0,5,.,1,1 1,1,0,.,2,2 1,2,0,1,2,0 2,0,5,.,1,1 2,1,0,1,2,0 2,2,0,.,2,2 2,3,0,.,1,2"
    first, second = load(f"ID,TIME,AMT,DV,CMT,EVID {rows}", study).experiments
    assert [(turn.state, turn.row, turn.is_on) for turn in first.turns] == [("z", 1, True)]
    assert not second.turns


@pytest.mark.parametrize("keys", [{}, {"constants": {"dose": {"column": "AMT"}}}])
def test_without_doses_an_amounts_row_is_no_measurement(load, keys):
    (read,) = load("TIME,AMT,DV 0,5,0 1,.,3", PLAIN, **keys).experiments
    np.testing.assert_equal(read.measured["DV"], [np.nan, 3])
    with pytest.raises(InputError, match="add a column MDV"):
        load("TIME,AMT,DV 0,5,4 1,.,3", PLAIN, **keys)
    with pytest.raises(InputError, match="later dose"):
        load("TIME,AMT,DV 0,5,0 1,.,3 2,5,0", PLAIN, **keys)


def test_labels_and_numbers_of_subjects(load):
    assert len(load("g,t,DV 10²,0,1 102,0,1", PLAIN, group="g").experiments) == 2
    assert times(load("ID,TIME,AMT,DV 7,0,5,. 07,1,0,1 7.00E+00,2,0,1")) == [[0, 1, 2]]


@pytest.mark.parametrize(
    "rows", [";1,1,5,. 1,2,0,1", "C1,1,5,. C1,1,0,2 1,2,0,1", "1,2,0,1 C1,3,0,1"]
)
def test_a_row_is_commented_out(load, rows):
    assert times(load(f"ID,TIME,AMT,DV 1,0,5,. {rows}")) == [[0, 2]]


def test_a_whole_subject_with_a_c_is_in_doubt(load):
    text = "ID,TIME,AMT,DV 1,0,5,. 1,2,0,1 C2,0,5,. C2,3,0,1"
    with pytest.raises(InputError, match="could be a subject"):
        load(text)
    assert times(load(text, rows='ID != ""')) == [[0, 2], [0, 3]]


def test_a_dash_alone_is_a_text(load):
    keys = outputs(value='x*(mark == "+")') | {"constants": {"mark": {"column": "s"}}}
    study = load("g,t,DV,s a,0,1,+ a,1,1,- b,0,1,-", PLAIN, group="g", **keys)
    assert [study.columns.labels[e.constants["mark"]] for e in study.experiments] == ["+", "-"]


@pytest.mark.parametrize(("cells", "column"), [("C2:C4", "AMT"), ("D3:D4", "DV")])
def test_a_merged_event_is_refused(tmp_path, cells, column):
    book = openpyxl.Workbook()
    for row in (["ID", "TIME", "AMT", "DV"], [1, 0, 5], [1, 1, None, 3], [1, 2, None, 2]):
        book.active.append(row)
    book.active.merge_cells(cells)
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(InputError, match=f"'{column}': the cell is merged"):
        load_study(DOSED, tmp_path / "data.xlsx")


@pytest.mark.parametrize("kind", [dt.date, dt.datetime])
def test_a_typed_date_has_no_order(kind):
    dates = [kind(2021, 3, 4), kind(2021, 3, 5)]
    table = {"ID": 1, "DAT3": dates, "TIME": [8, 9], "AMT": [5, 0], "DV": [0, 1]}
    assert times(load_study(DOSED, pd.DataFrame(table))) == [[0, 25]]


@pytest.mark.parametrize(("increment", "time"), [(4, 7), ("previous", 6)])
@pytest.mark.parametrize("items", ["4,0,0", "1,1,12"])
def test_a_span_does_not_cross_a_fresh_start(load, increment, time, items):
    text = f"ID,TIME,AMT,DV,EVID,SS,II 1,0,5,.,1,0,0 1,6,5,.,{items} 1,{{}},0,1,0,0,0"
    with pytest.raises(InputError, match=r"line 4.*before a reset"):
        load(text.format(time), **outputs(increment=increment))
    assert times(load(text.format(10), **outputs(increment=increment))) == [[0, 6, 10]]


TWO = {name: OUTPUT | {"column": "DV", "rows": f"CMT == {k}"} for k, name in ((2, "a"), (3, "b"))}


@pytest.mark.parametrize(
    ("keys", "is_read"),
    [
        ({"outputs": TWO}, True),
        ({"rows": "CMT == 1 or CMT == 2"}, True),
        ({"rows": "ID < 5 and CMT < 3"}, True),
        ({"rows": "mod(OCC, 2) == 0 and OCC > 2 and CMT < 3"}, True),
        ({"outputs": TWO, "inputs": ["AMT", "RATE"]}, True),
        ({"outputs": TWO, "constants": {"given": {"column": "AMT"}}}, True),
        ({"outputs": TWO, "rows": "TIME <= 4"}, False),
    ],
)
def test_a_written_table_reads_back_or_is_known_not_to(load, keys, is_read):
    first = "1,0,5,.,1,1,4,2 1,2,.,1,2,0,4,. 1,4,.,1,3,0,4,. 1,0,5,.,1,4,4,. 1,3,.,1,2,0,4,."
    others = "2,0,5,.,1,1,4,2 2,1,.,1,2,0,4,. 1,0,5,.,1,1,4,2 1,1,.,1,2,0,4,."
    study = load(f"ID,TIME,AMT,DV,CMT,EVID,OCC,RATE {first} {others}", **keys)
    fault = read_back_fault(DOSED | keys, study, lambda: data_table(study))
    if is_read:
        assert fault is None
        assert times(load_study(DOSED | keys, pd.DataFrame(data_table(study)))) == times(study)
    else:
        assert "`rows: TIME <= 4`" in fault


@pytest.mark.parametrize("cells", ["3,.", "0,0", "<1,.", ".,0"])
def test_ss_is_refused_in_a_measurements_row(load, cells):
    text = "ID,TIME,AMT,II,SS,DV,MDV 1,0,5,8,1,.,1 1,2,0,8,1,{} 1,3,0,0,0,1,0"
    with pytest.raises(InputError, match=r"line 3.*'SS'.*EVID 1"):
        load(text.format(cells))
    assert [dose.amount for dose in load(text.format(".,1")).experiments[0].doses] == [5, 0]


def test_hour_24_of_a_later_day_is_in_doubt(load):
    text = "ID,DATE,TIME,AMT,DV 1,2021-03-04,0,5,. 1,2021-03-05,24,0,1"
    with pytest.raises(InputError, match=r"line 3.*\[DATE, TIME\]"):
        load(text)
    assert times(load(text, time=["DATE", "TIME"])) == [[0, 48]]
    assert times(load(text.replace("03-05", "03-04"))) == [[0, 24]]


@pytest.mark.parametrize("header", ["C,ID,TIME,AMT,DV", "c,id,time,amt,dv"])
@pytest.mark.parametrize("row_names", [("",) * 4, (",", "1,", "2,", "3,")])
def test_a_comments_column_has_many_spellings(load, header, row_names):
    rows = [header, "NA,1,0,5,.", "{},1,1,5,.", ".,1,2,0,1"]
    text = " ".join(name + row for name, row in zip(row_names, rows, strict=True))
    for mark in "Cc":
        assert times(load(text.format(mark))) == [[0, 2]]
    with pytest.raises(InputError, match=f'line 3.*rows: {header[0]} != "X"'):
        load(text.format("X"))
    assert times(load(text.format("X"), rows=f'{header[0]} != "X"')) == [[0, 2]]


def test_a_column_c_of_labels_marks_nothing(load):
    assert times(load("c,id,time,amt,dv a,1,0,5,. c,1,2,0,1")) == [[0, 2]]


def series_of(labels):
    table = pd.DataFrame([(g, t, 1) for g in labels for t in (0, 1)], columns=["g", "t", "DV"])
    return load_study(PLAIN | {"group": "g"}, table)


@pytest.mark.parametrize(
    ("kept", "summaries"),
    [
        (["a", "b"], ["Mean", "SD", "n"]),
        (["left", "right"], ["Average"]),
        (["S1", "S2"], ["SD"]),
        (["left", "right"], ["Std. Dev."]),
        (["Mean"], ["SD"]),
    ],
)
def test_a_series_of_statistics_is_refused(kept, summaries):
    tests = " and ".join(f'g != "{label}"' for label in summaries)
    with pytest.raises(InputError, match=f"`rows: {tests}`"):
        series_of(kept + summaries)


@pytest.mark.parametrize(
    "labels", ["Mean", "ND SD MN", "Wistar SD", "Low Average High", "Max Eva", "a_mean b_mean"]
)
def test_a_series_may_only_sound_like_a_statistic(labels):
    assert [e.name for e in series_of(labels.split()).experiments] == labels.split()


@pytest.mark.parametrize(("group", "first"), [("g", 0), ("g", 3), ("id", 3)])
def test_a_plain_table_may_have_a_column_amt(load, group, first):
    assert times(
        load(f"{group},t,DW,amt a,0,5,{first} a,2,4,2", PLAIN | outputs(column="DW"), group=group)
    ) == [[0, 2]]


@pytest.mark.parametrize("other", ["DAY", "NTIME", "TAD"])
def test_with_doses_the_time_is_time(load, other):
    assert times(load(f"ID,{other},TIME,AMT,DV 1,1,0,5,. 1,1,2,0,1 1,3,50,0,1")) == [[0, 2, 50]]


def test_time_gives_way_only_to_its_days(load):
    assert times(load("ID,NTIME,TIME,AMT,DV 1,0,7:00,5,. 1,2,9:30,0,1")) == [[0, 2.5]]
    assert times(load("ID,on,TIME,AMT,DV 1,2021-03-04,7:00,5,. 1,2021-03-05,9:00,0,1")) == [[0, 26]]
    for name, last in (("DAY", 2), ("DAY", 9), ("WEEK", 2)):
        with pytest.raises(InputError, match=f"either '{name}' or 'TIME'"):
            load(f"ID,{name},TIME,AMT,DV 1,1,0,5,. 1,1,4,0,1 1,2,{last},0,1")


@pytest.mark.parametrize("flag", ["CENS", "BLQ", "BQL", "BLOQ", "ALQ"])
@pytest.mark.parametrize("study", [DOSED, PLAIN])
def test_a_censored_sample_needs_its_cell(load, flag, study):
    text = f"ID,TIME,AMT,{flag},MDV,DV 1,0,5,0,1,. 1,1,0,0,0,3 1,2,0,1,0,."
    with pytest.raises(InputError, match=f"line 4: column '{flag}'.*<0.1"):
        load(text, study)
    assert load(text[:-1] + "<2", study).experiments[0].censored["DV"].tolist() == [0, 0, -1]
    for kept in (load(text[:-3] + "1,.", study), load(text, study, rows=f"{flag} != 1")):
        assert kept.experiments[0].is_measured.sum() == 1


def workbook(folder, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


@pytest.mark.parametrize("study", [DOSED, PLAIN | {"time": {"column": "DATE", "unit": "h"}}])
def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path, study):
    def load(*dates):
        rows = [[1, date, "8:00", 5 * (k == 0), k] for k, date in enumerate(dates)]
        header = ["ID", "DATE", "TIME", "AMT", "DV"]
        cut = slice(None) if "doses" in study else slice(1, None, 3)
        return load_study(study, workbook(tmp_path, [row[cut] for row in (header, *rows)]))

    for text in ("13/03/2024", "03/13/2024"):
        with pytest.raises(InputError, match=f"line 3.*'{text}' is text among"):
            load(dt.datetime(2024, 12, 3), text)
        assert times(load(dt.datetime(2024, 3, 3), text)) == [[0, 240]]
    assert times(load(dt.datetime(2024, 3, 13), "14/03/2024")) == [[0, 24]]


def test_a_workbooks_interval_may_be_a_day_or_more(tmp_path):
    rows = [["ID", "TIME", "AMT", "II", "ADDL", "DV"], [1, 0, 5, 1, 1, 0], [1, 1, 5, 1.5625, 1, 0]]
    book = openpyxl.load_workbook(file := workbook(tmp_path, [*rows, [1, 99, 0, 0, 0, 1]]))
    book.active["D2"].number_format = book.active["D3"].number_format = "h:mm"
    book.save(file)
    assert [dose.interval for dose in load_study(DOSED, file).experiments[0].doses] == [24, 37.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ID,TIME,AMT,MDV,DV 1,0,5,1,0 1,1,5,0,3", "line 3: column 'MDV'.*has an amount"),
        ("ID,TIME,AMT,EVID,DV 1,0,NA,1,0 1,1,0,0,3", "line 2: column 'EVID'.*no amount"),
        ("ID,TIME,AMT,EVID,DV 1,0,,4,0 1,1,0,0,3", "line 2: column 'EVID'.*no amount"),
        ("ID,DATE,TIME,AMT,DV 1,24-04-05,8:00,5,. 1,24-04-06,9:00,0,3", "the year or the day"),
        ("ID,DATE,TIME,AMT,DV 1,24-4-5,8:00,5,. 1,24-4-6,9:00,0,3", "the year or the day"),
    ],
)
def test_cells_that_deny_each_other_are_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


@pytest.mark.parametrize("column", [{}, {"column": "TIME"}])
def test_a_time_beside_a_date_may_count_the_stated_unit(load, column):
    text = "ID,DATE,TIME,AMT,DV 1,4/5/24,0,5,. 1,4/11/24,6,0,3"
    with pytest.raises(InputError, match=r"TIME may count days.*\[DATE, TIME\]"):
        load(text, time=column | {"unit": "d"})
    assert times(load(text, time={"column": ["DATE", "TIME"], "unit": "d"})) == [[0, 6.25]]
    assert times(load(text.replace("DATE", "WHEN"), time={"column": "TIME"})) == [[0, 6]]


def test_a_label_may_begin_like_a_comment(tmp_path):
    def load(label):
        table = pd.DataFrame({"arm": ["S1", "S1", label, label], "t": [0, 1, 0, 1], "DV": 1})
        table.to_csv(file := tmp_path / "data.csv", index=False)
        return [e.name for e in load_study(PLAIN | {"group": "arm"}, file).experiments]

    for label in ("% DMSO", "%DMSO", "% T1"):
        with pytest.raises(InputError, match=f"line 4.*'{label}' could be a label or a comment"):
            load(label)
    assert load("# DMSO") == load("% S2") == ["S1"]
