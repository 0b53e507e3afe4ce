"""NONMEM's dates, subjects and reserved columns: each value is honoured, or refused by name."""

import numpy as np
import pytest

from kktcov.errors import InputError
from kktcov.readers.load import load_study
from kktcov.readers.writing import data_table
from kktcov.results.report import write_csv

UNDOSED = {"states": {"x": "-x", "z": "x"}, "outputs": {"DV": {"value": "x", "sigma": 1}}}
DOSED = UNDOSED | {"doses": {"x": {}}}
ROUTES = {"z": {"compartment": 2}, "x": {}}


@pytest.fixture
def load(tmp_path):
    def load(text, study=DOSED, **keys):
        """The study must also read back the table that it writes."""
        (tmp_path / "data.csv").write_text(text.replace(" ", "\n"), encoding="utf-8")
        read = load_study(study | keys, tmp_path / "data.csv")
        write_csv(tmp_path / "again.csv", data_table(read))
        again = load_study(study | keys, tmp_path / "again.csv")
        for first, other in zip(read.experiments, again.experiments, strict=True):
            np.testing.assert_equal(*(vars(e) | {"blank_inputs": {}} for e in (first, other)))
        return read.experiments

    return load


@pytest.mark.parametrize(
    ("label", "first", "second", "days"),
    [
        ("DATE", "-1", "2", 3),
        ("DATE", "1/2/21", "2/2/21", 31),
        ("DATE", "12-31-99", "1-1-00", 1),
        ("DATE", "10-12", "11-01", 20),
        ("DATE", "2024-02-28", "2024-03-01", 2),
        ("DATE", "12/02/2024", "13/02/2024", 1),
        ("date", "3", "4", 1),
        ("DAT1", "1/2/21", "2/2/21", 1),
        ("DAT1", "30.4", "1.5", 1),
        ("DAT2", "21/1/2", "21/2/2", 31),
        ("DAT3", "2021-1-2", "2021-2-2", 1),
    ],
)
@pytest.mark.parametrize("clock", [("8:30", "7:45"), ("8.5", "7.75"), ("8:30", "7.75")])
def test_a_date_adds_its_days_to_the_hours(load, label, first, second, days, clock):
    text = f"ID,{label},AMT,TIME,DV 1,{first},5,{clock[0]},. 1,{second},0,{clock[1]},1"
    assert load(text, group="ID")[0].times.tolist() == [0, 24 * days - 0.75]


def test_the_study_may_name_the_columns_and_the_unit(load):
    text = "DATE,TIME,AMT,DV 1,6,5,. 2,18,0,1"
    assert load(text, time="TIME")[0].times.tolist() == [0, 36]
    assert load(text, time={"unit": "days"})[0].times.tolist() == [0, 1.5]
    assert load(text.replace("18", "30"), time=["DATE", "TIME"])[0].times.tolist() == [0, 48]


def test_clock_times_and_intervals_count_hours_from_each_first_row(load):
    text = "ID,TIME,AMT,II,ADDL,DV 1,8:00,5,1:30,2,. 1,14.75,0,0,0,1 2,9,5,2,1,. 2,9:30,0,0,0,1"
    first, second = load(text, group="ID")
    assert (first.times.tolist(), second.times.tolist()) == ([0, 6.75], [0, 0.5])
    assert (first.doses[0].interval, second.doses[0].interval) == (1.5, 2)


def test_an_id_that_comes_again_is_a_new_subject(load):
    subjects = load("ID,TIME,AMT,DV 7,0,1,. 7,1,0,1 8,0,2,. 8,1,0,1 7,0,3,. 7,1,0,1", group="ID")
    found = [(subject.name, [dose.amount for dose in subject.doses]) for subject in subjects]
    assert found == [("7", [1]), ("8", [2]), ("7 (2)", [3])]


def test_a_dose_of_no_compartment_goes_to_the_first_state(load):
    (subject,) = load("TIME,AMT,CMT,DV 0,1,0,. 1,1,.,. 2,1,5,. 3,1,2,. 4,0,0,1", doses=ROUTES)
    assert [dose.state for dose in subject.doses] == ["z", "z", "x", "z"]


@pytest.mark.parametrize("study", [DOSED, UNDOSED])
def test_a_row_with_mdv_over_99_gives_neither_a_measurement_nor_an_input(load, study):
    text = "TIME,AMT,MDV,w,DV 0,0,0,1,5 1,0,100,9,0 2,0,101,9,0 3,0,0,2,4"
    (subject,) = load(text, study, inputs={"w": {"hold": "next"}})
    np.testing.assert_equal(subject.measured["DV"], [5, np.nan, np.nan, 4])
    assert subject.inputs["w"].tolist() == [1, 2, 2, 2]


def test_values_that_change_nothing_are_read(load):
    text = "TIME,AMT,PCMT,CALL,CONT,L2,REPL_,DV 0,1,2,1,0,1,1,. 1,0,0,0,0,1,1,3 1,0,0,0,0,2,1,4"
    np.testing.assert_equal(load(text)[0].measured["DV"], [np.nan, 3, 4])


def test_a_table_that_is_not_nonmems_may_use_its_words(load):
    (run,) = load("t,rate,SS,cont,DV 0,2,1,1,5 1,3,1,1,4", UNDOSED)
    assert run.measured["DV"].tolist() == [5, 4]


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("DATE,TIME,AMT,DV 1,0,1,. 2,30,0,1", {}, "line 3.*no time of day.*DATE"),
        ("DATE,TIME,AMT,DV 2/27,0,1,. 3/1,3,0,1", {}, "line 3.*without its year"),
        ("DATE,TIME,AMT,DV 1/1/20,0,1,. 2,3,0,1", {}, "only one has a year"),
        ("DAT2,TIME,AMT,DV 20/13/1,0,1,1", {}, "'DAT2'.*year, month, day"),
        ("DATE,DAT1,TIME,AMT,DV 1,1,0,1,1", {}, "both DATE and DAT1"),
        ("ID,TIME,AMT,DV 1,0,1,. 2,0,1,. 1,1,0,1", {"group": "ID"}, "line 4.*comes again"),
        ("TIME,L1,AMT,DV 0,1,1,. 1,2,0,1", {}, "`group: L1`"),
        ("TIME,AMT,L2,DV 0,0,1,2 0,0,1,3", {}, "line 3.*'L2'"),
        ("TIME,AMT,CONT,DV 0,0,1,2", {}, "'CONT'"),
        ("TIME,AMT,CALL,DV 0,0,7,2", {}, "'CALL'"),
        ("TIME,AMT,XVID1,DV 0,0,1,2", {}, "'XVID1'"),
        ("TIME,AMT,MRG_,DV 0,0,1,2", {}, "'MRG_'"),
        ("TIME,AMT,MDV,DV 0,1,101,. 1,0,0,1", {}, "'MDV'.*changes the states"),
        ("TIME,AMT,RATE,DV 0,1,-3,1", {}, "'RATE'.*-1 or -2"),
        ("TIME,AMT,RATE,SS,II,DV 0,0,2,1,6,1", {}, "'RATE'.*no amount"),
        ("TIME,AMT,CMT,DV 0,1,-2,1", {"doses": ROUTES}, "'CMT'.*dose's row"),
        ("TIME,AMT,CMT,DV 0,0,-3,1", {"doses": ROUTES}, "'CMT'.*no state"),
        ("TIME,AMT,SS,II,DV 0,1,1,6,. 0,2,1,8,. 1,0,0,0,1", {}, "line 3.*SS 2"),
        ("ID,TIME,AMT,CMT,DV 1,0,0,1,1 2,0,0,2,1", {"group": "ID"}, "compartments '1', '2'"),
        ("TIME,AMT,DV 0,1,. 1,0,1", {"doses": {"x": {"rate": 1, "duration": 1}}}, "choose one"),
        ("TIME,AMT,DV 0,1,. 1,0,1", {"doses": {"x": {"duration": -1}}}, "must be positive"),
        ("TIME,AMT,DV 0,1,. 1,0,1", {"doses": {"x": {"lag": "z"}}}, "depends on 'z'"),
        ("TIME,AMT,DV 0,0,1", {"derived": {"d": "dose_time(z)"}}, "listed under `doses`"),
        (
            "TIME,AMT,L,DV 0,1,1,. 1,1,-1,. 2,0,1,1",
            {"doses": {"x": {"lag": "L"}}, "inputs": ["L"]},
            "line 3.*`lag`.*negative",
        ),
        (
            "ID,TIME,AMT,II,ADDL,DV" + "".join(f" {k},0,1,1,4e5,. {k},1e6,0,0,0,1" for k in "abcd"),
            {"group": "ID"},
            "line 6.*study's doses",
        ),
    ],
)
def test_refused_with_doses(load, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(text, **keys)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("EVID", 0, 3),
        ("EVID", 0, 7),
        ("MDV", 0, 2),
        ("AMT", 5, 5),
        ("SS", 0, 1),
        ("ADDL", 0, 1),
        ("RATE", 0, -2),
        ("CMT", 1, -1),
        ("DATE", 1, 2),
        ("CONT", 0, 1),
    ],
)
def test_refused_without_doses(load, name, first, second):
    with pytest.raises(InputError, match=f"line 3: column '{name}'"):
        load(f"TIME,{name},DV 0,{first},2 1,{second},1", UNDOSED)
