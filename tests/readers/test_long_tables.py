"""Groups, NONMEM's columns, censored cells, and which column is the time."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from kktcov.errors import InputError
from kktcov.readers.load import load_study
from kktcov.readers.writing import data_table
from kktcov.results.report import write_csv
from kktcov.study import Dose
from kktcov.study.columns import Reading, account_of
from kktcov.study.timeline import JUMP

PLAIN = {"states": {"x": "-x"}, "outputs": {"y": {"value": "x", "sigma": 1}}}
DOSED = {
    "states": {"gut": "-gut", "plasma": "gut - plasma"},
    "outputs": {"DV": {"value": "plasma", "sigma": 1}},
    "doses": {"gut": {}},
}
ROUTES = {"gut": {"compartment": 1}, "plasma": {"compartment": 2}}
NAN = np.nan


@pytest.fixture
def load(tmp_path):
    def load(text, study=PLAIN, **keys):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return load_study(study | keys, tmp_path / "data.csv")

    return load


def assert_rows(experiment, times, values):
    np.testing.assert_array_equal(
        [experiment.times, *experiment.measured.values()], [times, values]
    )


def test_groups_in_order_of_appearance_with_their_own_constants(load):
    text = "Subject,Wt,Time,y\n07,70,1,5\n2,,0,3\n07,70.0,0,6\n2.0,55,2,1\n9,80,0,\n"
    study = load(text, group="Subject", constants={"w": {"column": "Wt"}, "c": 1})
    first, second = study.experiments
    assert (first.name, first.constants, second.constants) == (
        "07",
        {"w": 70, "c": 1},
        {"w": 55, "c": 1},
    )
    assert_rows(first, [0, 1], [6, 5])
    assert_rows(second, [0, 2], [3, 1])
    assert study.notes == ("data.csv: Groups without a measurement are left out: '9'.",)
    assert study.readings == (Reading("data.csv", "column 'Time'", 4, 1),)


def test_each_group_counts_its_dates_from_its_own_first_row(load):
    text = "site,date,y\na,01/02/2024,1\na,03/02/2024,2\nb,13/02/2024,3\nb,14/02/2024,4\n"
    study = load(text, group="site", time={"unit": "days"})
    assert [e.times.tolist() for e in study.experiments] == [[0, 2], [0, 1]]
    assert len(study.notes) == 1


def test_two_thousand_experiments_pass_the_limit_on_entries():
    frame = pd.DataFrame({"t": [0, 1], "y": [1, 2]})
    names = [f"c{k}" for k in range(30)]
    listed = [{"name": k, "file": frame, "constants": dict.fromkeys(names, k)} for k in range(2000)]
    study = load_study(PLAIN | {"data": listed, "constants": dict.fromkeys(names, 0)})
    assert study.experiments[-1].constants["c29"] == 1999
    assert account_of(study.readings) == [
        "2,000 tables: time from column 't'; 4,000 rows used, 0 left out."
    ]


@pytest.mark.parametrize(
    "text",
    ["y\n5\nNA\n3\n", "y\nmV\n5\n.\n3\n\n", 'y\n5\n""\n3\n', "y,z\n\n5,0\n,\n\n3,0\nmean,0\n"],
)
def test_rows_at_a_period_keep_the_place_of_a_missing_value(load, text):
    assert_rows(load(text, time={"period": 4}).experiments[0], [0, 4, 8], [5, NAN, 3])


def test_censored_cells(load):
    outputs = {"y": {"value": "x", "sigma": 1, "limit": [0.25, 90]}}
    text = "t;y\n5;ALQ\n0;<0,1\n1;2,5\n2;> 50\n3;BLQ\n4;<LLOQ\n"
    (experiment,) = load(text, outputs=outputs).experiments
    assert_rows(experiment, range(6), [0.1, 2.5, 50, 0.25, 0.25, 90])
    assert experiment.censored["y"].tolist() == [-1, 0, 1, -1, -1, 1]


NONMEM = """\
C,ID,TIME,AMT,RATE,CMT,II,ADDL,SS,EVID,MDV,DV
.,1,0,.,.,2,.,.,.,0,0,0.5
.,1,0,100,.,1,0.1,5,.,1,1,0
C,1,0.2,.,.,2,.,.,.,0,0,99
.,1,0.3,.,.,2,.,.,.,0,0,<0.1
.,1,0.35,.,.,2,.,.,.,0,1,lost
.,1,0.38,.,.,.,.,.,.,2,1,0
.,1,0,60,30,2,12,.,1,4,1,.
.,1,1,.,.,2,.,.,.,0,0,2
.,2,0,50,0,1,12,1000,0,1,1,.
.,2,30,0,0,2,0,0,0,0,0,3
"""


@pytest.mark.parametrize(
    "text",
    [
        NONMEM,
        NONMEM.replace("C,ID", "#ID").replace("\n.,", "\n").replace("\nC,", "\n#"),
        NONMEM.replace("C,ID", "CID").replace("\n.,", "\n").replace("\nC,", "\nC"),
        NONMEM.replace(",", " "),
        NONMEM.replace("TIME,AMT,RATE", "time,amt,rate"),
    ],
)
def test_a_nonmem_file_reads_unchanged(load, text):
    study = load(text, DOSED, doses=ROUTES, group="ID")
    first, _ = study.experiments
    assert_rows(first, [0, 0, 0.3, 0.35, 0.38, 0.38, 1.38], [0.5, NAN, 0.1, NAN, NAN, NAN, 2])
    tablets = Dose("gut", 0, 100, row=1, interval=0.1, further=5)
    assert first.doses == (
        tablets,
        Dose("plasma", 0.38, 60, 5, rate=30, interval=12, steady=1),
    )
    assert (first.resets, first.censored["DV"].tolist()) == ((5,), [0, 0, -1, 0, 0, 0, 0])
    jumps = [line.actions[line.actions["kind"] == JUMP] for line in study.timelines]
    assert sorted(jumps[0]["time"][jumps[0]["amount"] == 100]) == [0, 0.1, 0.2, 0.3]
    assert jumps[1]["time"].tolist() == [0, 12, 24]
    assert (study.readings[0].used, study.readings[0].left_out) == (7, 3)


def test_one_dose_may_take_two_routes(load):
    study = load(
        "TIME,AMT,RATE,DV\n0,8,4,.\n1,.,.,1\n",
        DOSED,
        doses={"gut": {"fraction": 0.3}, "plasma": {}},
    )
    assert study.experiments[0].doses == (Dose("gut", 0, 8, 0, 4), Dose("plasma", 0, 8, 0, 4))


def test_outputs_share_a_column_by_their_compartments(load):
    outputs = {
        name: {"value": name, "sigma": 1, "column": "DV", "compartment": k}
        for k, name in enumerate(ROUTES, 1)
    }
    study = load("TIME,AMT,CMT,DV\n0,8,1,.\n1,.,1,5\n1,.,2.0,3\n", DOSED, outputs=outputs)
    np.testing.assert_array_equal(
        list(study.experiments[0].measured.values()), [[NAN, 5, NAN], [NAN, NAN, 3]]
    )


@pytest.mark.parametrize(
    ("text", "keys", "line", "cause"),
    [
        ("TIME,AMT,RATE,DV\n0,1,-2,.\n1,0,0,1\n", {}, 2, "RATE -2 needs a `duration` for gut"),
        ("TIME,AMT,RATE,DV\n0,0,5,.\n", {}, 2, "column 'RATE': 5 .*no amount"),
        ("TIME,AMT,SS,II,DV\n0,1,4,12,.\n", {}, 2, "column 'SS': 4 is not supported"),
        ("TIME,AMT,SS,DV\n0,1,1,.\n", {}, 2, "column 'SS': 1 needs .*II"),
        ("TIME,AMT,ADDL,II,DV\n0,1,1.5,1,.\n", {}, 2, "column 'ADDL': 1.5 is not a whole"),
        ("TIME,AMT,ADDL,II,DV\n0,1,1e9,1e-9,.\n1,0,0,0,1\n", {}, 2, "limit of 1,000,000"),
        ("TIME,AMT,EVID,DV\n0,1,101,.\n", {}, 2, "column 'EVID': 101 is not supported"),
        ("TIME,AMT,EVID,DV\n0,1,0,.\n", {}, 2, "column 'EVID': 0 is no dose"),
        ("TIME,AMT,MDV,DV\n0,0,2,1\n", {}, 2, "column 'MDV': 2 is not supported"),
        ("TIME,AMT,TINF,DV\n0,1,2,.\n", {}, 2, "column 'TINF'.*give its RATE"),
        ("TIME,AMT,STEADY_STATE,DV\n0,1,1,.\n", {}, 2, "'STEADY_STATE'.*name the column SS"),
        ("TIME,AMT,DV\n0,5 mg,.\n", {}, 2, "column 'AMT': '5 mg' is not a number"),
        ("TIME,DOSE,DV\n0,1,1\n", {}, 1, "no column 'AMT'"),
        ("TIME,AMT,DV\n0,1,1\n", {"doses": ROUTES}, 1, "no column 'CMT'"),
        ("TIME,AMT,CMT,DV\n0,1,3,.\n", {"doses": ROUTES}, 2, "no state .* compartment '3'"),
        ("TIME,AMT,CMT,DV\n0,1,1,.\n1,1,2,.\n", {}, 3, "go to '1' and to '2'"),
        ("TIME,AMT,CMT,DV\n0,0,1,1\n1,0,2,1\n", {}, None, "compartments '1', '2'"),
        ("ID,TIME,AMT,DV\n1,0,1,.\n1,1,0,1\n2,2,0,1\n", {"time": "TIME"}, 1, "`group: ID`"),
        ("TIME,AMT,DV\n0,1,.\n1,0,1\n0,1,.\n2,0,1\n", {}, 4, "time goes back to 0"),
        ("TIME,EVID,AMT,DV\n0,4,1,.\n2,0,0,1\n1,0,0,1\n", {}, 4, "which side of a reset"),
        ("TIME,EVID,AMT,DV\n2,0,0,1\n0,4,1,.\n", {"derived": {"d": "t"}}, 3, "uses the time"),
        ("ID,TIME,AMT,DV\n1,0,0,1\n,1,0,1\n", {"group": "ID"}, 3, "must name its group"),
        (
            "TIME,AMT,DV,W\n0,0,1,70\n1,0,1,71\n",
            {"constants": {"w": {"column": "W"}}},
            3,
            "71 differs",
        ),
        ("AMT,DV\n-,-\n0,1\n", {"time": {"period": 1}}, 2, "units or missing"),
        ("AMT\n1\n\n2\n", {"time": {"period": 1}}, 3, "write NA"),
        ("AMT,DV\n0,1\n#0,2\n0,3\n", {"time": {"period": 1}}, 3, "commented out"),
    ],
)
def test_refusal_names_the_line_and_the_cause(load, text, keys, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(text, DOSED, **keys)
    assert caught.value.line == line


@pytest.mark.parametrize(
    ("text", "study"),
    [
        (NONMEM, DOSED | {"doses": ROUTES, "group": "ID"}),
        ("year,y,u\n1990,1,2\n1992,>2,\n", PLAIN | {"time": {"origin": 1989}, "inputs": ["u"]}),
        ("d;c;y\n31.12.2024;23:30;1,5\n1.1.2025;0:15;<0,5\n", PLAIN | {"decimal": "comma"}),
        ("at,y\n8:30,1\n9:00,2\n", PLAIN | {"time": {"unit": "h", "origin": "8:00"}}),
        (
            "y,W\n1,3\nNA,3\n2,3\n",
            PLAIN | {"time": {"period": 2}, "constants": {"w": {"column": "W"}}},
        ),
    ],
)
def test_a_study_reads_back_the_table_that_it_writes(load, tmp_path, text, study):
    read = load(text, study)
    write_csv(tmp_path / "again.csv", data_table(read))
    for source in (tmp_path / "again.csv", pd.DataFrame(data_table(read))):
        again = load_study(study, source)
        # A written table has its times on one clock.
        as_read = {"clock_restarts": False, "blank_inputs": {}}
        expected = [vars(e) | as_read for e in read.experiments]
        np.testing.assert_equal([vars(e) for e in again.experiments], expected)


def rows(header, *columns):
    return (
        header
        + "\n"
        + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    )


TIMES, VALUES, COUNT = [0, 0.5, 1, 2, 4, 8], [9, 7, 5, 3, 2, 1], [1, 2, 3, 4, 5, 6]
SUBJECTS, AGAIN = [1, 1, 1, 2, 2, 2], [0, 1, 4, 0, 1, 4]


@pytest.mark.parametrize(
    "text",
    [
        rows("Scan,Time,y", [3, 4, 7, 8, 9, 12], TIMES, VALUES),
        rows("anything,Time (h),y", range(101, 107), TIMES, VALUES),
        rows("Patient No,hours,y", [17] * 6, TIMES, VALUES),
        rows("Day,Time,y", [3] * 6, TIMES, VALUES),
        rows("Date,Time,y", ["2024-05-06"] * 6, TIMES, VALUES),
        rows(",y,t", range(6), VALUES, TIMES),
        rows(",Sample,time,y", range(6), COUNT, TIMES, VALUES),
        rows("Elapsed,time stamp,y", TIMES, COUNT, VALUES),
        rows("depth,time,y", TIMES, COUNT, VALUES),
        rows("id,time,y", ["a", "#16", "b", "#17b", "c", "d"], TIMES, VALUES),
        rows("tube,time,y", [f"#{k}" for k in COUNT], TIMES, VALUES),
        rows("salt,time,y", ["none", "%5", "%10", "%15", "%20", "brine"], TIMES, VALUES),
        rows("well,time,y", [f"#A{k}" for k in COUNT], TIMES, VALUES),
        rows("id,time,y", [f"S{k}" for k in COUNT], TIMES, VALUES) + "#S7,9,9\n# 8,9,9\n",
        rows("No,time,y", COUNT, TIMES, VALUES) + "#7,9,9\n",
    ],
)
def test_the_time_is_found_and_every_row_is_read(load, text):
    study = load(text)
    assert_rows(study.experiments[0], TIMES, VALUES)
    assert (study.readings[0].used, study.readings[0].left_out) == (6, text.count("\n") - 7)


@pytest.mark.parametrize(
    ("name", "times"), [("x", [0, 5, 10, 20, 30, 60]), ("hr", COUNT), ("Generation", COUNT)]
)
def test_a_first_column_that_is_plainly_a_time_stays_one_beside_a_clock(load, name, times):
    clock = [f"10:{minute:02}" for minute in times[:-1]] + ["11:00"]
    assert_rows(load(rows(f"{name},time,y", times, clock, VALUES)).experiments[0], times, VALUES)


@pytest.mark.parametrize("flag", ["MDV", "evid"])
def test_a_row_flagged_as_unmeasured_is_so_without_doses_too(load, flag):
    study = load(f"TIME,AMT,y,{flag}\n0,100,0,1\n1,.,5,0\n2,.,lost,1\n3,.,2,.\n")
    assert_rows(study.experiments[0], [0, 1, 2, 3], [NAN, 5, NAN, 2])
    assert "2 of the rows hold no" in str(study.notes)
    assert "no `doses`" in str(study.notes)


@pytest.mark.parametrize("other", ["DAY", "TAD", "WT,WEEK"])
def test_a_long_table_with_two_clocks_must_say_which(load, other):
    text = rows(f"ID,{other},TIME,y", SUBJECTS, *[COUNT] * len(other.split(",")), TIMES, VALUES)
    with pytest.raises(InputError, match="`time: TIME`"):
        load(text, group="ID")


def test_a_number_that_another_column_qualifies_is_refused(load):
    text = "TIME,AMT,DV,{}\n0,1,0,.\n1,.,5,0\n2,.,{},1\n"
    for name, cause in {"BLQ": "as in <0.1", "CENS": "as in <0.1", "DVID": "both count"}.items():
        with pytest.raises(InputError, match=f"line 4: column '{name}'.*{cause}"):
            load(text.format(name, 0.1), DOSED)
    assert load(text.format("BLQ", "<0.1"), DOSED).experiments[0].censored["DV"][2] == -1


def test_replicates_of_a_first_column_are_no_subjects(load):
    for header in ("x,rep,y", "x,flask,y", "minute,z,y"):
        text = rows(header, np.repeat([0, 5, 9, 20], 3), [1, 2, 3] * 4, VALUES * 2)
        assert set(load(text).experiments[0].times) == {0, 5, 9, 20}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("Animal,TAD,y", SUBJECTS, AGAIN, VALUES), "`time: TAD`, and `group: Animal`"),
        (rows("ID,TIME,y", SUBJECTS, AGAIN, VALUES), "`time: TIME`, and `group: ID`"),
        (rows("who,when,y", SUBJECTS, AGAIN, VALUES), "`time: when`, and `group: who`"),
        (rows("ID,x,y", [4] * 6, TIMES, VALUES), "`time: x`"),
        (rows("Obs,x,y", COUNT, TIMES, VALUES), "`time: x`"),
        (rows("Specimen,h,y", COUNT, TIMES, VALUES), "`time: h`"),
        (rows("Timepoint,Time,y", COUNT, TIMES, VALUES), "`time: Time`"),
        (rows("Day,Time,y", SUBJECTS, AGAIN, VALUES), "either 'Day' or 'Time'"),
        (rows("n,elapsed_s,y", COUNT, TIMES, VALUES), "`time: elapsed_s`"),
        (rows("mass,time,y", [7.1, 6.5, 8, 7, 9, 6], TIMES, VALUES), "`time: time`"),
        (rows("id,time,y", ["S1", "#o-1", *"abcd"], TIMES, VALUES), "label or a comment"),
    ],
)
def test_a_first_column_that_may_not_be_the_time_is_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


@pytest.mark.parametrize(
    ("stored", "is_stale", "value"), [("0", True, None), ("0", False, 0), ("2", True, 2)]
)
def test_a_formulas_placeholder_is_no_measurement(tmp_path, stored, is_stale, value):
    book = openpyxl.Workbook()
    for row in (["t", "y"], [0, 0], [1, "=2*B2"]):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = is_stale
    book.save(tmp_path / "empty.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "empty.xlsx") as old,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name,
                re.sub(rb"</f><v ?/?>(</v>)?", f"</f><v>{stored}</v>".encode(), old.read(name)),
            )
    if value is None:
        with pytest.raises(InputError, match=r"formula.*the cell B3"):
            load_study(PLAIN, tmp_path / "a.xlsx")
    else:
        assert_rows(load_study(PLAIN, tmp_path / "a.xlsx").experiments[0], [0, 1], [0, value])
