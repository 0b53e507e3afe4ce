"""Tables as R, pandas and spreadsheets save them, which are read rightly or refused."""

import numpy as np
import pandas as pd
import pytest

from kktcov.errors import InputError
from kktcov.readers.load import load_study

PLAIN = {"states": {"x": "-x"}, "outputs": {"y": {"value": "x", "sigma": 1}}}
GROUPED = PLAIN | {"group": "ID"}
DOSED = GROUPED | {"doses": {"x": {}}}
IN_DAYS = DOSED | {"time": "Time"}
PAIR = PLAIN | {"outputs": dict.fromkeys("yz", PLAIN["outputs"]["y"])}
KNOWN = PLAIN | {"initial": {"x": 10}}
COUNTED = PLAIN | {"start": 0, "outputs": {"y": PLAIN["outputs"]["y"] | {"increment": "previous"}}}


@pytest.fixture
def load(tmp_path):
    def load(study, rows):
        (tmp_path / "data.csv").write_text(rows.replace("/", "\n"))
        return load_study(study, tmp_path / "data.csv").experiments[0]

    return load


@pytest.mark.parametrize(
    ("study", "rows", "cause"),
    [
        (PLAIN, '"t" "y" "arm"/"9" 0 8 "B"/"10" 1 7 "B"', "one cell more than the header"),
        (PLAIN, "t,y,arm/1,0,8,B/2,3,7,B", "one cell more than the header"),
        (DOSED, "ID,TIME,AMT,y/1,0,,0/1,0,5,/1,2,,3/1,0,,0/1,0,5,/1,2,,4", "time goes back"),
        (DOSED, "ID,TIME,AMT,y/1,0.1,5,/1,2,,3/1,0.2,5,/1,2,,4", "time goes back"),
        (GROUPED, "ID,Day,time_h,y/A,1,0,9/A,1,2,8/A,2,24,3", "either 'Day' or 'time_h'"),
        (GROUPED, "ID,Age,Time.min.,y/A,30,0,9/A,30,2,8/B,41,0,3", "either 'Age' or 'Time.min.'"),
        (DOSED, "ID,DAY,HOUR,AMT,y/1,1,0,5,/1,1,2,,3/1,2,26,,1", "either 'DAY' or 'HOUR'"),
        (PLAIN, "Year,Month,y/2020,11,5/2020,12,6/2021,1,7", "either 'Year' or 'Month'"),
        (PLAIN, "Date,Time,y/2024-03-01,8:00,9/2024-03-01,9:00,8/2024-03-02,,7", "clock time"),
        (PLAIN, "Time,Date,y/08:00,2024-03-01,9/08:10,2024-03-02,8", "or with 'Date'"),
        (PLAIN, "time,y/59:40.0,9/59:50.0,8/00:00.0,7", "clock goes back"),
        (PLAIN, "time,y/9:00,9/11:30,8/2:00,7/4:00,6", "clock goes back"),
        (DOSED, "ID,TIME,AMT,y/1,8:00,5,/1,9:00,,3/2,8:00,5,/2,7:45,,1", "clock goes back"),
        (DOSED, "ID,DATE,TIME,AMT,y/1,45352,0.333,5,/1,45352,0.5,,3", "shares of a day"),
        (DOSED, "ID,TIME,AMT,y,BLQ/1,0,5,,/1,1,,3,0.000/1,9,,1,1.000", "flag for censoring"),
        (DOSED, "ID,TIME,AMT,y,BLQ/1,0,5,,/1,1,,3,/1,9,,1,BLQ", "flag for censoring"),
        (PLAIN, 't y dose/"11" 0 9 "5 mg"/"12" 3 8 "5 mg"', "one cell more than the header"),
        (PLAIN, "TIME,y,DVID,MDV/0,9,1,0/0,90,2,0", "would both count"),
        (DOSED, "ID,TIME,AMT,y,YTYPE/1,0,5,.,./1,1,.,9,1/1,1,.,90,2", "rows: YTYPE == 2"),
        (DOSED, "ID,TIME,AMT,y,ADM/1,0,5,.,1/1,1,.,9,./1,2,5,.,2", "another route"),
        (PLAIN, "week,year,y/51,2022,5/52,2022,6/1,2023,7/2,2023,8", "either 'week' or 'year'"),
        (DOSED | {"group": "ARM"}, "ARM,ID,TIME,AMT,y/1,1,0,5,/1,2,0,5,/1,1,2,,3", "group: ID"),
        (GROUPED, "ID,t,y/A,0,9/NA,1,8/B,0,7/NA,1,6", "a label or a gap"),
        (PLAIN | {"rows": "t < 30"}, "Time,T,y/0,20,9/10,35,8", "no column 't'"),
        (PLAIN, "Date,Time,Half,y/2024-03-01,1:00,AM,9/2024-03-01,2:00,PM,8", "AM and PM"),
        (DOSED, "ID,DATE,TIME,AMT,y/1,1,20:00,5,/1,1,0:00,,3/1,2,8:00,,2", "within its date"),
        (PLAIN, "Day,Hr,y/1,8,9/1,16,8/2,8,7", "either 'Day' or 'Hr'"),
        (PLAIN, "t,rep,y/0,1,9/0,2,8/0,Mean,8.5/0,SD,0.7/1,1,7", "statistics of the others"),
        (GROUPED, "ID,t,y/5 mg,0,9/5 mg,1,8/5 mg Average,0.5,8.5/9 mg,0,7", "5 mg Average"),
        (COUNTED, "t,y/2,5/4,4/#8,99/12,3", "begins a span"),
        (PAIR, "time_y,y,time_z,z/0,9,1,5/2,8,3,4", "'z' seems to have its own"),
        (PAIR, "Time...1,y,Time...3,z/0,9,1,5/2,8,3,4", "'z' seems to have its own"),
        (PAIR | {"time": "Time.1"}, "Time,y,Time.1,z/0,9,1,5/2,8,3,4", "'y' seems to have its own"),
        (PAIR, "time (s),y,time (s).1,z/0,9,1,5/2,8,3,4", "'z' seems to have its own"),
        (DOSED | {"inputs": ["u"]}, "ID,TIME,AMT,y,u/1,0,5,.,./1,1,.,3,1", "a dot is 0 to NONMEM"),
        (PAIR, "y time,z time,y,z/0,1,9,5/2,3,8,4", "'z' seems to have its own"),
        (KNOWN, "t,y/00:05:00,9/00:30:00,8", "start: first"),
        (PLAIN | {"start": 0}, "t,y/00:05:00,9/00:30:00,8", "start: first"),
        (KNOWN, "t,y/2:00:00,9/36:00:00,8", "start: first"),
        (PLAIN | {"states": {"x": "t"}}, "t,y/30:00,9/36:00,8", "start: first"),
        (PLAIN, "Time (mm:ss),y/00:00:00,9/05:30:00,8", "half past five"),
    ],
)
def test_an_ambiguous_table_is_refused(load, study, rows, cause):
    with pytest.raises(InputError, match=cause):
        load(study, rows)


@pytest.mark.parametrize(
    ("study", "rows", "times"),
    [
        (PLAIN, "Date,Time,y/2024-03-01,8:00,9/2024-03-01,9:00,8/Mean,,8.5", [0, 3600]),
        (PLAIN, "time,y/9:00,8/8:00,9", [0, 3600]),
        (KNOWN, "time,y/8:00,9/20:00,8", [0, 43_200]),
        (KNOWN | {"start": "first"}, "t,y/00:05:00,9/00:30:00,8", [0, 1500]),
        (PLAIN, "Time (mm:ss),y/0:00,9/5:30,8/75:00,7", [0, 330, 4500]),
        (PLAIN, "Time,y/min:sec,mV/0:00,9/59:30,8/1:00:30,7", [0, 3570, 3630]),
        (PLAIN, "Time (hh:mm:ss),y/0:00:00,9/5:30:00,8", [0, 19_800]),
        (DOSED, "ID,TIME (mm:ss),AMT,y/1,0:00,5,/1,30:00,,3", [0, 0.5]),
        (PAIR, "Time,y,Time.1,z/0,9,0,5/2,8,,", [0, 2]),
        (PLAIN, ",y,time/0,9,0/1,8,2/3,7,6", [0, 2, 6]),
        (PLAIN, "C,TIME,y,MDV/.,0,9,0/C,1,999,0/.,2,6,0", [0, 2]),
        (GROUPED | {"rows": 'ID == "NA" or ID != ""'}, "ID,t,y/NA,0,9/NA,1,8/EU,0,7", [0, 1]),
        (PLAIN | {"rows": 'rep != "Mean"'}, "t,rep,y/0,1,9/0,Mean,9/1,1,7", [0, 1]),
        (IN_DAYS, "ID,Date,Time (d),AMT,y/1,2024-03-01,0,5,/1,2024-03-08,7,,3", [0, 7]),
        (PLAIN, "t,y/0,9,ok/0.5,8,ok", [0, 0.5]),
        (GROUPED, "ID,time_h,time_min,y/A,0,0,9/A,2,120,8", [0, 2]),
        (DOSED, "ID,TIME,AMT,y/1,0,5,/1,4,5,/1,1,,3/1,6,,4", [0, 1, 4, 6]),
        (DOSED, "ID,TIME,AMT,y,EVID,BLQ/1,0.000,5.000,,1.000,/1,2.000,,3,0.000,0.000", [0, 2]),
    ],
)
def test_the_times_are_read(load, study, rows, times):
    np.testing.assert_array_equal(load(study, rows).times, times)


@pytest.mark.parametrize("condition", ['outlier != "TRUE"', 'outlier == "False"', "outlier == 0"])
def test_a_typed_truth_is_compared_with_its_word(condition):
    table = pd.DataFrame({"t": [0, 1, 2], "y": [9, 55, 7], "outlier": [False, True, False]})
    (experiment,) = load_study(PLAIN | {"rows": condition}, table).experiments
    np.testing.assert_array_equal(experiment.measured["y"], [9, 7])


def test_tables_whose_times_have_different_units_are_refused():
    tables = [pd.DataFrame({f"time ({unit})": [0, 1], "y": [9, 8]}) for unit in ("h", "min")]
    data = [{"name": name, "file": table} for name, table in zip("ab", tables, strict=True)]
    with pytest.raises(InputError, match="convert them to one unit"):
        load_study(PLAIN | {"data": data})


def test_durations_count_from_zero_if_the_study_says_so():
    table = pd.DataFrame({"t": pd.to_timedelta([5, 30], unit="min"), "y": [9, 8]})
    with pytest.raises(InputError, match="origin: '0:00:00'"):
        load_study(KNOWN | {"start": 0}, table)
    (experiment,) = load_study(
        KNOWN | {"start": 0, "time": {"origin": "0:00:00"}}, table
    ).experiments
    assert (experiment.start, *experiment.times) == (0, 300, 1800)


def test_an_id_that_a_workbook_has_as_text_and_as_a_number_is_one(tmp_path):
    rows = pd.DataFrame(
        {"ID": ["001", 1, 2], "TIME": [0, 5, 0], "AMT": [9, 0, 4], "y": [None, 6, None]}
    )
    rows.to_excel(tmp_path / "data.xlsx", index=False)
    first, _ = load_study(DOSED, tmp_path / "data.xlsx", require_measurements=False).experiments
    assert (first.name, list(first.times), len(first.doses)) == ("1", [0, 5], 1)
