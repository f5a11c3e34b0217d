import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.models.trajectory import simulate_gps, smooth_track

HEADER = "time,lat,lon,east,north,speed,bearing,sd_east,sd_north"


def test_it_writes_what_the_function_gives(run):
    log = simulate_gps()
    foreign = log.assign(speed=log["speed"] * 3.6).rename(columns={"lat": "φ", "speed": "pace"})
    foreign.to_csv("walk.csv", index=False, sep=";", decimal=",", encoding="cp1253")
    status, out, err = run("track walk.csv --method ou --lat φ --speed pace --encoding cp1253")
    assert (status, err) == (0, "")
    assert "in km/h" in out
    expected, written = smooth_track(log, method="ou"), pd.read_csv("walk-track/track.csv", parse_dates=["time"])
    assert ",".join(written) == HEADER
    pd.testing.assert_frame_equal(written, expected.table, check_dtype=False, atol=1e-4)
    summary = json.loads(Path("walk-track/summary.json").read_text(encoding="utf-8"))
    assert (summary["rows"], summary["speed_unit"]) == (200, "km/h")
    assert len(summary["checks"]) == 20
    assert not any(test["fails"] for test in summary["checks"])
    assert summary["parameters"]["friction"]["estimate"] == ss.load("walk-track/fit.nc").params["friction"]


def test_a_receiver_that_smooths_its_fixes_fails_the_checks():
    log = simulate_gps()
    log[["lat", "lon"]] = log[["lat", "lon"]].ewm(alpha=0.3).mean()
    assert "correlated" in " ".join(smooth_track(log, method="ou", speed_unit="m/s").check().doubts)


def test_groups_keep_their_column_and_their_labels_stay_text(run):
    labels = ["<script>alert(1)</script>", "=1+1"]
    simulate_gps().assign(**{"<i>trip": np.repeat(labels, 100)}).to_csv("trips.csv", index=False)
    assert run("track trips.csv --group <i>trip --every 10 --speed-unit m/s --out out").status == 0
    written, page = pd.read_csv("out/track.csv"), Path("out/report.html").read_text(encoding="utf-8")
    assert ",".join(written) == f"{HEADER},<i>trip"
    assert list(written["<i>trip"].unique()) == [labels[0], "'=1+1"]
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "<i>" not in page
    fit = ss.load("out/fit.nc")
    assert (fit.params["position_sd"].shape, fit.diagnostics["groups"]) == ((2,), labels)


def test_states_get_their_own_smoothing_and_the_maps_get_the_simplified_path(run):
    log = simulate_gps(params={"position_sd": 0.5, "wander_sd": 0.01, "acceleration_sd": 0.1, "velocity_sd": 0.05})
    log.assign(boom=np.repeat(["up", "down"], 100)).to_csv("field.csv", index=False)
    assert run("track field.csv --state boom --simplify --speed-unit m/s --out out").status == 0
    whole, few = pd.read_csv("out/track.csv"), pd.read_csv("out/simplified.csv")
    assert 2 < len(few) < len(whole) / 2
    assert whole["time"][100] in few["time"].tolist()
    assert {"acceleration_sd[up]", "acceleration_sd[down]"} < set(ss.load("out/fit.nc").params)
    np.testing.assert_allclose(ss.io.read_gps("out/track.gpx").fixes["lat"], few["lat"], atol=1e-8, rtol=0)
    (feature,) = json.loads(Path("out/track.geojson").read_text(encoding="utf-8"))["features"]
    np.testing.assert_allclose(feature["geometry"]["coordinates"], few[["lon", "lat"]], atol=1e-8, rtol=0)


def test_follow_answers_each_fix_and_writes_the_same(run, monkeypatch):
    log = simulate_gps(30)
    log.loc[20, ["lat", "lon"]] = np.nan
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(log.to_csv(index=False).encode())))
    status, out, _ = run("track --follow --speed-unit m/s --out out")
    written = pd.read_csv("out/track.csv")
    assert (status, ",".join(written)) == (0, HEADER)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out))[list(written)], written)
    np.testing.assert_allclose(written["lat"], log["true_lat"], atol=1e-4, rtol=0)
    assert json.loads(Path("out/summary.json").read_text(encoding="utf-8"))["checks"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("track", "either a FILE"),
        ("track --follow --method ou", "by --method online"),
        ("track track.csv --state boom", "no column 'boom'"),
        ("track absent.csv", "absent.csv"),
        ("track track.csv --lat breadth", "no column 'breadth'"),
        ("track track.csv --method magic", "--method takes"),
        ("track track.csv --date-order dym", "--date-order takes"),
        ("track track.csv --out .", "would overwrite the input"),
        ("track track.csv --out track.csv", "is not a folder"),
    ],
)
def test_bad_input_is_refused_and_left_as_it_was(refusal, line, message):
    text = "time,lat,lon\n0,50,8\n"
    Path("track.csv").write_text(text)
    assert message in refusal(line)
    assert Path("track.csv").read_text() == text
