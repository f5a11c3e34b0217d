"""Rows keep their numbers, forecasts keep to the calendar, and times that are dropped are named."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from tests.zoo import NOISE, WALK, Walk

SEASON = np.array([10.0, 0.0, -10.0, 0.0])


class Quarterly(Walk):
    def observation(self, p, x, step):
        return dist.Normal(x + jnp.asarray(SEASON)[step.index % 4], p["r"])


QUARTERS = ss.Data(np.tile(SEASON, 6) + NOISE[:24])


@pytest.mark.parametrize(
    "engine",
    [ss.Kalman(), pytest.param(ss.ParticleFilter(4000), marks=pytest.mark.slow)],
    ids=lambda engine: engine.name,
)
def test_predicting_does_not_renumber_the_rows(engine):
    level = ss.smooth(Quarterly(), QUARTERS, WALK).mean[:, 0]
    t = np.array([25, 3, 0, 24, 23, 3, 10, 26])
    found = ss.predict(Quarterly(), QUARTERS, WALK, ss.Data(t=t), engine)
    assert_allclose(found.mean, level[t.clip(max=23)] + SEASON[t % 4], atol=0.15 if engine.random else 1e-9)


def test_a_forecast_from_the_last_time_gives_that_row_its_own_number():
    level = ss.filter(Quarterly(), QUARTERS, WALK).mean[-1, 0]
    assert_allclose(ss.forecast(Quarterly(), QUARTERS, WALK, ss.Data(t=[23, 24, 25])).mean, level + SEASON[[3, 0, 1]])


@pytest.mark.parametrize("t", [3.5, 26.0])
def test_a_time_that_has_no_number_is_named_if_the_model_reads_one(t):
    with pytest.warns(ss.InputWarning, match=f"reads step.index, but the design's times, from {t:g},"):
        ss.predict(Quarterly(), QUARTERS, WALK, ss.Data(t=[t]))
    ss.predict(Walk(), QUARTERS, WALK, ss.Data(t=[t]))


CALENDARS = {
    **{freq: pd.date_range("2019-01-01", periods=60, freq=freq) for freq in ("MS", "ME", "QS", "QE-NOV", "YS", "YE")},
    **{freq: pd.date_range("2019-01-01", periods=60, freq=freq) for freq in ("BMS", "BME", "SMS", "SME", "2MS")},
    **{freq: pd.date_range("2019-01-01 09:30", periods=60, freq=freq) for freq in ("B", "D", "W", "28D", "h")},
    "the 30th": pd.DatetimeIndex([pd.Timestamp("1961-01-30") + pd.DateOffset(months=n) for n in range(60)]),
    "months in Berlin": pd.date_range("2020-01-01", periods=60, freq="MS", tz="Europe/Berlin"),
    "days in New York": pd.date_range("2020-01-25", periods=60, freq="D", tz="America/New_York"),
    "hours in New York": pd.date_range("2020-03-06 12:00", periods=60, freq="h", tz="America/New_York"),
    "periods of a month": pd.period_range("2020-01", periods=60, freq="M"),
    "periods of a quarter": pd.period_range("2020Q1", periods=60, freq="Q"),
}
if pd.__version__ >= "3":  # earlier ones cannot read the zones of the latest dateutil
    CALENDARS["days by dateutil"] = pd.date_range("2020-02-15", periods=60, freq="D", tz="dateutil/Europe/London")


@pytest.mark.parametrize("name", CALENDARS)
def test_a_forecast_keeps_to_the_calendar_though_rows_are_absent(name):
    dates = CALENDARS[name]
    data = ss.Data(NOISE[:34], dates[:36].delete([7, 20]))
    assert_allclose(ss.forecast(Walk(), data, WALK, 24, draws=2).t, ss.Data(t=dates[36:]).t, rtol=0)


def test_dates_and_periods_are_seconds_since_1970():
    months = pd.period_range("1970-01", periods=3, freq="M")
    for t in (months, pd.Series(months), list(months), months.to_timestamp()):
        assert_allclose(ss.Data(t=t).t, 86_400 * np.array([0, 31, 59]))
    assert ss.online(Walk(), WALK).update(1.0, months[1]).t == 31 * 86_400


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-03-01"]),
        pd.date_range("2020-01-01", periods=3)[::-1],
        pd.PeriodIndex(["2020-01", "2020-02", "2020-06"], freq="M"),
        pd.to_timedelta([0, 1, 5], "s"),
        pd.Index([0.0, 0.5, 3.0]),
        pd.Index([1990, 1991, 1995], name="Year"),
    ],
)
def test_an_uneven_index_is_not_dropped_in_silence(index):
    series = pd.Series([1.0, 2.0, 3.0], index)
    for y in (series, series.to_frame()):
        with pytest.warns(ss.InputWarning, match="pass t=y.index"):
            assert ss.Data(y).t.tolist() == [0, 1, 2]
    ss.Data(series, t=range(3))


def test_an_even_index_and_one_of_row_labels_pass():
    for index in (*CALENDARS.values(), pd.Index(np.arange(60) ** 2), pd.Index(np.arange(60) / 12)):
        ss.Data(pd.Series(NOISE[:60], index))


def test_columns_in_another_order_are_named():
    y = pd.Series([1.0, 2.0, 3.0])
    with pytest.warns(ss.InputWarning, match="rows of the input 'x' are in another order"):
        ss.Data(y, x=y[::-1])


def test_times_under_another_name_are_noticed_unless_the_model_reads_them():
    class Drifting(Walk):
        def observation(self, p, x, step):
            return dist.Normal(x + step.inputs["time"], p["r"])

    class Line(ss.Model):
        def observation(self, p, data):
            return dist.Normal(data.t, 1.0)

    data = ss.Data(NOISE[:36], time=np.arange(36.0) ** 2)
    with pytest.warns(ss.InputWarning, match="never reads the input 'time'"):
        assert ss.log_likelihood(Walk(), data, WALK) == ss.log_likelihood(Walk(), ss.Data(NOISE[:36]), WALK)
    with pytest.warns(ss.InputWarning, match="never reads the input 'time'"):
        ss.log_likelihood(Line(), data, {})
    with pytest.warns(ss.InputWarning, match="never reads the input 'times'"):
        ss.simulate(Walk(), WALK, ss.Data(times=[0.0, 5.0]))
    ss.log_likelihood(Drifting(), data, WALK)
    ss.log_likelihood(Walk(), ss.Data(NOISE[:3], [0, 2, 7], time=[1.0, 3.0, 8.0]), WALK)


class Exposed(Walk):
    def observation(self, p, x, step):
        return dist.Poisson(jnp.exp(x) * step.inputs["exposure"])


@pytest.mark.parametrize("verb", [ss.forecast, ss.predict])
def test_a_missing_future_input_is_named_and_its_counts_are_nan(verb):
    data = ss.Data([1, 2, 0], exposure=np.ones(3), unused=np.ones(3))
    design = ss.Data(t=[3, 4, 5], exposure=[1.0, np.nan, 1.0], unused=[np.nan] * 3)
    with pytest.warns(ss.InputWarning, match="'exposure' is missing in row 1") as said:
        assert np.isnan(verb(Exposed(), data, WALK, design).mean).tolist() == [False, True, False]
    assert len(said) == 1


def test_a_missing_input_of_a_regression_is_named_unless_the_model_handles_it():
    class Logistic(ss.Model):
        careful: bool

        def observation(self, p, data):
            return dist.Bernoulli(logits=jnp.nan_to_num(data.inputs["x"]) if self.careful else data.inputs["x"])

    data, design = ss.Data([0, 1], x=[0.0, 1.0]), ss.Data(x=[0.0, np.nan])
    with pytest.warns(ss.InputWarning, match="'x' is missing in row 1"):
        assert np.isnan(ss.predict(Logistic(False), data, {}, design).mean).tolist() == [False, True]
    assert np.isfinite(ss.predict(Logistic(True), data, {}, design).mean).all()
