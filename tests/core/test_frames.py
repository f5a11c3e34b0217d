"""Dates and names, from a table to the results."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from tests.core.test_times import CALENDARS
from tests.zoo import NOISE, WALK, Walk


@pytest.mark.parametrize("name", [x for x in CALENDARS if not x.startswith(("h", "2"))])
def test_a_period_is_a_unit_and_an_absent_one_is_a_missing_row(name):
    dates = CALENDARS[name].rename("when")
    table = pd.DataFrame({"when": dates[:36], "y": NOISE[:36]}).drop([7, 20]).sample(frac=1, random_state=0)
    data = ss.Data.from_frame(table, "y", "when")
    assert data.t.tolist() == list(range(36))
    assert_allclose(data.y, np.where(np.isin(np.arange(36), [7, 20]), np.nan, NOISE[:36]))
    for frame, index in [
        (ss.smooth(Walk(), data, WALK).to_frame(), dates[:36]),
        (ss.forecast(Walk(), data, WALK, 24, draws=2).to_frame(), dates[36:]),
    ]:
        assert (frame.index.equals(index), frame.index.name, str(frame.index.dtype)) == (True, "when", str(index.dtype))


def test_other_dates_take_a_unit_and_numbers_stay_as_they_are():
    dates = pd.to_datetime(["2021-03-27 06:00", "2021-03-28 18:00", "2021-04-20 06:30"]).tz_localize("Europe/Oslo")
    table = pd.DataFrame({"y": [1.0, 2.0, 3.0], "year": [1990, 1995, 1991]}, dates)
    with pytest.raises(ss.InputError, match="unit='D'"):
        ss.Data.from_frame(table, "y")
    with pytest.raises(ss.InputError, match="unit='D'"):
        ss.Data.from_frame(table.set_axis(dates.normalize()), "y")
    data = ss.Data.from_frame(table, "y", unit="h")
    assert_allclose(data.t, [0, 35, 575.5])
    assert data.index.equals(dates)
    assert ss.Data.from_frame(table.set_axis(dates.normalize()), "y", unit="D").t.tolist() == [0, 1, 24]
    assert ss.Data.from_frame(table, "y", "year").to_frame()["y"].to_dict() == {1990: 1.0, 1991: 3.0, 1995: 2.0}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": "sale"}, "no column 'sale': it has 'month'"),
        ({"y": "shop"}, "'shop' must be real numbers"),
        ({"y": "sales", "time": "shop"}, "must hold numbers, dates, or text such as"),
        ({"y": "sales", "time": "gap"}, "Row 1 of the table has no time"),
        ({"y": "sales", "time": "sales", "unit": "D"}, "A unit is for dates"),
        ({"y": "sales", "time": "month", "unit": "MS"}, "fixed length of time"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused(options, words):
    table = pd.DataFrame({"month": ["2020-01", "2020-02"], "sales": [1, 2], "shop": ["a", "b"], "gap": [1, np.nan]})
    with pytest.raises(ss.InputError, match=words):
        ss.Data.from_frame(table, **options)


class Priced(Walk):
    state_names = ("level",)

    def observation(self, p, x, step):
        return dist.Normal(x - step.inputs["price"], p["r"])


def test_a_design_has_its_dates_counted_as_the_datas_are_and_other_dates_compile_nothing(compilations):
    months = pd.date_range("2020-01-01", periods=14, freq="MS", tz="Asia/Tokyo", name="month")
    table = pd.DataFrame({"sales": NOISE[:14], "price": NOISE[14:28]}, months)
    data = ss.Data.from_frame(table[:12], "sales", inputs=["price"])
    right = ss.forecast(Priced(), data, WALK, ss.Data(t=[12, 13], price=NOISE[26:28])).to_frame()
    assert right.index.equals(months[12:])
    assert list(right) == ["mean", "sd", "lower", "upper"]
    assert list(ss.smooth(Priced(), data, WALK).to_frame()) == ["level", "level_sd"]
    for design in (ss.Data.from_frame(table[12:], inputs=["price"]), ss.Data(t=months[12:], price=NOISE[26:28])):
        pd.testing.assert_frame_equal(ss.forecast(Priced(), data, WALK, design).to_frame(), right)
    compilations.clear()
    states = ss.smooth(Priced(), ss.Data.from_frame(table[2:], "sales", inputs=["price"]), WALK)
    assert not compilations
    axis = states.plot().axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("month", "level")
    plt.close("all")


def test_dates_that_are_passed_as_t_or_as_an_even_index_reach_the_results():
    dates = pd.date_range("2020-03-25", periods=8, freq="D", tz="Europe/London")
    for data in (ss.Data(NOISE[:6], dates[:6]), ss.Data(pd.Series(NOISE[:6], dates[:6]))):
        assert ss.forecast(Walk(), data, WALK, 2).to_frame().index.equals(dates[6:])
        assert ss.simulate(Walk(), WALK, data).index.equals(dates[:6])


class Named(ss.Model):
    def prior(self):
        return {
            "β": dist.Normal(jnp.zeros(2), 10.0),
            "σ": dist.HalfNormal(1.0),
            "day": dist.Normal(jnp.zeros(20), 0.01),
        }

    def parameter_axes(self, data):
        return {"β": {"covariate": ["one", "dose/kg"]}, "day": {"date": data.index}}

    def observation(self, p, data):
        return dist.Normal(p["β"][0] + p["β"][1] * data.inputs["x"] + p["day"], p["σ"])


def test_names_reach_the_summary_arviz_and_the_file_and_an_absent_row_does_no_harm(tmp_path):
    days = pd.date_range("2020-01-01", periods=20, tz="Europe/Oslo")
    table = pd.DataFrame({"y": NOISE[:20], "x": NOISE[20:40]}, days).drop(days[4])
    fit = ss.fit(Named(), ss.Data.from_frame(table, "y", inputs=["x"]), ss.Laplace(draws=10))
    assert_allclose(fit.params["β"], np.polyfit(table["x"], table["y"], 1)[::-1], atol=1e-3)
    fit.save(tmp_path / "fit.nc")
    for found in (fit, ss.load(tmp_path / "fit.nc")):
        assert list(found.summary().index[:3]) == ["β[one]", "β[dose/kg]", "σ"]
        assert pd.Index(found.axes["day"]["date"]).equals(days)
        assert found.to_arviz()["posterior"]["β"].sel(covariate="dose/kg").shape == (1, 10)
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert (set(tree["posterior"].data_vars), tree["params"]["β"].dims) == ({"β", "σ", "day"}, ("covariate",))
