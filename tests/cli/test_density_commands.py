import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from statespace.models.density import simulate_growth, simulate_path

DENSITY = "density {} --time time --value radius --normalize --range 0 2 --startup 30"


@pytest.fixture
def sizes(run):
    table = simulate_growth(70, 50)
    table["time"] = pd.Timestamp("2024-05-01", tz="UTC") + pd.to_timedelta(table["frame"], "min")
    table.loc[table["frame"] == 40, "radius"] = np.nan
    table.to_csv("sizes.csv", index=False)
    return Path("sizes.csv").read_text()


def test_density_writes_its_tables_and_follow_gives_the_same(run, sizes, monkeypatch):
    assert run(DENSITY.format("sizes.csv --out a")).status == 0
    density, changes = pd.read_csv("a/density.csv"), pd.read_csv("a/changes.csv")
    assert list(density) == ["time", "x", "density", "lower", "upper"]
    assert_allclose([np.trapezoid(frame["density"], frame["x"]) for _, frame in density.groupby("time")], np.ones(70))
    assert changes["time"][40] == "2024-05-01T00:40:00Z"
    assert changes["count"][40] == 0
    assert changes["flagged"][50:].any()
    assert ss.load("a/fit.nc").model == "PoissonSpline"
    assert {test["fails"] for test in json.loads(Path("a/summary.json").read_text())["checks"]} == {False}

    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(sizes.encode())))
    status, out, _ = run(DENSITY.format("--follow --out b"))
    assert status == 0
    assert pd.read_csv(io.StringIO(out))["flagged"][30:].equals(changes["flagged"][30:])
    late = density["time"] >= changes["time"][30]
    assert_allclose(pd.read_csv("b/density.csv")["density"][late], density["density"][late], rtol=1e-6)
    batch, followed = (pd.DataFrame(json.loads(Path(x, "summary.json").read_text())["checks"]) for x in "ab")
    assert_allclose(followed["statistic"], batch["statistic"], rtol=1e-5, atol=1e-6)

    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(sizes.encode() + b"1" * 2_000_000)))
    status, _, err = run(DENSITY.format("sizes.csv --follow --out c"))
    assert (status, "longer than the limit" in err) == (2, True)
    assert_allclose(pd.read_csv("c/changes.csv")["statistic"], changes["statistic"][:69], rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("density --time time --value radius", "Give a FILE"),
        ("density sizes.csv --time time --value size", "has no column 'size'"),
        ("density --time time --value radius --follow --smooth", "cannot go with --follow"),
        ("modes sizes.csv --time time --columns radius --window soon", "one-step or cross-validation"),
    ],
)
def test_bad_input_is_refused(refusal, sizes, line, message):
    assert message in refusal(line)


def test_modes_takes_any_number_of_columns(run):
    table = simulate_path("line", 200)
    table.to_csv("cloud.csv", index=False)
    assert run("modes --time time --columns Y x cloud.csv --out m").status == 0
    modes = pd.read_csv("m/modes.csv")
    assert list(modes) == ["time", "y", "x"]
    assert np.abs(modes["x"] - table["mode_x"])[50:].mean() < 0.2
    summary = json.loads(Path("m/summary.json").read_text())
    assert summary["points"] == 200
    assert [test["fails"] for test in summary["checks"]] == [False] * 10
    assert ss.load("m/fit.nc").params["window"] > 0
