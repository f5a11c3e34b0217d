"""All that happens to a log before it is fitted: the projection, the velocities and the unit of speed."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

import statespace as ss
from statespace.io import gps_from_frame
from statespace.models.trajectory import simulate_gps
from statespace.models.trajectory.legs import legs_of
from statespace.models.trajectory.projection import Plane
from statespace.models.trajectory.speed_unit import METERS_A_SECOND

PLACES = {"date line": (-17.0, 179.0, 80.0), "pole": (88.5, 30.0, 1.0), "north": (68.0, 10.0, 70.0)}


def geodesic(lat, lon, bearing, metres):
    lon, lat, back = Geod(ellps="WGS84").fwd(*(np.full(len(metres), x) for x in (lon, lat, bearing)), metres)
    return lat, lon, (back + 180) % 360


def prepared(frame, unit=None):
    notes = []
    legs, unit = legs_of(gps_from_frame(frame), unit, notes)
    return legs[0], unit, " ".join(notes)


@pytest.mark.parametrize("place", PLACES)
def test_a_600_km_geodesic_keeps_its_length_and_its_velocities_point_along_it(place):
    lat, lon, bearing = geodesic(*PLACES[place], np.arange(0, 600e3, 1000.0))
    plane = Plane(lat, lon)
    positions, velocities = plane.positions(lat, lon), plane.velocities(lat, lon, np.full(len(lat), 1000.0), bearing)
    np.testing.assert_allclose(np.hypot(*np.diff(positions, axis=0).T), 1000, rtol=1e-3)
    np.testing.assert_allclose((velocities[1:] + velocities[:-1]) / 2, np.diff(positions, axis=0), atol=0.01)
    np.testing.assert_allclose(plane.degrees(positions), (lat, lon), atol=1e-7)
    speed, bearing_again = plane.speeds_and_bearings(positions, velocities)
    np.testing.assert_allclose(speed, 1000, rtol=1e-5)
    np.testing.assert_allclose(bearing_again, bearing, atol=1e-3)


def test_zero_speed_needs_no_bearing():
    frame = simulate_gps()
    frame.loc[[3, 4], "bearing"], frame.loc[3, "speed"] = np.nan, 0.0
    leg, _, notes = prepared(frame, "m/s")
    np.testing.assert_array_equal(leg.velocities[3:5], [[0, 0], [np.nan, np.nan]])
    assert "no velocity from 1 row" in notes


@pytest.mark.parametrize("unit", METERS_A_SECOND)
@pytest.mark.parametrize("seed", range(4))
def test_the_unit_is_inferred(unit, seed):
    frame = simulate_gps(params={"acceleration_sd": 2.0}, seed=seed)
    leg, found, notes = prepared(frame.assign(speed=frame["speed"] / METERS_A_SECOND[unit]))
    assert found == unit
    assert f"taken to be in {unit}" in notes
    np.testing.assert_allclose(np.hypot(*leg.velocities.T), frame["speed"], rtol=1e-4)


@pytest.mark.parametrize("unit", METERS_A_SECOND)
def test_a_slow_noisy_track_gives_the_right_unit_or_none(unit):
    found = []
    for seed in range(25):
        frame = simulate_gps(seed=seed)
        with contextlib.suppress(ss.InputError):
            found.append(prepared(frame.assign(speed=frame["speed"] / METERS_A_SECOND[unit]))[1])
    assert set(found) <= {unit}
    assert len(found) > 20 or unit in ("knots", "mph")  # which are only 15% apart


def test_the_argument_wins_over_the_header_and_that_over_the_distances():
    frame = simulate_gps().rename(columns={"speed": "speed (mph)"})
    assert prepared(frame)[1] == "mph"
    assert prepared(frame, "knots")[1] == "knots"


def test_speeds_in_no_known_unit_are_refused():
    frame = simulate_gps()
    with pytest.raises(ss.InputError, match="--speed-unit"):
        prepared(frame.assign(speed=100 * frame["speed"]))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda frame: frame.drop(columns="speed"), "needs both"),
        (lambda frame: frame.drop(columns="bearing"), "needs both"),
        (lambda frame: frame.assign(speed=0.0), "every speed is zero"),
        (lambda frame: frame.assign(bearing=0.0, lat=-45.9), "every bearing is zero"),
        (lambda frame: frame.assign(lat=-45.9, lon=170.3), "moves too little"),
        (lambda frame: frame[::100], "too few speeds"),
    ],
)
def test_velocities_that_cannot_be_used_are_left_out_with_the_reason(change, reason):
    leg, unit, notes = prepared(change(simulate_gps()))
    assert unit is None
    assert np.isnan(leg.velocities).all()
    assert reason in notes


def test_disorder_is_counted():
    frame = pd.DataFrame({"time": [0, 2, 2, 1, 1, 3], "lat": [50, 50.1, 50.1, 50.2, 50.3, None], "lon": 8.0})
    leg, _, notes = prepared(frame)
    assert leg.t.tolist() == [0, 1, 1, 2, 3]
    for part in ("1 row repeated exactly", "backward at 1 row", "1 row with a repeated time", "1 row without one"):
        assert part in notes
