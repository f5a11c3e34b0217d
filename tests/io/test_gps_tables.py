import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statespace.core.errors import InputError
from statespace.io import gps_from_frame, read_gps

MOMENTS = np.array(["2021-03-14T15:09:58", "2021-03-14T15:10:00"], dtype="M8[us]")


@pytest.mark.parametrize(
    ("header", "first", "second", "utc"),
    [
        ("Timestamp", "2021-03-14T16:09:58+01:00", "2021-03-14T16:10:00+01:00", True),
        ("Date/Time", "14/03/2021 15:09:58", "14/03/2021 15:10:00", False),
        ("time", "1615734598", "1615734600", True),
        ("timestamp_ms", "1615734598000", "1615734600000", True),
        ("time", "44269.631921296", "44269.631944444", False),
        ("Date,Time", "14.03.2021,3:09:58 PM", "14.03.2021,3:10:00 PM", False),
        ("UTC date,UTC time", "20210314,150958", "20210314,151000", True),
        ("date,time", "44269,0.631921296", "44269,0.631944444", False),
    ],
)
def test_times(write, header, first, second, utc):
    log = read_gps(write(f"{header},lat,lon\n{first},50.1,8.2\n{second},50.2,8.3\n"))
    assert_array_equal(log.fixes["time"], MOMENTS)
    assert log.utc == utc


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("t", ["0", "1.5"], [0, 1.5]),
        ("time", ["44269.0", "44269.1"], [44269, 44269.1]),
        ("Time (ms)", ["0", "1500"], [0, 1.5]),
        ("time_min", ["1", "2"], [60, 120]),
        ("time", ["23:59:59", "00:00:01"], [86399, 86401]),
        ("time", ["10058", "10059", "10100", "10101"], [3658, 3659, 3660, 3661]),
    ],
)
def test_times_with_no_date_are_seconds(write, header, cells, expected):
    log = read_gps(write(f"{header},lat,lon\n" + "".join(f"{cell},50,8\n" for cell in cells)))
    assert log.fixes["time"].tolist() == expected


@pytest.mark.parametrize(
    ("header", "cell", "unit"),
    [
        ("Speed (km/h)", "5", "km/h"),
        ("gps_speed_kmh", "5", "km/h"),
        ("speedMph", "5", "mph"),
        ("SOG [kn]", "5", "knots"),
        ("velocity m/s", "5", "m/s"),
        ("speed", "5 km/h", "km/h"),
        ("speed", "5", None),
    ],
)
def test_speed_units(write, header, cell, unit):
    log = read_gps(write(f"t,Latitude,LNG,speed_accuracy,{header}\n0,50,8,1,{cell}\n"))
    assert (log.fixes["speed"][0], log.speed_unit) == (5, unit)


@pytest.mark.parametrize(
    "cells",
    [
        "33.51 S;70.755 W",
        "S33,51;W70,755",
        "33°30'36\"S;70°45'18\"W",
        "-33° 30.6′;−70° 45.3′",
        "33 30 36 S;70:45:18 W",
        "3330.600S;07045.300W",
    ],
)
def test_coordinates(write, cells):
    assert_allclose(read_gps(write(f"t;lat;lon\n0;{cells}\n")).fixes[["lat", "lon"]], [[-33.51, -70.755]])


def test_hemispheres_in_columns_of_their_own(write):
    fixes = read_gps(write("t,lat,N/S,lon,E/W\n0,33.5,S,70.7,W\n1,0.5,N,70.7,E\n")).fixes
    assert fixes[["lat", "lon"]].to_numpy().tolist() == [[-33.5, -70.7], [0.5, 70.7]]


def test_gaps_and_placeholders(write):
    rows = ["5,50,350,1,10,a", ",50,8,1,10,a", "3,,,2,20,a", "3,0,0,0,0,b", "4,50,8,-1,511,007"]
    log = read_gps(write("\n".join(["time,lat,lon,speed,cog,Trip", *rows])), group="trip")
    nan = np.nan
    expected = [[5, 50, 350, 1, 10], [3, nan, nan, 2, 20], [3, nan, nan, nan, nan], [4, 50, 8, nan, nan]]
    assert_array_equal(log.fixes[["time", "lat", "lon", "speed", "bearing"]], expected)
    assert log.fixes["group"].tolist() == ["a", "a", "b", "007"]
    for part in ("1 row with no time", "(0, 0)", "negative speed", "bearing outside"):
        assert part in " ".join(log.notes)


def test_a_real_origin_and_signed_bearings_are_kept(write):
    log = read_gps(write("t,lat,lon,heading\n0,0,0,-90\n1,0.0001,0,-10\n2,0.0002,0,-1\n"))
    assert log.fixes["lat"][0] == 0
    assert log.fixes["bearing"].tolist() == [270, 350, 359]


def test_columns_can_be_named(write):
    path = write("when,a,b,lat\n0,50,8,1\n")
    with pytest.raises(InputError, match="name one of 'when', 'a', 'b' and 'lat' with --time"):
        read_gps(path)
    assert read_gps(path, time="When", lat="a", lon="b").fixes.iloc[0, :3].tolist() == [0, 50, 8]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,50,8\n1,95,8", "line 3: the latitude 95 is not between"),
        ("0,50,8\n1,50 E,8", "line 3: '50 E' in column 'lat' is not a latitude"),
        ("0,,\n1,,", "no fixes with a position"),
        (",50,8\n,51,8", "no fixes with a time"),
    ],
)
def test_bad_tracks(write, rows, message):
    with pytest.raises(InputError, match=message):
        read_gps(write("time,lat,lon\n" + rows))


def test_a_frame_is_read_like_a_table_and_left_unchanged():
    index = pd.DatetimeIndex(MOMENTS, tz="UTC").tz_convert("Asia/Tokyo")
    columns = {"Lat": [50.1, 50.2], "Lon": ["8,2", None], "speed_mph": [-1.0, 2.0], "id": [2**60, 2**60 + 1]}
    frame = pd.DataFrame(columns, index=index)
    before = frame.copy()
    log = gps_from_frame(frame, group="id")
    assert_array_equal(log.fixes["time"], MOMENTS)
    assert_array_equal(log.fixes[["lat", "lon", "speed"]], [[50.1, 8.2, np.nan], [np.nan, np.nan, 2]])
    assert log.fixes["group"].tolist() == [str(2**60), str(2**60 + 1)]
    assert (log.utc, log.speed_unit) == (True, "mph")
    pd.testing.assert_frame_equal(frame, before)


def test_a_frame_of_durations():
    frame = pd.DataFrame({"time": pd.to_timedelta([0, 90], unit="s"), "lat": 50, "lon": 8})
    assert gps_from_frame(frame).fixes["time"].tolist() == [0, 90]


@pytest.mark.parametrize(
    ("name", "rows", "positions", "unit"),
    [
        ("gpsbabel_hamburg_subsecond.nmea", 32, 32, "knots"),
        ("gpsbabel_sbn.gpx", 918, 918, "m/s"),
        ("gpsd_haicom-305N.nmea", 74, 68, "knots"),
        ("gpslogger_medium.csv", 197, 197, None),
        ("gpxpy_korita-zbevnica.gpx", 513, 513, None),
        ("gpxpy_track-with-empty-segment.gpx", 9, 9, None),
        ("harvester_45.csv", 3030, 3030, None),
        ("harvester_51.csv", 708, 708, None),
        ("liverpool_bus_route14.csv", 1533, 1533, None),
    ],
)
def test_real_files(shared_data, name, rows, positions, unit):
    log = read_gps(shared_data / "gps" / name)
    assert (len(log.fixes), log.fixes["lat"].count(), log.speed_unit) == (rows, positions, unit)
    assert np.ptp(log.fixes["time"].to_numpy()) < np.timedelta64(2, "D")
    assert log.fixes[["lat", "lon"]].std().max() < 0.1


def test_real_trips(shared_data):
    log = read_gps(shared_data / "gps" / "liverpool_bus_route14.csv", group="trip id")
    assert log.fixes["group"].nunique() == 16
