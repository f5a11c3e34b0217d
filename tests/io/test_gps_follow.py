import functools
import io
import json
import operator

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statespace import InputError
from statespace.io import read_gps
from statespace.io.gps.export import geojson_text, gpx_text
from statespace.io.gps.follow import GpsFollower


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def test_nmea_fixes_are_joined_and_dated_across_midnight():
    text = sentence("GPRMC,235958,V,,,,,,,310124,,")
    text += sentence("GPGGA,235959,5000.0,N,00800.0,E,1,8,1,0,M,0,M,,")
    text += sentence("GPRMC,235959,A,5000.0,N,00800.0,E,3.0,90.0,310124,,")
    text += sentence("GPGGA,000000,5000.6,N,00800.0,E,1,8,1,0,M,0,M,,")
    text += sentence("GPRMC,000001,V,,,,,,,010224,,")
    follower = GpsFollower(io.BytesIO(text.encode()), {})
    fixes = pd.DataFrame(follower)
    assert fixes["time"].tolist() == list(pd.date_range("2024-01-31 23:59:59", periods=3, freq="s"))
    assert_allclose(fixes[["lat", "speed"]], [[50, 3], [50.01, np.nan], [np.nan, np.nan]])
    assert (follower.speed_unit, follower.left_out) == ("knots", 1)


def test_a_table_survives_its_bad_lines():
    text = "A title\ntime;Lat;Lon;Speed (km/h)\n0;50,5;8,5;3,6\n1;95,5;8,5;1\n2;;;\n1;50,5;8,5;1\n\n3;50,6;8,5;7,2\n"
    said = []
    follower = GpsFollower(io.BytesIO(text.encode()), {}, report=said.append)
    assert_allclose(
        pd.DataFrame(follower)[["time", "lat", "speed"]], [[0, 50.5, 3.6], [2, np.nan, np.nan], [3, 50.6, 7.2]]
    )
    assert follower.speed_unit == "km/h"
    assert ["line 4: the latitude" in said[0], "line 6: the time goes backward" in said[1]] == [True, True]


def test_a_bad_first_row_does_not_bar_the_rest():
    follower = GpsFollower(io.BytesIO(b"time,lat,lon\n0,95,8\n1,50,8\n2,51,8\n"), {})
    assert ([fix.lat for fix in follower], follower.left_out) == ([50, 51], 1)


SERIAL_DATES = "time,lat,lon\n45433.4166666667,50,8\n45433.4166898148,50,8\n"


@pytest.mark.parametrize(
    ("text", "message"), [(SERIAL_DATES, "write ISO dates"), ("", "is empty"), ("a,b\n1,2\n", "no usual time column")]
)
def test_what_cannot_be_followed_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        list(GpsFollower(io.BytesIO(text.encode()), {}))


def test_exports_read_back_and_are_cut_at_the_date_line(tmp_path):
    times = pd.date_range("2024-01-01", periods=3, freq="500ms", tz="UTC")
    paths = {"<a> & b": pd.DataFrame({"time": times, "lat": [-10.5, -10.6, -10.7], "lon": [179.9, 179.95, -179.9]})}
    (tmp_path / "out.gpx").write_text(gpx_text(paths), encoding="utf-8")
    fixes = read_gps(tmp_path / "out.gpx").fixes
    assert_allclose(fixes[["lat", "lon"]], paths["<a> & b"][["lat", "lon"]])
    assert (fixes["time"] == times.tz_localize(None)).all()
    (feature,) = json.loads(geojson_text(paths))["features"]
    assert feature["geometry"]["coordinates"] == [[[179.9, -10.5], [179.95, -10.6]], [[-179.9, -10.7]] * 2]
