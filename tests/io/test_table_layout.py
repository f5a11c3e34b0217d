import datetime
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from statespace.core.errors import InputError
from statespace.io import TableFormat, read_table

FORMS = {
    "clean": "t,y\n1,2.5\n2,-3\n3,4.25\n",
    "declared separator": "sep=;\nt;y\n1;2,5\n2;-3\n3;4,25",
    "pipes": "| t | y |\n|---|---|\n| 1 | 2.5 |\n| 2 | -3 |\n| 3 | 4.25 |\n",
    "spaces": "  t     y\n  1   2.5\n  2    -3\n  3  4.25\n",
    "spaces and decimal commas": "t y\n1 2,5\n2 -3\n3 4,25\n",
    "spaces and tabs": "t \t y\n1 \t 2.5\n2 \t -3\n3 \t 4.25\n",
    "commented header": "# made by a script, today\n# t y\n1 2.5\n2 -3\n3 4.25\n",
    "comments": '# a "note\nt,y\n1,2.5\n# paused, then resumed\n2,-3\n3,4.25\n',
    "titles": "Survey, north field, 2021\nSerial,1234\n\nt,y\n1,2.5\n2,-3\n3,4.25\n",
    "padded title": "Survey;;\n;;\nt;y;\n1;2,5;\n2;-3;\n3;4,25;\n;;\n",
    "row count": "3\nt,y\n1,2.5\n2,-3\n3,4.25\n",
    "long preamble": "Site: A\nStart: 2021-01-01 10:00:00\nt,y\n1,2.5\n2,-3\n3,4.25\n",
    "indented": "t y\n\t1 2.5\n\t2 -3\n\t3 4.25\n",
    "units": "t,y\ns,km/h\n1,2.5\n2,-3\n3,4.25\n",
    "repeated header": "t,y\n1,2.5\nt,y\n2,-3\n\n,\n3,4.25\n",
    "footer": "t,y\n1,2.5\n2,-3\n3,4.25\nTotal,3.75\n\nExported by the logger\n",
    "quotes": '"t", "y"\n"1", "2,5"\n"2", "−3"\n"3", "4,25"\n',
    "trailing separators": "t,y\n1,2.5,\n2,-3,\n3,4.25,\n",
    "row names": '"t" "y"\n"1" 1 2.5\n"2" 2 -3\n"3" 3 4.25\n',
    "zero bytes": "t,y\n1,2.5\n\0\0002,-3\n3,4.25\n\0\0\0",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_numbers(write, text):
    table = read_table(write(text))
    assert table.numbers("t").tolist() == [1, 2, 3]
    assert table.numbers("y").tolist() == [2.5, -3, 4.25]


@given(
    rows=st.lists(st.tuples(st.integers(-9999, 9999), st.floats(-1e6, 1e6)), min_size=2, max_size=12),
    separator=st.sampled_from([",", ";", "\t", "|", " ", "   ", ", "]),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    title=st.sampled_from([[], ["Field notes"], ["Run 7, of 9; final", ""], ["# comment"]]),
)
def test_values_survive_any_dialect(tmp_path_factory, rows, separator, comma, encoding, end, title):
    mark = "," if comma and "," not in separator else "."
    cells = [("n", "größe"), *((str(n), f"{x:.5f}".replace(".", mark)) for n, x in rows)]
    path = tmp_path_factory.mktemp("dialect") / "data.txt"
    path.write_bytes(end.join([*title, *map(separator.join, cells)]).encode(encoding))
    table = read_table(path)
    assert table.columns == ["n", "größe"]
    assert table.numbers("n").tolist() == [n for n, _ in rows]
    assert table.numbers("größe").tolist() == [float(f"{x:.5f}") for _, x in rows]


@given(st.binary(max_size=60) | st.text('ab1290,;.:-/"# \t\n', max_size=60).map(str.encode))
@example(b"#\n#\n#")
@example(b"sep=;")
def test_any_content_is_read_or_refused_in_a_sentence(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("any") / "data.csv"
    path.write_bytes(content)
    try:
        table = read_table(path)
        assert len(table.to_frame()) == len(table) > 0
    except InputError:
        pass


def test_rows_left_out_are_counted_and_lines_are_the_files(write):
    table = read_table(write('Title\nt,y,who\n1,2,"a\nb"\n\n# note\nt,y,who\n2,3,c\n3,4,d\nTotal,9,\n'))
    assert table.lines.tolist() == [3, 8, 9]
    notes = " ".join(table.notes)
    for part in ("1 line above", "1 comment line", "1 repeated header", "1 empty row", "from 'Total 9'"):
        assert part in notes


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\n1\n\n3\n\n\n", [1, np.nan, 3]),
        ("y\n\n1\n\n2\n\n3\n", [1, 2, 3]),
        ("Flow rate\n1,5\n2,25\n", [1.5, 2.25]),
        ("y\n1 234,5\n2 000,25\n", [1234.5, 2000.25]),
        ("4\n5\n6\n", [4, 5, 6]),
        ("y\nNA\n5\n6\n", [np.nan, 5, 6]),
    ],
)
def test_one_column(write, text, expected):
    table = read_table(write(text))
    (name,) = table.columns
    assert_array_equal(table.numbers(name), expected)


@pytest.mark.parametrize("text", ["1,100\n2,200\n", "1 100\n2 200\n", "My data\n1;100\n2;200\n"])
def test_no_header(write, text):
    table = read_table(write(text))
    assert table.to_frame().to_dict("list") == {"column1": [1, 2], "column2": [100, 200]}
    assert "No header" in " ".join(table.notes)


def test_spaced_text_keeps_dates_and_units_whole(write):
    table = read_table(write("time Speed (km/h)\n2021-03-04 10:00:00 5\n2021-03-04 10:00:01 6\n"))
    assert table.columns == ["time", "Speed (km/h)"]
    assert table.times("time")[1] == np.datetime64("2021-03-04T10:00:01")


def test_text_only_tables_and_cells_that_start_with_a_hash(write):
    assert read_table(write("town,land\nBern,CH\nLyon,FR\n")).text("land").tolist() == ["CH", "FR"]
    assert read_table(write("id,y\n#1,5\n#2,6\n")).text("id").tolist() == ["#1", "#2"]
    assert read_table(write("#,y\n1,5\n2,6\n")).columns == ["#", "y"]


def test_names_match_loosely(write):
    table = read_table(write("Time Stamp,Speed (km/h),v [m/s],v [mph],x,x\n1,2,3,4,5,6\n"))
    assert table.column("time_stamp") == "Time Stamp"
    assert table.find("pace", "SPEED") == "Speed (km/h)"
    assert table.find("pace") is None
    assert table.numbers("x_6").tolist() == [6]
    with pytest.raises(InputError, match="several columns like 'v'"):
        table.column("v")
    with pytest.raises(InputError, match="no column 'y'; its columns are 'Time Stamp', 'Speed"):
        table.numbers("y")


def test_a_code_page_is_noted_and_can_be_named(write):
    path = write("город,y\nТверь,1\n".encode("cp1251"))
    assert "--encoding" in read_table(path).notes[0]
    assert read_table(path, TableFormat(encoding="cp1251")).text("город").tolist() == ["Тверь"]
    assert read_table(write("größe,é\n1,a".encode() + b"\xff")).columns == ["größe", "é"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("t,y\n", "no rows of data"),
        (bytes(range(256)), "binary"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"PK\x03\x04 and no more", "damaged"),
        ('{"t": [1, 2]}', "JSON"),
        ("t,y\n1,2\n2,3,5\n3,4\n", "line 3: the row has 3 cells where the table has 2"),
        ("t y z\n1 2 3\n2 3\n3 4 5\n", "line 3: the row has 2 cells"),
        ('t,y\n1,2\n2,"3\n3,4\n', "line 3: a quote is never closed"),
        pytest.param("t,y\n" + "1" * 1_000_001, "line 2: the line is longer than the limit", id="long line"),
        pytest.param("1," * 20_001, "limit of 20,000 columns", id="wide row"),
    ],
)
def test_bad_files_get_one_sentence(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content))


@pytest.mark.parametrize("text", ["y\nabout 5\n6\n7\n", "y\n5\noops\n7\n", "t,y\n1,2\n2,3\n3,oops\n"])
def test_a_bad_cell_is_not_taken_for_a_header_or_a_footer(write, text):
    with pytest.raises(InputError, match="is not a number"):
        read_table(write(text)).numbers("y")


def test_missing_folder_and_huge_files(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(500_000_001)
    for name, message in [("none.csv", "does not exist"), ("", "is a folder"), ("huge.csv", "500 MB")]:
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name)


def test_one_wide_row_cannot_blow_up_the_grid(write):
    with pytest.raises(InputError, match="100,000,000 cells"):
        read_table(write("t,y\n" + "1,2\n" * 6000 + "," * 19_000))


@pytest.mark.parametrize(
    "setting", [{"encoding": "klingon"}, {"separator": ";;"}, {"decimal": "x"}, {"date_order": "ydm"}]
)
def test_a_bad_setting_names_its_flag(setting):
    with pytest.raises(InputError, match="--" + next(iter(setting)).replace("_", "-")):
        TableFormat(**setting)


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    data = book.create_sheet("Data")
    for row in [["Survey"], [], ["when", "y", "typed"]]:
        data.append(row)
    for day in (1, 2, 3):
        data.append([datetime.datetime(2021, 3, day, 12, 30), day + 0.125, f"{day},5"])
    book.create_sheet("More").append([7])
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_workbook(workbook):
    table = read_table(workbook)
    assert table.lines.tolist() == [4, 5, 6]
    assert table.times("when")[2] == np.datetime64("2021-03-03T12:30")
    assert table.numbers("y").tolist() == [1.125, 2.125, 3.125]
    assert table.numbers("typed").tolist() == [1.5, 2.5, 3.5]
    assert "--sheet" in table.notes[0]
    for sheet in ("more", 3, "3"):
        assert read_table(workbook, TableFormat(sheet=sheet)).numbers("column1").tolist() == [7]
    with pytest.raises(InputError, match="'Data' or 'More'"):
        read_table(workbook, TableFormat(sheet="Results"))


def test_a_workbook_that_unpacks_past_the_limit(workbook):
    with zipfile.ZipFile(workbook, "a") as archive:
        archive.writestr("padding", "x")
        archive.getinfo("padding").file_size = 10**12
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_table(workbook)


def test_reading_files_does_not_import_jax():
    code = "import sys, statespace.io; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
