import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from statespace.core.errors import InputError
from statespace.io import TableFormat, read_table


@pytest.fixture
def table_of(write):
    def table_of(*cells, beside="0", **settings):
        text = "x;other\n" + "".join(f"{cell};{beside}\n" for cell in cells)
        return read_table(write(text), TableFormat(**settings))

    return table_of


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1\u202f234,5", "1'000"], [1234.5, 1000]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234,567", "12,34,567"], [1234567, 1234567]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["−1,5e−3", "+,5"], [-0.0015, 0.5]),
        (["1.5D2", "(3)", "4-", "－１２"], [150, -3, -4, -12]),
        (["1", "NA", "", "n/a", "#DIV/0!", "-", "NaN"], [1] + [np.nan] * 6),
    ],
)
def test_numbers(table_of, cells, expected):
    table = table_of(*cells)
    assert table.is_numeric("x")
    assert_array_equal(table.numbers("x"), expected)


def test_a_doubtful_comma_is_settled_by_other_columns_or_the_flag(table_of):
    with pytest.raises(InputError, match=r"line 2: '1,234' .* --decimal"):
        table_of("1,234", "5").numbers("x")
    assert table_of("1,234", decimal="comma").numbers("x") == [1.234]
    assert table_of("1,234", decimal=".").numbers("x") == [1234]
    assert table_of("1,234", beside="0,5").numbers("x") == [1.234]
    table = table_of("1.234", beside="0,5")
    assert table.numbers("x") == [1234]
    assert "between thousands" in table.notes[0]


@pytest.mark.parametrize("cell", ["oops", "1_000", "2,5", "1.2.3", "12 kg"])
def test_a_bad_number_is_named_with_its_line(table_of, cell):
    with pytest.raises(InputError, match=f"line 3: '{cell}' in column 'x'"):
        table_of("1.5", cell, "3").numbers("x")


@pytest.mark.parametrize(
    "cell",
    [
        "2021-03-14T15:09:00",
        "2021-03-14T17:09:00+02:00",
        "2021-03-14 10:09:00 -0500",
        "2021-03-14T16:09+01",
        "2021-03-14 15:09:00,000 UTC",
        "2021/3/14 15:09",
        "14.03.2021 16:09 CET",
        "14.03.2021 15.09.00",
        "3/14/21 3:09 PM",
        "14-Mar-21 15:09:00",
        "March 14th, 2021 at 3:09 p.m.",
        "14. März 2021 15:09",
        "Sun, 14 Mar 2021 15:09:00 GMT",
        "Sun Mar 14 15:09:00 2021",
        "Sun Mar 14 2021 16:09:00 GMT+0100 (Central European Time)",
        "20210314T150900Z",
        "20210314150900",
        "2021年3月14日 15:09",
    ],
)
def test_spellings_of_one_moment(table_of, cell):
    assert_array_equal(table_of(cell, "").times("x"), np.array(["2021-03-14T15:09", "NaT"], dtype="M8[us]"))


@given(
    moments=st.lists(st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)), min_size=1),
    form=st.sampled_from(
        [
            ("%Y-%m-%dT%H:%M:%S.%fZ", None),
            ("%d %B %Y %H:%M:%S.%f", None),
            ("%m/%d/%Y %I:%M:%S.%f %p", "mdy"),
            ("%d.%m.%y %H:%M:%S,%f", "dmy"),
            ("%y/%m/%d %H:%M:%S.%f", "ymd"),
        ]
    ),
)
def test_moments_survive_any_spelling(tmp_path_factory, moments, form):
    path = tmp_path_factory.mktemp("times") / "data.tsv"
    path.write_text("when\ty\n" + "".join(f"{moment:{form[0]}}\t1\n" for moment in moments))
    assert read_table(path, TableFormat(date_order=form[1])).times("when").tolist() == moments


def test_the_order_of_day_and_month(table_of):
    with pytest.raises(InputError, match=r"line 2: '03/04/2021' .* --date-order dmy or mdy"):
        table_of("03/04/2021", "05/04/2021").times("x")
    april = np.datetime64("2021-04-03")
    assert table_of("03/04/2021", "13/04/2021").times("x")[0] == april
    assert table_of("04/03/2021", date_order="mdy").times("x")[0] == april
    dotted = table_of("03.04.2021")
    assert dotted.times("x")[0] == april
    assert "--date-order" in dotted.notes[0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2021-02-01", "2021-02-30"], "line 3: '2021-02-30' .* not a date"),
        (["13/04/2021", "04/13/2021"], "line 3: .* --date-order"),
        (["2021-02-01 10:00", "2021-02-01 10:61"], "line 3: .* not a time of day"),
        (["2021-02-01 10:00+02:00", "2021-02-01 11:00"], "line 3: .* no time zone"),
        (["1", "soon", "3"], "line 3: 'soon'"),
    ],
)
def test_bad_times(table_of, cells, message):
    with pytest.raises(InputError, match=message):
        table_of(*cells).times("x")


def test_numbers_clocks_months_and_quarters(table_of):
    assert table_of("1871", "1872.5").times("x").tolist() == [1871, 1872.5]
    assert table_of("12:00:01 AM", "13:30", "02:03.5").times("x").tolist() == [1, 48600, 123.5]
    assert (table_of("2021-04", "Apr 2021", "2021Q2").times("x") == np.datetime64("2021-04-01")).all()


def test_to_frame_gives_each_column_its_kind(write):
    frame = read_table(write("when,y,who\n2021-03-04,1,Ann\n2021-03-05,,007\n")).to_frame()
    assert [dtype.kind for dtype in frame.dtypes] == ["M", "f", "O"]
    assert frame["who"].tolist() == ["Ann", "007"]
