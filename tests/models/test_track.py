import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

import statespace as ss
from benchmarks import tracks
from statespace.io import read_gps
from statespace.models.density import DensityStream
from statespace.models.trajectory import TrackStream, simulate_gps, smooth_track
from statespace.models.trajectory.result import COLUMNS
from statespace.models.trajectory.simulate import TRACTOR


def misses(path, log):
    """Metres from the truth."""
    return Geod(ellps="WGS84").inv(path["lon"], path["lat"], log["true_lon"], log["true_lat"])[2]


def smoothed(log, **options):
    return smooth_track(log, speed_unit="m/s", **options)


@pytest.mark.parametrize(("lat", "lon"), [(-45.9, 170.3), (-17.0, 180.0), (89.999, 0.0)])
def test_the_truth_is_recovered_with_honest_errors_anywhere(lat, lon):
    log = simulate_gps(lat=lat, lon=lon)
    track = smooth_track(log, method="ou")
    assert tuple(track.table) == COLUMNS
    assert (track.table["time"] == log["time"]).all()
    assert misses(track.table, log).mean() < 0.7 * misses(log, log).mean()
    assert 0.6 < np.mean(misses(track.table, log) ** 2 / (2 * track.table["sd_east"] ** 2)) < 1.6
    for name, truth in TRACTOR.items():
        assert abs(track.fit.params[name] - truth) < 4 * track.fit.sd[name]


def test_shuffled_and_repeated_rows_change_nothing():
    log = simulate_gps()
    untidy = pd.concat([log, log[:20]]).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(smoothed(untidy).table, smoothed(log).table, atol=1e-6)


def test_empty_positions_get_estimates_even_before_the_first_fix():
    log, empty = simulate_gps(), [0, 1, 50, 51, 52, 199]
    log.loc[empty, ["lat", "lon", "speed", "bearing"]] = np.nan
    path = smoothed(log).table
    assert (misses(path, log)[empty] < 5 * path["sd_east"][empty]).all()
    assert path["sd_east"][0] > path["sd_east"][1] > path["sd_east"][2]


def test_a_gap_of_hours_does_not_disturb_the_path():
    log = simulate_gps()
    log.loc[100:, "time"] += pd.Timedelta(hours=9)
    assert misses(smoothed(log).table, log).mean() < 0.7 * misses(log, log).mean()


def test_resampling_agrees_at_the_times_of_the_fixes():
    log = simulate_gps()[:30]
    whole, even = smoothed(log).table, smoothed(log, every=0.5).table
    assert (even["time"].diff()[1:] == pd.Timedelta(seconds=0.5)).all()
    pd.testing.assert_frame_equal(
        even[even["time"].isin(log["time"])].reset_index(drop=True), whole, atol=1e-6, check_dtype=False
    )


@pytest.mark.parametrize("fixes", [1, 2, 100])
@pytest.mark.parametrize("method", ["ou", "vspline"])
def test_standing_still_stays_put(fixes, method):
    log = pd.DataFrame({"time": np.arange(fixes), "lat": 50.0, "lon": 8.0, "speed": 0.0, "bearing": 10.0})
    log.loc[0, "speed"] = 1e-9
    track = smoothed(log, method=method)
    np.testing.assert_allclose(track.table[["lat", "lon", "speed"]], [[50, 8, 0]] * fixes, atol=1e-8)
    assert np.isfinite(track.table).all(axis=None)
    assert ("the prior sets" in " ".join(track.notes)) == (fixes < 10)


def test_groups_are_fitted_apart_and_compile_nothing_more(compilations):
    trips = {name: simulate_gps(seed=seed)[:size] for seed, (name, size) in enumerate({"b": 200, "a": 70}.items())}
    log = pd.concat([trip.assign(trip=name) for name, trip in (trips | {"void": trips["a"].assign(lat=None)}).items()])
    alone = smoothed(trips["a"], method="ou")
    compilations.clear()
    track = smoothed(log, group="trip", method="ou")
    assert not compilations
    assert track.fit.diagnostics["groups"] == ["b", "a"]
    assert "Left out 70 rows of 1 group with no fix." in track.notes
    np.testing.assert_allclose(
        track.table.query("trip == 'a'")[["lat", "lon"]], alone.table[["lat", "lon"]], rtol=1e-12
    )
    pd.testing.assert_frame_equal(track.parameters().loc["a"], alone.parameters())


@pytest.mark.parametrize("method", [None, "ou", pytest.param("online", marks=pytest.mark.slow)])
def test_wild_fixes_and_bad_bearings_are_flagged_and_do_not_pull_the_path(method):
    log = simulate_gps(params={"velocity_sd": 0.1, "wander_sd": 0.1, "acceleration_sd": 0.2, "friction": 0.001})
    wild, turned = log.copy(), 100 + log["speed"][100:110].argmax()
    wild.loc[[60, 61, 150], "lat"] += [0.003, -0.002, 0.5]
    wild.loc[turned, ["speed", "bearing"]] = log["speed"][turned] + 8, (log["bearing"][turned] + 180) % 360
    track = smoothed(wild, method=method)
    assert track.doubtful["time"].tolist() == log["time"][[60, 61, turned, 150]].tolist()
    assert track.doubtful["doubtful"].tolist() == ["position", "position", "velocity", "position"]
    assert misses(track.table, log)[20:].max() < 6


@pytest.mark.slow
def test_the_online_method_uses_only_the_past():
    log = simulate_gps(40)
    whole, early = smoothed(log, method="online", every=1).table, smoothed(log[:20], method="online").table
    np.testing.assert_allclose(
        whole[whole["time"].isin(early["time"])][["lat", "lon"]], early[["lat", "lon"]], atol=2e-5, rtol=0
    )
    assert len(whole) > 80


def test_a_receiver_that_wanders_is_left_to_the_ou_model():
    assert smoothed(simulate_gps(params={"wander_sd": 6.0, "position_sd": 0.5, "friction": 1.0})).method == "ou"


def test_interleaved_vehicles_are_noticed():
    log = pd.concat([simulate_gps(100), simulate_gps(100, seed=1, lat=-45.88)])
    assert "looks like several tracks" in " ".join(smoothed(log).notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spline"}, "--method takes ou"),
        ({"every": 0}, "--every takes"),
        ({"every": float("nan")}, "--every takes"),
        ({"every": 0.001}, "past the limit of 2,000,000"),
        ({"speed_unit": "fps"}, "--speed-unit takes"),
        ({"group": "trip"}, "no column 'trip'"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ss.InputError, match=message):
        smooth_track(pd.DataFrame({"time": [0, 9000], "lat": 50.0, "lon": 8.0}), **options)


@pytest.mark.slow
def test_every_real_file_gives_a_whole_path(shared_data):
    for file in sorted((shared_data / "gps").iterdir()):
        log = read_gps(file)
        track = smooth_track(log)
        assert len(track.table) == log.fixes["time"].nunique(), file
        assert np.isfinite(track.table.drop(columns="time")).all(axis=None), file
        assert ("several tracks" in " ".join(track.notes)) == ("_bus_" in file.name), file
    trips = smooth_track(read_gps(shared_data / "gps" / "liverpool_bus_route14.csv", group="trip_id"))
    assert len(trips.summary()) == 16


@pytest.mark.slow
def test_held_out_fixes_are_nearer_than_a_straight_line_puts_them(shared_data):
    ratios = [[tracks.main(shared_data, method, x) for method in (None, "ou")] for x in (tracks.FILES, tracks.NEWER)]
    assert max(ratios[0]) <= 0.8
    assert ratios[1][0] < ratios[1][1]


def test_a_track_in_metres_stays_on_its_plane():
    log, random = simulate_gps(), np.random.default_rng(0)
    east, north = 500_000 + 3.0 * np.arange(len(log)), 5e6 + 200 * np.sin(np.arange(len(log)) / 40)
    noisy = np.c_[east, north] + random.normal(0, 2, (len(log), 2))
    table = smooth_track(
        pd.DataFrame(noisy, columns=["easting", "northing"]).assign(t=range(len(log))), method="ou"
    ).table
    assert np.hypot(table["east"] - east, table["north"] - north).mean() < 1.5
    assert table["lat"].isna().all()


def test_a_smoothed_log_is_named_and_a_stated_accuracy_is_the_floor_of_the_sd():
    log = simulate_gps()
    log = log.assign(lat=log["true_lat"], lon=log["true_lon"])
    assert "leave out its slow errors" in " ".join(smoothed(log, method="ou").notes)
    np.testing.assert_allclose(smoothed(log, method="ou", accuracy=4.0).table["sd_east"], 4.0, rtol=0.02)


def test_a_stream_that_was_saved_goes_on_as_it_would_have(tmp_path):
    fixes = simulate_gps(20)[["time", "lat", "lon", "speed", "bearing"]].to_numpy().tolist()
    stream = TrackStream(engine=ss.SlidingWindow(10, 40, learning=20, components=20))
    for fix in fixes[:14]:
        stream.update(*fix)
    stream.save(tmp_path / "stream.nc")
    resumed = ss.resume(tmp_path / "stream.nc", TrackStream)
    assert [resumed.update(*fix) for fix in fixes[14:]] == [stream.update(*fix) for fix in fixes[14:]]
    with pytest.raises(ss.InputError, match="saved from a TrackStream"):
        ss.resume(tmp_path / "stream.nc", DensityStream)
