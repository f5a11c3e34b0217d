import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statespace import InputError
from statespace.io import gps_from_frame, read_gps

TIMES = ["2021-03-14T08:00:00Z", "2021-03-14T08:00:05Z", "2021-03-14T08:00:10Z"]
LAT, LON = [50.11, 50.1101, 50.1102], [8.68, 8.6802, 8.6804]
FIXES = list(zip(TIMES, LAT, LON, strict=True))
PLACES = [[lon, lat, 100.0] for _, lat, lon in FIXES]


def each(template):
    return "".join(template.format(time=time, lat=lat, lon=lon) for time, lat, lon in FIXES)


def feature(kind, coordinates, **properties):
    return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": properties}


FILES = {
    "tcx": "<TrainingCenterDatabase><Activities><Activity><Lap><Track>"
    + each(
        "<Trackpoint><Time>{time}</Time><Position><LatitudeDegrees>{lat}</LatitudeDegrees>"
        "<LongitudeDegrees>{lon}</LongitudeDegrees></Position></Trackpoint>"
    )
    + "</Track></Lap></Activity></Activities></TrainingCenterDatabase>",
    "kml track": '<kml xmlns:gx="gx"><Placemark><gx:Track>'
    + each("<when>{time}</when>")
    + each("<gx:coord>{lon} {lat} 100</gx:coord>")
    + "</gx:Track></Placemark></kml>",
    "kml points": "<kml><Document>"
    + each(
        "<Placemark><TimeStamp><when>{time}</when></TimeStamp>"
        "<Point><coordinates>{lon},{lat},0</coordinates></Point></Placemark>"
    )
    + "</Document></kml>",
    "geojson line": json.dumps(feature("LineString", PLACES, coordTimes=TIMES)),
    "geojson points": json.dumps(
        {"features": [feature("Point", place, time=time) for place, time in zip(PLACES, TIMES, strict=True)]}
    ),
    "date parts": "Year,Month,Day,Hour,Minute,Second,lat,lon\n"
    + "".join(f"2021,3,14,8,0,{5 * row},{LAT[row]},{LON[row]}\n" for row in range(3)),
}


def seconds(log):
    return (log.fixes["time"] - log.fixes["time"][0]).dt.total_seconds().tolist()


def walk(times, **options):
    return gps_from_frame(
        pd.DataFrame({"time": times, "lat": 50 + 1e-5 * np.arange(len(times)), "lon": 8.0}), **options
    )


def assert_is_the_walk(log):
    assert_allclose(log.fixes[["lat", "lon"]], np.c_[LAT, LON])
    assert (log.fixes["time"][0], seconds(log)) == (pd.Timestamp("2021-03-14 08:00"), [0, 5, 10])


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_fixes(write, kind):
    assert_is_the_walk(read_gps(write(FILES[kind], "log")))


@pytest.mark.parametrize("kind", ["tcx", "kml track", "geojson line"])
def test_a_damaged_file_is_refused(write, kind):
    with pytest.raises(InputError):
        read_gps(write(FILES[kind][:70] + "<" + FILES[kind][-40:], "log"))


def test_a_kmz_is_its_one_document(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", FILES["kml track"])
        archive.writestr("files/icon.png", b"\x89PNG")
    assert_is_the_walk(read_gps(tmp_path / "a.kmz"))


def test_a_line_with_too_few_times_is_refused(write):
    with pytest.raises(InputError, match="2 times for the 3 vertices"):
        read_gps(write(json.dumps(feature("LineString", PLACES, coordTimes=TIMES[:2]))))


def test_a_fit_file_agrees_with_gpsbabels_reading_of_it(shared_data, write):
    ours, theirs = (
        read_gps(shared_data / f"gps/gpsbabel_edge800.{kind}").fixes.dropna(subset="lat") for kind in ("fit", "gpx")
    )
    assert ours["time"].tolist() == theirs["time"].tolist()
    assert_allclose(ours[["lat", "lon"]], theirs[["lat", "lon"]], atol=1e-6)
    with pytest.raises(InputError, match="cut short"):
        read_gps(write((shared_data / "gps/gpsbabel_edge800.fit").read_bytes()[:9000]))


def test_metres_go_on_the_map_only_with_a_reference_system(write):
    path = write("t,easting,northing\n0,500000,0\n1,500010,0\n")
    assert read_gps(path).fixes["east"].tolist() == [500_000, 500_010]
    assert_allclose(read_gps(path, crs="EPSG:32632").fixes.loc[0, ["lat", "lon"]].astype(float), [0, 9], atol=1e-9)


def test_short_steps_in_x_and_y_may_be_degrees(write):
    with pytest.raises(InputError, match="degrees or metres"):
        read_gps(write("t,x,y\n0,8.68,50.11\n1,8.6801,50.1101\n"))


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_the_repeated_hour_is_unfolded(zone):
    true = pd.date_range("2021-11-07 04:30", periods=20, freq="10min", tz="UTC")
    log = walk(true.tz_convert("America/New_York").tz_localize(None), timezone=zone)
    assert seconds(log) == list(range(0, 12_000, 600))
    assert log.fixes["time"][0].hour == (4 if zone else 0)


@pytest.mark.parametrize(
    ("rows", "fault", "note"),
    [(slice(5, 8), "-1D", "midnight"), (slice(3, 5), "1D", "midnight"), (slice(6, None), "-7168D", "rollover")],
)
def test_a_faulty_date_is_mended_and_named(rows, fault, note):
    times = pd.date_range("2019-04-06 23:59:55", periods=12, freq="s").to_numpy(copy=True)
    times[rows] += pd.Timedelta(fault).to_timedelta64()
    log = walk(times)
    assert seconds(log) == list(range(12))
    assert note in " ".join(log.notes)


def test_a_real_gap_of_a_day_is_left_alone():
    assert seconds(walk(pd.to_datetime(["2021-05-01 23:59:58", "2021-05-03 00:00:01"]))) == [0, 86_403]


def test_a_ships_marks_for_what_it_does_not_know_are_missing(write):
    log = read_gps(write("MMSI,time,LAT,LON,SOG,COG\n7,0,50,8,9.5,10\n7,10,91,181,102.3,360\n7,20,50.001,8,9.6,11\n"))
    assert log.fixes.loc[1, ["lat", "lon", "speed", "bearing"]].isna().all()
    assert log.speed_unit == "knots"


def test_rejected_rows_go_and_void_ones_keep_their_time(write):
    log = read_gps(
        write("t,lat,lon,visible,fix\n0,50,8,true,3d\n1,12,8,false,3d\n2,50,8,true,none\n3,50.1,8,true,3d\n")
    )
    assert log.fixes["time"].tolist() == [0, 2, 3]
    assert_allclose(log.fixes["lat"], [50, np.nan, 50.1])
