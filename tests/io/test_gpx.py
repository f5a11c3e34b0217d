import numpy as np
import pytest
from numpy.testing import assert_array_equal

from statespace.core.errors import InputError
from statespace.io import read_gps


def point(second, inside="", tag="trkpt", lat=50.5):
    time = "" if second is None else f"<time>2021-03-14T15:09:{second:02}Z</time>"
    return f'<{tag} lat="{lat}" lon="-8.25">{time}{inside}</{tag}>\n'


def track(*segments, name=""):
    return f"<trk><name>{name}</name>{''.join(f'<trkseg>{points}</trkseg>' for points in segments)}</trk>"


def gpx(body, encoding="UTF-8"):
    root = '<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
    return f'<?xml version="1.0" encoding="{encoding}"?>\n{root}\n{body}</gpx>'


def test_speed_and_course_in_either_version(write):
    extension = "<extensions><x:Point><x:speed>3.5</x:speed><x:course>20</x:course></x:Point></extensions>"
    points = point(0, "<course>10</course><speed>2.5</speed>") + point(None) + point(2, extension) + point(1)
    log = read_gps(write(gpx(track(points)), "named.txt"))
    assert log.fixes["time"].dt.second.tolist() == [0, 2, 1]
    expected = [[50.5, -8.25, 2.5, 10], [50.5, -8.25, 3.5, 20], [50.5, -8.25, np.nan, np.nan]]
    assert_array_equal(log.fixes.iloc[:, 1:], expected)
    assert (log.speed_unit, log.utc, log.notes) == ("m/s", True, ["Left out 1 row with no time."])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "windows-1251"])
def test_groups(write, encoding):
    body = track(point(0), "", point(1), name="Утро") + track(point(2))
    path = write(("\n" + gpx(body, encoding)).encode(encoding))
    assert read_gps(path, group="track").fixes["group"].tolist() == ["Утро", "Утро", "track 2"]
    assert read_gps(path, group="segment").fixes["group"].nunique() == 3


def test_waypoints_serve_when_no_track_point_has_a_time(write):
    log = read_gps(write(gpx(point(5, tag="wpt", lat=1.5) + track(point(None)))))
    assert log.fixes["lat"].tolist() == [1.5]
    assert "waypoints were read" in log.notes[-1]


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "x"><!ENTITY b "&a;&a;">]><gpx>&b;</gpx>', {}, "entities"),
        (gpx(track(point(0)))[:-12], {}, "line 4: the XML is damaged"),
        (gpx(track(point(0) + point(1, lat=91))), {}, "line 4: the latitude 91"),
        (gpx(track(point(None))), {}, "no points with a time"),
        ('<?xml version="1.0"?><svg/>', {}, "not GPX"),
        (gpx(track(point(0))), {"group": "trip"}, "track or segment"),
        (gpx(track(point(0))), {"lat": "y"}, "no columns to name with --lat"),
    ],
)
def test_bad_files(write, text, names, message):
    with pytest.raises(InputError, match=message):
        read_gps(write(text), **names)
