"""``statespace forecast``."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from statespace.cli.runs.forecast_checks import side_by_side
from statespace.cli.runs.forecast_table import read_series
from statespace.io import read_table
from statespace.models.timeseries import Regression, Seasonal, Structural, Trend, simulate_sales


@pytest.fixture
def forecast(run):
    def on_table(table, *flags):
        table.to_csv("in.csv", index=False)
        return run(" ".join(["forecast in.csv --out out", *flags]))[::2]

    return on_table


@pytest.mark.filterwarnings("ignore::statespace.core.errors.BoundaryWarning")
def test_a_forecast_with_an_input(forecast, tmp_path):
    table = simulate_sales(72, 6).drop(30).sample(frac=1, random_state=0)
    assert forecast(table, "--y", "sales", "--inputs", "price")[0] == 0
    found, parts = (pd.read_csv(tmp_path / "out" / name) for name in ("forecast.csv", "components.csv"))
    assert list(found.columns) == ["time", "mean", "lower", "upper"]
    assert list(pd.to_datetime(found["time"])) == list(pd.date_range("2021-01-01", periods=6, freq="MS"))
    assert len(parts) == 72
    assert_allclose(parts[["trend", "seasonal", "price"]].sum(axis=1), parts["signal"])
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["trend"], summary["seasons"]) == ("local", [12])
    assert summary["rolling_error"] < summary["naive_error"]
    assert summary["rolling_crps"] < summary["rolling_error"]
    assert summary["rolling_coverage"] > 0.7
    assert [row["fails"] for row in summary["checks"]] == [False] * 5

    past, ahead = (table[table["sales"].isna() == flag] for flag in (False, True))
    data, design = (
        ss.Data.from_frame(past, "sales", "month", ["price"]),
        ss.Data.from_frame(ahead, None, "month", ["price"]),
    )
    right = ss.forecast(
        Structural(Trend(), Seasonal(12), Regression("price")), data, ss.load(tmp_path / "out" / "fit.nc"), design
    )
    assert_allclose(found[["mean", "lower", "upper"]], right.to_frame()[["mean", "lower", "upper"]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::statespace.core.errors.BoundaryWarning")
@pytest.mark.slow
def test_a_season_that_is_left_out_is_noted(forecast, tmp_path):
    assert forecast(simulate_sales(72, 6), "--y", "sales", "--inputs", "price", "--season", "none")[0] == 0
    assert "as when a season" in " ".join(json.loads((tmp_path / "out" / "summary.json").read_text())["notes"])


@pytest.mark.slow
def test_the_series_that_the_model_misfits_is_named(forecast, tmp_path):
    rng, months = np.random.default_rng(0), pd.date_range("2010-01-01", periods=96, freq="MS")
    swings = {"a": 0, "b": 0, "c": 5 * np.sin(np.pi * np.arange(96) / 2)}
    tables = [
        pd.DataFrame({"shop": name, "month": months, "n": swing + rng.normal(size=96)})[start:]
        for start, (name, swing) in zip((0, 20, 10), swings.items(), strict=True)
    ]
    assert forecast(pd.concat(tables), "--series", "shop", "--season", "none")[0] == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert {row["column"] for row in summary["checks"] if row["fails"]} == {"c"}
    assert "smallest p-value is c." in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_each_series_is_tested_to_its_own_lag_and_one_with_no_test_is_named():
    noise = np.random.default_rng(0).normal(size=652)
    echo = (noise[52:] + noise[:-52]) / np.sqrt(2)
    together = side_by_side(
        [
            ss.Checks(noise[:30], names=("short",)),
            ss.Checks(None, names=("lost",), notes=("The filter failed.",)),
            ss.Checks(echo, names=("weekly",), lags=52),
            ss.Checks(noise[:5], names=("new",)),
        ]
    )
    table = together.summary()
    methods = table.xs("autocorrelation", level="test")["method"].to_dict()
    assert methods == {"short": "Ljung–Box, 6 lags", "weekly": "Ljung–Box, 52 lags"}
    assert list(table.index[table["fails"]]) == [("weekly", "autocorrelation")]
    assert together.worst == 2
    assert together.notes == (
        "The series 'lost' is not tested. The filter failed.",
        "The series 'new' is not tested. It has too few residuals.",
    )


@pytest.mark.slow
def test_many_series_of_counts(forecast, tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=140)
    rate = np.where(days.day_of_week < 5, 8.0, 2.0)
    tables = [
        pd.DataFrame({"shop": name, "day": days, "n": rng.poisson(k * rate)}) for name, k in (("=b", 1), ("a", 5))
    ]
    table = pd.concat([tables[0], tables[1][:-7], tables[0][:3].assign(shop="new")])
    assert forecast(table, "--series", "shop", "--observation", "poisson", "--steps", "7")[0] == 0
    found = pd.read_csv(tmp_path / "out" / "forecast.csv")
    assert_allclose(found["mean"], np.r_[rate[:7], 5 * rate[:7]], rtol=0.35)
    assert (found["lower"] % 1 == 0).all()
    assert "Left out 'new'" in (tmp_path / "out" / "summary.json").read_text().replace('\\"', "'")


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (lambda x: x[:5], [], "The series is too short to forecast"),
        (lambda x: x, ["--inputs", "price", "--steps", "13"], "at 2026-01-01: add rows that give it"),
        (lambda x: pd.concat([x, x]), [], "repeats an earlier line's time"),
        (lambda x: x, ["--season", "monthly"], "--season takes a number"),
        (lambda x: x, ["--trials", "price"], "--trials goes with --observation binomial"),
    ],
)
def test_bad_input_gets_a_sentence(forecast, change, flags, words):
    status, said = forecast(change(simulate_sales()), "--y", "sales", *flags)
    assert status == 2
    assert words in said


@pytest.mark.parametrize(
    ("times", "periods", "following"),
    [
        (pd.date_range("2020-03-31", periods=9, freq="QE"), (4,), pd.Timestamp("2022-06-30")),
        (pd.date_range("2020-01-06", periods=9, freq="7D"), (52.18,), pd.Timestamp("2020-03-09")),
        (pd.bdate_range("2020-01-06", periods=10), (5, 260.89), pd.Timestamp("2020-01-20")),
        (pd.date_range("2020-01-06", periods=9, freq="h"), (24, 168, 8766), pd.Timestamp("2020-01-06 09:00")),
        (np.round(1949 + np.arange(24) / 12, 3), (12,), 1951.0),
        (np.arange(1990, 1999), (), 1999),
        (np.arange(0, 45, 5), (4, 7, 12, 24), 45),
    ],
)
def test_each_calendar_is_found_and_continued(tmp_path, times, periods, following):
    pd.DataFrame({"time": times, "y": 1.5}).drop(3).to_csv(tmp_path / "in.csv", index=False)
    found = read_series(read_table(tmp_path / "in.csv"), None, None, None, [], {}, 1)
    series = found.series[None]
    assert (found.clock.periods, found.clock.shown(series.t)[-1]) == (periods, following)
    assert list(np.flatnonzero(np.isnan(series.y))) == [3, len(times)]
