import datetime as dt
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kktcov
from kktcov.errors import InputError
from kktcov.readers.load import load_study
from kktcov.study import limits

STUDY = {"states": {"x": "-x"}, "outputs": {"y": {"value": "x", "sigma": 1}}}
TIMES, VALUES = [0, 0.5, 1, 2], [1.5, -2.25, np.nan, 1234.5]
CLEAN = "t,y\n0,1.5\n0.5,-2.25\n1,\n2,1234.5\n"
BODY = CLEAN.removeprefix("t,y\n")
SPACED = "0 1.5\n0.5   -2.25\n 1 NA\n2\t1234.5\n"
QUICK = settings(max_examples=300, derandomize=True, database=None, deadline=None)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def load(content, require_measurements=True, **keys):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_study(STUDY | keys, path, require_measurements=require_measurements)

    return load


def assert_rows(study, times=TIMES, values=VALUES):
    (experiment,) = study.experiments
    np.testing.assert_array_equal(experiment.times, times)
    np.testing.assert_array_equal(experiment.measured["y"], values)


SAME = {
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": "t y\n" + SPACED.replace(".", ","),
    "quoted decimal commas": 't,y\n0,"1,5"\n"0,5","-2,25"\n1,\n2,"1234,5"',
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": "t;y\n0;1,5\n0,5;-2,25\n1;\n2;1.234,5",
    "thousands spaces": "t;y\n0;1,5\n0,5;-2,25\n1;\n2;1\u202f234,5",
    "spaces": "t y\n" + SPACED,
    "spaces with units": "time (s)  y (m)\n" + SPACED,
    "spaces with a units row": "t y\n[s] [m]\n---- ----\n" + SPACED,
    "savetxt": "# decay of y over time\n# t y\n" + SPACED,
    "write.table": '"t" "y"\n"1" 0 1.5\n"2" 0.5 -2.25\n"3" 1 NA\n"4" 2 1234.5\n',
    "write.csv": '"","t","y"\n"1",0,1.5\n"2",0.5,-2.25\n"3",1,NA\n"4",2,1234.5\n',
    "unnamed time": ",y\n" + BODY,
    "markdown": "| t | y |\n|---|---|\n|0|1.5|\n|0.5|-2.25|\n|1| |\n|2|1234.5|",
    "code fence": f"```csv\n{CLEAN}```\n",
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "space after commas": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",\n") + ",,\n,,\n",
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "windows-1252": ("Température – 20 °C\n" + CLEAN).encode("cp1252"),
    "title": 'Run 7, y against t; 3" pipe\n2024-03-01\n\n' + CLEAN,
    "settings": "Channel,y\nRate,100\nUnit,m\n\n" + CLEAN,
    "group names": "Time,Position\n" + CLEAN,
    "comments": "# one\n" + CLEAN.replace("1,\n", '1,\n% "two, 3\n// 1.5,9\n') + "# end",
    "comment below the header": "t,y\n# t,y as logged\n" + BODY,
    "trailing comment": CLEAN.replace("1.5", "1.5 # checked"),
    "units row": "t,y\ns,m\n" + BODY,
    "units row of ones": "t,y\n(s),1\n" + BODY,
    "units like the name": "t,y\nd,y\n" + BODY,
    "units in the header": "Time [s],Y (m)\n" + BODY,
    "wrapped header": '"time\n(s)",y\n' + BODY,
    "blank rows": CLEAN.replace("\n", "\n\n  \n"),
    "capitals": " T , Y \n" + BODY,
    "unsorted": "t,y\n2,1234.5\n0,1.5\n1,NaN\n0.5,-2.25\n",
    "total": CLEAN + "Total,1233.75\nExported by the logger\n",
    "typography": CLEAN.replace("-", "−").replace("1.5", "１．５"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "spreadsheet's missing": CLEAN.replace("1,\n", "1,#N/A\n"),
    "short row": CLEAN.replace("1,\n", "1\n"),
    "time second": "y,t\n1.5,0\n-2.25,0.5\n,1\n1234.5,2",
    "only other column": "y,pressure\n1.5,0\n-2.25,0.5\n,1\n1234.5,2",
    "labels first": "id,time,y\na,0,1.5\nb,0.5,-2.25\nc,1,\nd,2,1234.5",
    "remarks": 't,y,remark\n0,1.5,"two\nlines, ""quoted"""\n0.5,-2.25,5" pipe\n1,,\n2,1234.5,#4',
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_reads_as_the_clean_one(load, form):
    assert_rows(load(SAME[form]))


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("units row", "Line 2 is skipped"),
        ("total", "from line 6 ('Total')"),
        ("short row", "line 4"),
        ("time second", "'t' is taken as the time"),
        ("write.csv", "'t' is the time"),
        ("units in the header", "'Y (m)' is read as 'y'"),
    ],
)
def test_a_judgement_is_noted(load, form, note):
    assert load(CLEAN).notes == ()
    assert note in " ".join(load(SAME[form]).notes)


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("", None, "empty"),
        ("t,y\n", 1, "no rows"),
        (BODY, None, "no header"),
        ("t,yy\n" + BODY, 1, "no column 'y'.*did you mean 'yy'"),
        ("# values of y\nt,yy\n" + BODY, 2, "did you mean 'yy'"),
        ("Values of y\nt\tyy\n0\t1\n", 2, "did you mean 'yy'"),
        ("Signal;y;\nt;z;yy\n0;1;2\n", 2, "did you mean 'yy'"),
        ("t,output,value\n0,y,1\n1,y,2\n", 1, "no column 'y'"),
        ("t,z,,t,y\n0,1,,0.5,2\n", 1, "'y' seems to have its own in column 4"),
        ("t,y\n'0,'1\n'1,'2\n", 3, "is not a time"),
        ("t,y,y\n0,1,2\n", 1, "columns 2 and 3"),
        ("t,y\n0,\n1,NA\n", None, "no measurements"),
        ("y,z\n1,5\n2,3\n", 1, "name the time column"),
        ("# note\n\nt,y\n0,1\n1,1..5\n", 5, "'1..5' is not a number"),
        ("t,y\n0,oops\n1,2\n", 2, "'oops' is not a number"),
        ("t,y\nzero,1\n1,2\n", 2, "'zero' is not a number"),
        ("t,y\n0,1\none,2\n", 3, "'one' is not a number"),
        ("t,y\n0,1\nsensor off,\n2,3\n", 3, "'sensor off' is not a number"),
        ("t,y\n0,1\n1,~0.1\n", 3, "not a number"),
        ("t,y\n0,1\n1,BLQ\n", 3, "not a number.*`limit`"),
        ("t,y\n0,1\n1,10²\n", 3, "not a number"),
        ("t,y\n0,1\n1,1_0\n", 3, "not a number"),
        ("t,y\n0,1\n1,-1.7e308\n", 3, "beyond the limit"),
        ("t,y\n0,1\n1,inf\n", 3, "not a finite"),
        ("t;y\n0;1,5\n1;1e999\n", 3, "not a finite"),
        ("t,y\n0,1\n#DIV/0!,2\n2,3\n", 3, "not a number"),
        ("t,y\n0,1\n,2\n", 3, "time is missing"),
        ("t,y\n0,1\n1,2,5\n", 3, "3 cells.*decimal commas"),
        ("t,y,\n0,1,\n1,2,5\n", 3, "3 cells"),
        ("t z y\n0 1 2\n1 2\n", 3, "2 cells.*NA"),
        ("t,y\n0,1\n1,2\nt,y\n0,3\n", 4, "header appears again"),
        ('t,y,note\n0,1,"open\n1,2,\n2,3,x"\n', 2, "not closed"),
        ('t,y\n0,"1,234"\n1,"2,500"\n', 2, "could be 1234 or 1.234"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), None, "not text"),
        (b"PK\x03\x04 cut short", None, "xlsx"),
        (b"\xd0\xcf\x11\xe0 old", None, "xls or a protected"),
    ],
)
def test_refusal_names_the_line_and_the_cause(load, content, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(content)
    assert (caught.value.file.name, caught.value.line) == ("data.csv", line)


@pytest.mark.parametrize(
    ("content", "keys", "value", "noted"),
    [
        ("t\ty\n0\t1,234\n", {"decimal": "comma"}, 1.234, False),
        ("t\ty\n0\t1,234\n", {"decimal": "point"}, 1234, False),
        ("t;y\n0;1.234\n", {"decimal": "comma"}, 1234, False),
        ("t\ty\n0,0\t1,234\n", {}, 1.234, False),
        ("t\ty\n0.0\t1,234\n", {}, 1234, True),
        ("t;y\n0,0;1.234\n", {}, 1234, True),
        ("t;y\n0;1,234\n", {}, 1.234, True),
        ("t;y\n0;1.234\n", {}, 1.234, True),
        ("t,y\n0,1.234\n", {}, 1.234, False),
        ("t;y\nMarch 1, 2024;1.234\n", {}, 1.234, True),
    ],
)
def test_three_digits_after_a_mark(load, content, keys, value, noted):
    study = load(content, **keys)
    assert_rows(study, [0], [value])
    assert bool(study.notes) == noted


def test_rows_that_share_a_time_keep_their_order(load):
    assert_rows(load("t,y\n1,9\n0,5\n1,3\n1,7\n"), [0, 1, 1, 1], [5, 9, 3, 7])


def output_in(column):
    return {"y": {"value": "x", "sigma": 1, "column": column}}


@pytest.mark.parametrize(
    ("column", "encoding"),
    [("Größe", "cp1252"), ("μ", "utf-8"), ("温度", "utf-16-le"), ("Sensor #1", "ascii")],
)
def test_unicode_and_western_letters_need_no_encoding(load, column, encoding):
    assert_rows(load(f"t,{column}\n{BODY}".encode(encoding), outputs=output_in(column)))


@pytest.mark.parametrize(("column", "encoding"), [("скорость", "cp1251"), ("温度、", "cp932")])
def test_another_code_page_is_stated_and_the_refusal_says_so(load, column, encoding):
    raw = f"t,{column}\n{BODY}".encode(encoding)
    with pytest.raises(InputError, match="`encoding`"):
        load(raw, outputs=output_in(column))
    assert_rows(load(raw, outputs=output_in(column), encoding=encoding))
    assert_rows(load(f"{column}\n{CLEAN}".encode(encoding)))


def test_the_encoding_holds_for_listed_files_and_look_up_tables(tmp_path):
    (tmp_path / "a.csv").write_bytes(f"t,скорость\n{BODY}".encode("cp1251"))
    (tmp_path / "k.csv").write_bytes("время,доза\n0,1\n2,5\n".encode("cp1251"))
    table = {"file": tmp_path / "k.csv", "x": "время", "y": "доза"}
    keys = {"data": [tmp_path / "a.csv"], "tables": {"dose": table}, "encoding": "cp1251"}
    study = load_study(STUDY | keys | {"outputs": output_in("скорость")})
    assert_rows(study)
    assert [float(y) for y in study.model.tables["dose"].y] == [1, 5]


def test_simulated_and_planned_data_are_read_back_in_the_studys_encoding(tmp_path):
    study = {"outputs": {"y": {"value": "k*t", "sigma": 1, "column": "скорость"}}}
    study |= {"parameters": {"k": 1}, "encoding": "cp1251"}
    kktcov.simulate(study, times=[1, 2]).save(tmp_path, report=False)
    kktcov.design(study, tmp_path / "data.csv").save(tmp_path, report=False)
    for name in ("data.csv", "plan.csv"):
        assert (tmp_path / name).read_bytes().startswith("t,скорость".encode("cp1251"))
        assert load_study(study, tmp_path / name).experiments[0].times.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [
        ("cp9999", "encoding: unknown encoding 'cp9999'"),
        ("base64", "encoding: unknown encoding 'base64'"),
        ("utf-8", "not text in the study's `encoding`, 'utf-8'"),
    ],
)
def test_a_wrong_encoding_is_refused_by_name(load, encoding, cause):
    with pytest.raises(InputError, match=cause):
        load(f"Größe\n{CLEAN}".encode("cp1252"), encoding=encoding)


def test_spaces_may_stand_for_underscores(load):
    study = load("t,y,Pump Rate (l/s)\n0,1,2\n", inputs=["pump_rate"])
    assert study.experiments[0].inputs == {"pump_rate": [2]}


def test_names_that_differ_in_case_stay_apart(load):
    study = load("t,Y,T,y\n0,1,2,3\n", inputs=["T", "Y"])
    assert_rows(study, [0], [3])
    assert study.experiments[0].inputs == {"Y": [1], "T": [2]}
    with pytest.raises(InputError, match="no column 'T'"):
        load(CLEAN, inputs=["T"])


@pytest.mark.parametrize(
    "content", ["t\n0\n0.5\n", "Times to predict y at\n\nt\ns\n0\n0,5\n", "t,y\n0,\n0.5,\n"]
)
def test_a_prediction_needs_only_times(load, content):
    assert_rows(load(content, require_measurements=False), [0, 0.5], [np.nan, np.nan])


def test_a_comment_is_not_mistaken_for_a_predictions_header(load):
    study = load("# a new u for y\nt, u\n0, 5\n1, 6\n", require_measurements=False, inputs=["u"])
    assert study.experiments[0].inputs["u"].tolist() == [5, 6]


def test_oversized_files_are_refused(load):
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        load("t,y\n" + "0,1\n" * 2 * limits.ROWS)
    with pytest.raises(InputError, match="line 2: the line is over the limit"):
        load("t,y\n" + "0," * limits.LINE_LENGTH)


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_with_notes_title_units_and_numbers_as_text(tmp_path):
    rows = [["Run 7"], [], ["T", "Y"], ["s", "m"], [0, 1.5], [0.5, "-2,25"], [], [1], [2, 1234.5]]
    offset = [[None, *row] for row in rows]
    path = save_workbook(tmp_path / "a.xlsx", notes=[["About"], ["y"]], data=offset)
    assert_rows(load_study(STUDY, path))


def test_workbook_sheets_as_experiments(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", one=[["t", "y"], [0, 1]], two=[["t", "y"], [0, 2]])
    study = load_study(STUDY | {"data": [{"file": path, "sheet": s} for s in ("two", "one")]})
    assert [(e.name, e.measured["y"][0]) for e in study.experiments] == [("two", 2), ("one", 1)]
    assert "'one' is read" in load_study(STUDY, path).notes[0]
    with pytest.raises(InputError, match="did you mean 'two'"):
        load_study(STUDY | {"sheet": "twoo"}, path)


@pytest.mark.parametrize(
    "times",
    [
        [dt.datetime(2024, 2, 29, 23), dt.datetime(2024, 3, 1, 0, 30)],
        [dt.time(10), dt.time(11, 30)],
        [dt.timedelta(hours=23), dt.timedelta(hours=24.5)],
    ],
)
def test_typed_times_in_a_workbook_or_a_frame(tmp_path, times):
    path = save_workbook(tmp_path / "a.xlsx", data=[["t", "y"], *zip(times, [1, 2], strict=True)])
    assert_rows(load_study(STUDY, path), [0, 5400], [1, 2])
    assert_rows(load_study(STUDY, pd.DataFrame({"t": times, "y": [1, 2]})), [0, 5400], [1, 2])


def test_a_formula_without_a_value_is_not_a_missing_measurement(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", data=[["t", "y"], [0, 1], [1, "=B2*2"]])
    with pytest.raises(InputError, match=r"line 3: .*formula"):
        load_study(STUDY, path)


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 10**6)
    path = save_workbook(tmp_path / "a.xlsx", data=[["t", "y"], [0, 1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 10**6)
    with pytest.raises(InputError, match="unpacked"):
        load_study(STUDY, path)


FRAME = pd.DataFrame({"t": TIMES, "y": VALUES})


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.iloc[::-1],
        FRAME.set_index("t"),
        FRAME.set_index("t", drop=False),
        FRAME.set_index("t").rename_axis(None),
        FRAME.convert_dtypes(),
        FRAME.astype(str),
        FRAME.rename(columns=str.upper),
        FRAME.rename(columns={"t": 0}),
        FRAME.set_axis(list("abcd")),
    ],
)
def test_frames(frame):
    before = frame.copy()
    assert_rows(load_study(STUDY, frame))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(y=[1, 2, "x", 4]), "the DataFrame, row 2: column 'y': 'x' is not a number"),
        (FRAME.rename(columns={"y": "yy"}), "did you mean 'yy'"),
        (FRAME.iloc[:0], "no rows"),
        (pd.DataFrame(), "no header"),
        (FRAME.to_numpy(), "a path or a DataFrame"),
    ],
)
def test_bad_frames(frame, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_study(STUDY, frame)


def test_reading_a_csv_file_does_not_import_pandas(tmp_path):
    (tmp_path / "data.csv").write_text(CLEAN)
    code = (
        f"import sys, kktcov.readers.load as load; load.load_study({STUDY}, 'data.csv');"
        "sys.exit('pandas' in sys.modules or 'openpyxl' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=False).returncode == 0


PIECES = [
    *'ty,;\t \n\n\n"#|.-:/0123e',
    "t,y\n",
    "NA",
    "2024-01-31",
    "10:00",
    "1,234",
    "(s)",
    "sep=",
]
SCRAPS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)


@QUICK
@given(st.binary(max_size=40) | SCRAPS | SCRAPS.map("t,y\n0,1\n".__add__), st.booleans())
def test_any_file_is_refused_or_gives_sorted_finite_rows(load, content, required):
    try:
        (experiment,) = load(content, require_measurements=required).experiments
    except InputError:
        return
    assert np.isfinite(experiment.times).all()
    assert (np.diff(experiment.times) >= 0).all()
    assert not np.isinf(experiment.measured["y"]).any()


NUMBERS = st.floats(-1e9, 1e9)


@QUICK
@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    title=st.sampled_from(["", "A title, with y; and t\n\n", "# y\n"]),
    units=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_table_survives_being_saved(load, rows, marks, title, units, line_end, encoding):
    delimiter, decimal = marks
    cells = [("t", "y"), *[("s", "µm")] * units, *((f"{t:.16e}", repr(y)) for t, y in rows)]
    table = "\n".join(map(delimiter.join, cells)).replace(".", decimal)
    study = load((title + table).replace("\n", line_end).encode(encoding))
    assert_rows(study, *zip(*sorted(rows, key=lambda row: row[0]), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        "Elapsed time   Room temp   y\n0   20   1.5\n2   21   2.5\n",
        "'t','y'\n0,1.5\n2,2.5\n",
        "t,y\n0,1.5\n2,2.5\nMin,1.5\nMax,2.5\n",
        "t,z,t,y\n0,7,0,1.5\n2,7,2,2.5\n",
    ],
)
def test_other_layouts(load, content):
    assert_rows(load(content), [0, 2], [1.5, 2.5])


def test_a_second_time_column_that_is_not_read_is_noted(load):
    assert "none from 't2'" in load("t1,t2,y\n0,0.5,1\n2,2.5,2\n").notes[0]


@pytest.mark.parametrize("counter", ["No", "index", "Nr."])
def test_a_row_counter_is_not_the_time(load, counter):
    assert_rows(load(f"{counter},time,y\n1,0,1.5\n2,0.5,-2.25\n3,1,\n4,2,1234.5\n"))


def test_an_input_that_ends_early_is_noted(load):
    study = load("t,y,u\n0,1,5\n1,1,6\n2,1,\n3,1,\n", inputs=["u"], states={"x": "u - x"})
    assert "no value after time 1;" in study.notes[0]
