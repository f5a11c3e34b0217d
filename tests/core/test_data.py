import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import statespace as ss


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"y": pd.array([1, pd.NA, 3], dtype="Float64")}),
        np.ma.masked_equal([1, -99, 3], -99),
        np.array([1, np.nan, 3], "float32"),
    ],
)
def test_every_mark_of_a_missing_value_becomes_nan(y):
    data = ss.Data(y)
    assert_array_equal(np.ravel(data.y), [1, np.nan, 3])
    assert_array_equal(data.t, [0, 1, 2])
    assert data.y.dtype == np.float64


@pytest.mark.parametrize(
    "t",
    [
        pd.to_datetime(["1970-01-02", "1970-01-03"]),
        pd.Series(pd.to_datetime(["1970-01-02 01:00+01:00", "1970-01-03 01:00+01:00"])),
        [datetime.date(1970, 1, 2), datetime.date(1970, 1, 3)],
        pd.to_timedelta([1, 2], "D"),
    ],
)
def test_dates_and_durations_become_seconds(t):
    assert_array_equal(ss.Data(t=t).t, [86400, 172800])


def test_the_data_do_not_change_with_the_array_they_came_from():
    y = np.ones(1000)
    data = ss.Data(y)
    y[:] = 2
    assert data.y.max() == 1


@pytest.mark.parametrize(
    ("arguments", "sentence"),
    [
        ({"y": np.ones((2, 5)), "t": range(5)}, "y has 2 rows but t has 5"),
        ({"y": 1.0}, "single number"),
        ({"y": [[1, 2], [3]]}, "rows of equal length"),
        ({"y": ["a", "b"]}, "real numbers"),
        ({"y": [1, np.inf]}, "infinite in row 1"),
        ({"t": [0, np.nan]}, "time of row 1 is missing"),
        ({"t": [[0, 1]]}, "one time a row"),
        ({"y": [1], "x": ["a"]}, "input 'x'"),
    ],
)
def test_bad_data_are_refused(arguments, sentence):
    with pytest.raises(ss.InputError, match=sentence):
        ss.Data(**arguments)
