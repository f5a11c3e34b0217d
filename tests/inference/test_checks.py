"""Residuals and their tests, against statsmodels, exact distributions and their own size; and replicates."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from statespace.models.timeseries import Level, Seasonal, Structural
from tests import zoo


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
def test_the_tests_equal_statsmodels_on_the_nile():
    import statsmodels.api as sm

    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    theirs = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([15099.0, 1469.1])
    checks = ss.check(Structural(Level()), ss.Data(y), {"level_sd": 1469.1**0.5, "noise_sd": 15099**0.5}, lags=10)
    ours = checks.summary()[["statistic", "p_value"]]
    np.testing.assert_allclose(checks.residuals[1:], theirs.standardized_forecasts_error[0, 1:], atol=1e-9)
    np.testing.assert_allclose(
        ours.loc["autocorrelation"], theirs.test_serial_correlation("ljungbox", lags=10)[0, :, -1]
    )
    np.testing.assert_allclose(ours.loc["changing spread"], theirs.test_heteroskedasticity("breakvar")[0])
    np.testing.assert_allclose(ours.loc["shape"], theirs.test_normality("jarquebera")[0, :2])
    assert checks.doubts == []
    assert abs(checks.replicates[:, 0].mean() - 1111.7) < 4.5 * 138 / 199**0.5  # the smoothed level in 1871


def counts(rng, rows=150, season=0.0):
    x = np.full(rows, 1 + rng.normal())
    for row in range(1, rows):
        x[row] = 0.2 + 0.8 * x[row - 1] + 0.3 * rng.normal()
    return rng.poisson(np.exp(x + season * (np.arange(rows) % 12 == 5)))


def test_a_true_count_model_is_rejected_about_five_times_in_a_hundred():
    rng = np.random.default_rng(0)
    tables = [
        ss.check(zoo.Counts(), ss.Data(counts(rng, 60)), {"sd": 0.3}, seed=i, replicates=0).summary()
        for i in range(200)
    ]
    rates = np.mean([[*(table["p_value"] < 0.05), table["fails"].any()] for table in tables], 0)
    assert (rates < 0.05 + 4 * (0.05 * 0.95 / 200) ** 0.5).all(), rates
    assert 0.03 < rates.mean() < 0.075


def test_many_columns_of_pure_noise_fail_no_more_often_than_one():
    noise = np.random.default_rng(1).normal(size=(150, 100, 12))
    failed = sum(bool(ss.Checks(x).doubts) for x in noise)
    assert 0.001 < stats.binom.cdf(failed, len(noise), 0.05) < 0.999


def test_counts_with_a_missing_season_or_a_wild_value_are_caught():
    rng = np.random.default_rng(1)
    seasonal, wild = counts(rng, season=1.8), counts(rng)
    wild[70] = 200
    for y, test in ((seasonal, "autocorrelation"), (wild, "shape")):
        checks = ss.check(zoo.Counts(), ss.Data(y), {"sd": 0.3}, replicates=0)
        assert checks.summary().loc[test, "fails"]
    assert checks.residuals[70] > 5  # far beyond what a rank among 999 draws can show


def test_a_missing_season_is_caught_in_sea_temperatures():
    from statsmodels.datasets import elnino

    y = elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()
    data = ss.Data(y[:240])
    plain = ss.check(Structural(Level()), data, {"level_sd": 1.1, "noise_sd": 0.01}, replicates=0)
    assert "season" in " ".join(plain.doubts)
    model = Structural(Level(), Seasonal(12))
    right = ss.check(model, data, {"level_sd": 0.5, "seasonal_sd": 0.0, "noise_sd": 0.01}, replicates=0)
    assert (
        right.summary().loc["autocorrelation", "statistic"] < plain.summary().loc["autocorrelation", "statistic"] / 10
    )


def test_quantile_residuals_of_regimes_are_those_of_the_exact_mixture():
    model, data, truth = ss.examples.regimes()
    chance, right = 0.5, []
    for y in np.asarray(data.y):
        right.append(stats.norm.ppf((1 - chance) * stats.norm.cdf(y) + chance * stats.norm.cdf(y - 3)))
        odds = chance / (1 - chance) * np.exp(3 * y - 4.5)
        chance = 0.05 + 0.9 * odds / (1 + odds)
    found, share = ss.check(model, data, truth, replicates=0).residuals, stats.norm.cdf(right)
    np.testing.assert_array_less(np.abs(stats.norm.cdf(found) - share), 4.5 * np.sqrt(share * (1 - share) / 999) + 2e-3)


class Dose(ss.Model):
    def prior(self):
        return {"slope": dist.Normal(0.0, 1.0), "flat": 1.0}

    def observation(self, p, data):
        return dist.Gamma(3.0, jnp.exp(-p["slope"] * data.inputs["x"]))


def test_a_regression_has_its_own_quantiles_and_shows_a_missed_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 300)
    y = rng.gamma(3.0, np.exp(0.5 * x))
    y[4] = np.nan
    checks = ss.check(Dose(), ss.Data(y, x=x), {"slope": 0.5})
    np.testing.assert_allclose(
        stats.norm.cdf(checks.residuals), stats.gamma.cdf(y, 3, scale=np.exp(0.5 * x)), atol=0.07
    )
    assert np.isnan(checks.replicates[:, 4]).all()
    curved = ss.check(Dose(), ss.Data(y * np.exp(0.3 * x**2 - 0.4), x=x), {"slope": 0.5}).summary()
    assert curved.loc["pattern by prediction", "fails"]


def test_an_autoregression_in_numpyro_has_its_one_step_errors_and_no_replicates():
    def lagged(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("phi", dist.Normal()) * y[:-1], 2.0), obs=y[1:])

    y = zoo.NOISE[:30]
    checks = ss.check(ss.from_numpyro(lagged), ss.Data(y), {"phi": 0.5})
    np.testing.assert_allclose(checks.residuals, np.r_[np.nan, (y[1:] - 0.5 * y[:-1]) / 2])
    assert checks.notes[0].startswith("There are no replicates")


def test_replicates_from_the_prior_and_from_the_posterior_have_their_spread():
    model, data, _ = ss.examples.regression()
    prior = ss.check(model, data, replicates=2000)
    assert prior.residuals is None
    assert prior.replicates[:, 0].var() == pytest.approx(100 + 4 * 100 + 1, rel=4.5 * (2 / 2000) ** 0.5)
    assert list(prior.summary()) == ["data", "lower", "upper", "above"]
    posterior = ss.check(model, data, ss.fit(model, data, ss.Laplace()), replicates=2000)
    assert posterior.replicates.mean(1).var() == pytest.approx(2 / 50, rel=4.5 * (2 / 2000) ** 0.5)
    for checks, count in ((prior, 1), (posterior, 5)):
        figure = checks.plot()
        figure.canvas.draw()
        assert sum(axis.axison for axis in figure.axes) == count
        plt.close(figure)


def test_a_panel_is_pooled_and_no_lag_spans_two_series():
    rng = np.random.default_rng(0)
    series = {name: ss.Data(rng.normal(size=rows).cumsum()) for name, rows in zip("abc", (30, 12, 50), strict=True)}
    checks = ss.check(zoo.Walk(), ss.Panel(series), zoo.WALK, lags=1)
    own = [
        np.asarray(ss.filter(zoo.Walk(), ss.Panel(series), zoo.WALK)[x].standardized_innovations)[:, 0] for x in series
    ]
    np.testing.assert_allclose(checks.residuals, np.concatenate(own))
    own = [x - checks.residuals.mean() for x in own]
    correlation = sum(x[1:] @ x[:-1] for x in own) / sum(x @ x for x in own)
    assert checks.summary().loc["autocorrelation", "statistic"] == pytest.approx(92 * 94 * correlation**2 / 89)
    assert checks.replicates.shape == (199, 92)


def test_each_column_of_a_vector_is_tested_and_the_worst_is_drawn():
    residuals = zoo.NOISE[:600].reshape(-1, 2) * [1, 2]
    checks = ss.Checks(residuals, names=("east", "north"), index=pd.date_range("2020-01-05", periods=300, freq="W"))
    table = checks.summary()
    assert list(table.index[table["fails"]]) == [("north", "spread")]
    assert table.loc[("east", "autocorrelation"), "method"] == "Ljung–Box, 53 lags"
    assert "north" in checks.plot().axes[0].get_title("left")
    plt.close("all")
    with pytest.raises(ss.InputError, match="no column 'up'"):
        checks.plot("up")


def test_what_cannot_be_checked_is_said():
    model, data, truth = ss.examples.waiting_times()
    checks = ss.check(model, data, truth)
    assert checks.residuals is None
    assert "no residuals" in repr(checks)
    assert checks.replicates.mean() == pytest.approx(0.5, rel=0.06)
    assert "too few" in repr(ss.Checks(np.ones(3)))
    with pytest.raises(ss.InputError, match="lags must be a whole number"):
        ss.check(model, data, truth, lags=0)
