import pytest

from kktcov.errors import InputError
from kktcov.readers.load import load_study

STUDY = {"states": {"x": "-x"}, "outputs": {"y": {"value": "x", "sigma": 1}}}
HOUR, DAY = 3600, 86_400


@pytest.fixture
def load(tmp_path):
    def load(stamps, header="when;y", **keys):
        path = tmp_path / "data.csv"
        delimiter = ";" if ";" in header else " "
        rows = [f"{stamp}{delimiter}{k}" for k, stamp in enumerate(stamps)]
        path.write_text("\n".join([header, *rows]))
        return load_study(STUDY | keys, path)

    return load


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-02-28", "2024-03-01", 2 * DAY),
        ("2024-02", "2024-03", 29 * DAY),
        ("2024/2/28", "2024/3/1 6:00", 2 * DAY + 6 * HOUR),
        ("28/02/2024", "01/03/2024", 2 * DAY),
        ("2/28/24", "3/1/24", 2 * DAY),
        ("01.02.2024", "02.02.2024 00:00:01,5", DAY + 1.5),
        ("28 Feb 2024", "1-Mar-24", 2 * DAY),
        ("Feb 28, 2024", "March 1, 2024 1:00 PM", 2 * DAY + 13 * HOUR),
        ("01/02/2024 10:00", "01/02/2024 11:00", HOUR),
        ("2024-03-01T00:00:00", "2024-03-01 00:00:00.000125", 125e-6),
        ("2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00", HOUR),
        ("2024-03-31T00:00Z", "31.03.2024 03:00 +0200", HOUR),
        ("9:59:59", "10:00:00.25", 1.25),
        ("12:30 AM", "12:30 PM", 12 * HOUR),
        ("23:30", "00:15", 0.75 * HOUR),
        ("0:30", "48:30", 2 * DAY),
        ("20240228T230000Z", "20240229T0100+0100", HOUR),
        ("0 days 00:00:00", "1 days 01:00:00.500000", DAY + HOUR + 0.5),
        ("-1 days +23:00:00", "2 days", 2 * DAY + HOUR),
        ("23:00:00", "1 day, 1:00:00", 2 * HOUR),
        ("59:58.5", "61:00.0", 61.5),
    ],
)
def test_dates_and_clock_times_count_seconds_from_the_first_row(load, first, second, seconds):
    study = load([first, second])
    assert study.experiments[0].times == pytest.approx([0, seconds], rel=1e-14)
    assert f"counts seconds from the first row, {first}" in study.notes[-1]
    assert study.time_label == "time (seconds)"


def test_unsorted_dates_count_from_the_earliest(load):
    (experiment,) = load(["2024-01-03", "2024-01-01"], time={"unit": "days"}).experiments
    assert (experiment.times.tolist(), experiment.measured["y"].tolist()) == ([0, 2], [1, 0])


@pytest.mark.parametrize(
    ("stamps", "time", "start", "expected"),
    [
        (["2024-01-02 06:00"], {"unit": "h", "origin": "2024-01-01"}, "2024-01-02", (24, 30)),
        (["2024-01-02T06:00+02:00"], {"unit": "h", "origin": "2024-01-02"}, 0, (0, 6)),
        (["08:45"], {"unit": "min", "origin": "8:00"}, "08:30", (30, 45)),
        (["03/02/2024"], {"unit": "d", "origin": "2024-02-01", "order": "day_first"}, 0, (0, 2)),
        (["03/02/2024"], {"unit": "d", "origin": "2024-02-01", "order": "month_first"}, 0, (0, 30)),
        (["1700000060"], {"origin": 1.7e9}, 0, (0, 60)),
        (["90"], {"unit": "min"}, 0, (0, 90)),
    ],
)
def test_unit_origin_and_start(load, stamps, time, start, expected):
    (experiment,) = load(stamps, time=time, start=start).experiments
    assert (experiment.start, *experiment.times) == expected


@pytest.mark.parametrize(
    ("header", "between", "keys"),
    [
        ("date;clock;y", ";", {}),
        ("date;clock;y", ";", {"time": {"column": ["date", "clock"]}}),
        ("date;clock;y", ";", {"time": "date"}),
        ("date clock y", " ", {}),
        ("when y", " ", {}),
    ],
)
def test_a_date_and_its_clock_time_in_two_cells(load, header, between, keys):
    study = load([f"2024-01-01{between}23:00", f"2024-01-02{between}01:00"], header, **keys)
    assert study.experiments[0].times.tolist() == [0, 2 * HOUR]


@pytest.mark.parametrize(
    ("stamps", "keys", "cause"),
    [
        (["01/02/2024", "01/03/2024"], {}, "line 2: .*day or the month"),
        (["13/02/2024", "02/13/2024"], {}, "line 3: .*not a valid date"),
        (["2023-02-28", "2023-02-29"], {}, "line 3: .*not a valid date"),
        (["2024-01-01", "12.5"], {}, "line 3: .*not a date"),
        (["2024-01-01", "10:00"], {}, "line 3: .*without a date"),
        (["2024-01-01T00:00Z", "2024-01-01T01:00"], {}, "line 3: .*time zone"),
        (["23:50", "00:10", "23:55", "23:40"], {}, "may pass midnight"),
        (["0 h", "1 h"], {}, "line 2: .*'0 h' is not a time: write a plain number"),
        (["24-03-01", "24-03-02"], {}, "the year or the day"),
        (["23.12.30", "23.12.31", "24.01.01"], {}, "the year or the day"),
        (["0:30", "59:00", "1:00:30"], {}, "line 4: .*'1:00:30' follows '59:00'"),
        (["11:30", "12:30", "1:30"], {}, "line 4: .*24-hour clock"),
        (["45352.5", "45353"], {}, "serial number"),
        (["20240131", "20240201"], {}, "without its separators"),
        (["1", "2"], {"time": {"origin": "2024-01-01"}}, "plain numbers"),
        (["1", "2"], {"start": "2024-01-01"}, "plain numbers"),
        (["2024-01-01"], {"start": "2024-01-02"}, "after the first sample"),
        (["2024-01-01"], {"time": {"origin": "10:00"}}, "but the data have a date"),
        (["2024-01-01"], {"time": {"unit": "huors"}}, "did you mean 'hours'"),
        (["2024-01-01"], {"time": "dat"}, "did you mean 'date'"),
    ],
)
def test_doubtful_times_are_refused(load, stamps, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(stamps, "date;y", **keys)


def test_timestamps_that_may_be_serial_dates_are_noted(load):
    study = load(["45352.5", "45353"], "timestamp;y")
    assert study.experiments[0].times.tolist() == [45352.5, 45353]
    assert "serial number" in study.notes[0]


def test_row_numbers_that_pandas_has_saved_twice_are_not_the_time(load):
    study = load(["0;0.5", "1;2.5"], "Unnamed: 0;t;y")
    assert study.experiments[0].times.tolist() == [0.5, 2.5]


@pytest.mark.parametrize(
    ("day", "clocks", "noted"),
    [
        ("2024-03-31", ["01:30", "01:45", "03:00", "03:15"], True),
        ("2024-10-27", ["02:30", "02:45", "02:00", "02:15"], True),
        ("2024-03-30", ["01:30", "01:45", "03:00", "03:15"], False),
    ],
)
def test_a_change_to_or_from_daylight_saving_is_noted(load, day, clocks, noted):
    notes = load([f"{day} {clock}" for clock in clocks]).notes
    assert any("daylight saving" in note for note in notes) == noted
