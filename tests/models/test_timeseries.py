"""Structural series and SARIMA, against statsmodels and published answers."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import stats
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.tests.results import results_sarimax, results_structural

import statespace as ss
from statespace.models.timeseries import (
    ARMA,
    SARIMA,
    Component,
    Cycle,
    Level,
    Regression,
    Seasonal,
    Structural,
    Trend,
    automatic,
    decompose,
)
from statespace.models.timeseries.polynomials import StableCoefficients

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::statespace.core.errors.BoundaryWarning")
ML = ss.MaximumLikelihood()
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=60), 10 + np.cumsum(RNG.normal(size=60)) + np.resize([2.0, -1, 0, -1], 60)
Y[[0, 5, 20, 21, 22, 59]] = np.nan


def test_the_airline_model():
    fit = ss.fit(SARIMA((0, 1, 1), (0, 1, 1, 12)), ss.Data(np.log(results_sarimax.air2_data)), ML)
    assert_allclose([fit.params["ma"][0], fit.params["seasonal_ma"][0]], [-0.40183, -0.55693], atol=2e-5)
    assert fit.log_likelihood == pytest.approx(244.6965, abs=5e-5)


@slow
def test_sarima_with_a_regressor_and_gaps_equals_statsmodels():
    model, data = SARIMA((2, 1, 1), (1, 0, 1, 4), ["x"]), ss.Data(Y, x=X)
    p = {"x": 0.3, "ar": [0.5, -0.2], "ma": [0.4], "seasonal_ar": [0.6], "seasonal_ma": [-0.3], "noise_sd": 1.3}
    peer = sm.tsa.SARIMAX(Y, X, order=(2, 1, 1), seasonal_order=(1, 0, 1, 4), use_exact_diffuse=True)
    peer = peer.smooth([0.3, 0.5, -0.2, 0.4, 0.6, -0.3, 1.3**2])
    assert_allclose(ss.log_likelihood(model, data, p), peer.llf + np.log(2 * np.pi) / 2, rtol=1e-9)
    ours, theirs = ss.forecast(model, data, p, ss.Data(t=[60, 61], x=X[:2])), peer.get_forecast(2, exog=X[:2])
    assert_allclose([ours.mean, ours.sd], [theirs.predicted_mean, theirs.se_mean], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Non-", "ignore:Maximum Likelihood")
@pytest.mark.parametrize("order", [(0, 1, 1), *(pytest.param(x, marks=slow) for x in [(1, 1, 1), (1, 2, 0)])])
def test_an_arima_of_three_states_has_the_right_gradient_and_maximum(order):
    """So few states go on factors, where the lags that are known exactly keep a variance of rounding error."""
    model, rng = SARIMA(order), np.random.default_rng(0)
    truth = {name: np.array([x]) for name, x, has in (("ar", 0.6, order[0]), ("ma", 0.3, order[2])) if has}
    truth |= {"noise_sd": np.array(2.0)}
    y = np.array(ss.simulate(model, truth, ss.Data(t=np.arange(300))).y)
    theirs = sm.tsa.SARIMAX(y, order=order, simple_differencing=True).fit(disp=False)
    assert_allclose(ss.fit(model, ss.Data(y), ss.MaximumLikelihood()).log_likelihood, theirs.llf, atol=1e-3)
    both = jax.jit(jax.value_and_grad(lambda p, data: ss.log_likelihood(model, data, p)))
    for _ in range(30):
        data = ss.Data(np.where((rng.random(300) < 0.05) & (np.arange(300) > 3), np.nan, y))
        p = {name: x * rng.uniform(0.2, 1.5) for name, x in truth.items()}
        for name, slope in both(p, data)[1].items():
            up, down = (both(p | {name: p[name] + step}, data)[0] for step in (1e-5, -1e-5))
            assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5, atol=1e-4)


def test_coefficients_stay_stable_and_have_the_right_jacobian():
    prior, position = StableCoefficients(4, -1), np.array([2.0, -1.5, 0.3, 1.0])
    onto = dist.biject_to(prior.support)

    @jax.jit
    def found(x):
        volumes = onto.log_abs_det_jacobian(x, onto(x)), jnp.linalg.slogdet(jax.jacfwd(onto)(x))[1]
        return onto(x), onto.inv(onto(x)), volumes, prior.log_prob(onto(x)), prior.support(3 * onto(x))

    values, back, volumes, log_density, inside = found(position)
    assert (np.abs(np.roots(np.r_[1, values])) < 1).all()
    assert_allclose(back, position)
    assert_allclose(*volumes)
    assert_allclose(log_density + volumes[0], np.log((1 - np.tanh(position) ** 2) / 2).sum())
    assert not inside


def test_the_parts_equal_statsmodels():
    model, data = Structural(Level(), Trend(), Seasonal(4), Regression("x")), ss.Data(Y, x=X)
    p = {"noise_sd": 0.7, "level_sd": 0.8, "slope_sd": 0.1, "seasonal_sd": 0.2, "x": 0.4}
    peer = sm.tsa.UnobservedComponents(Y, "lltrend", seasonal=4, exog=X, use_exact_diffuse=True)
    peer = peer.smooth([*np.square(list(p.values())[:4]), 0.4])
    found = decompose(model, data, p)
    for ours, theirs in (("trend", peer.level), ("seasonal", peer.seasonal)):
        assert_allclose(found.mean[ours], theirs.smoothed, atol=1e-8)
        assert_allclose(found.sd[ours][10:] ** 2, theirs.smoothed_cov[10:], rtol=1e-7)
    table = found.to_frame()
    assert_allclose(table[["trend", "seasonal", "x", "remainder"]].sum(axis=1, skipna=False), Y)
    assert len(found.plot().axes) == 4


@slow
def test_the_other_parts_equal_statsmodels():
    parts = Level(), Seasonal(7, harmonics=2), Cycle(), ARMA(2, 0), Regression("x", drifting=True)
    p = {"noise_sd": 0.7, "level_sd": 0.8, "seasonal_sd": 0.2, "cycle_sd": 0.5, "arma_sd": 0.6, "x_sd": 0.0}
    p |= {"cycle_period": 9.0, "cycle_damping": 0.8, "ar": [0.5, -0.3]}
    options = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True, "autoregressive": 2, "exog": X}
    seasons = [{"period": 7, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(Y, "llevel", freq_seasonal=seasons, mle_regression=False, **options)
    start = Initialization(10)
    for block, kind in (((0, 5), "diffuse"), ((5, 9), "stationary"), ((9, 10), "diffuse")):
        start.set(block, kind)
    peer.ssm.initialization, peer.loglikelihood_burn = start, 0
    right = peer.loglike([*np.square([0.7, 0.8, 0.2, 0.5, 0.6]), 2 * np.pi / 9, 0.8, 0.5, -0.3])
    assert_allclose(ss.log_likelihood(Structural(*parts), ss.Data(Y, x=X), p), right, rtol=1e-8)


@slow
@pytest.mark.parametrize("name", ["local_level", "local_linear_trend"])
def test_the_exact_starts_of_kfas(name):
    known = pd.read_csv(Path(results_structural.__file__).parent / f"results_exact_initial_{name}_R.csv")
    y, p = np.r_[10.2394, np.ones(9)], {"noise_sd": 1.993**0.5, "level_sd": 8.253**0.5}
    model = Structural(Level())
    if name != "local_level":
        y[1:3], p["slope_sd"], model = (4.2039, 6.123123), 2.334**0.5, Structural(Trend())
    found = ss.smooth(model, ss.Data(y), p)
    assert_allclose(found.mean[:, 0], known["alphahat_1"].dropna(), atol=1e-6)
    assert_allclose(found.log_likelihood, known["llf"].sum() - found.mean.shape[1] * np.log(2 * np.pi) / 2, atol=1e-6)


@slow
@pytest.mark.parametrize("trend", [Trend(), Trend("damped")], ids=["local", "damped"])
def test_an_absent_row_is_a_missing_one(trend):
    model = Structural(trend, Seasonal(4, "trigonometric"), Seasonal(17.5), Cycle(9.0))
    p = {"level_sd": 0.3, "slope_sd": 0.4, "seasonal_4_sd": 0.1, "seasonal_17.5_sd": 0.05, "noise_sd": 0.7}
    p |= {"cycle_damping": 0.8, "cycle_sd": 0.3} | ({"damping": 0.7} if trend.form == "damped" else {})
    y, seen = Y[1:], ~np.isnan(Y[1:])
    both = ss.Data(y), ss.Data(y[seen], np.flatnonzero(seen))
    assert_allclose(*(ss.log_likelihood(model, data, p) for data in both), rtol=1e-8)


class Decaying(Component):
    """A user's own: the effect of an input, which dies away."""

    def prior(self, scales):
        return {"decay": dist.Uniform(0, 1), "effect": dist.Normal(0.0, scales.sd)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(1), 0.0)

    def transition(self, p, x, step):
        return dist.Normal(p["decay"] ** step.dt * x + p["effect"] * step.inputs["x"], 0.0)


@slow
@pytest.mark.parametrize("observation", ["poisson", "negative binomial", "binomial", "Student's t"])
def test_each_observation_recovers_a_users_own_component(observation):
    truth = {"level_sd": 0.04, "decay": 0.6, "effect": 0.4}
    truth |= {"negative binomial": {"dispersion": 4.0}}.get(observation, {})
    truth |= {"noise_sd": 0.3, "degrees_of_freedom": 4.0} if "'" in observation else {}
    source = Structural(Level(), Decaying(), observation=observation, priors={"start_mean": 1.5, "start_sd": 0.1})
    design = ss.Data(x=np.random.default_rng(1).normal(size=500), trials=np.full(500, 12))
    model, data = Structural(Level(), Decaying(), observation=observation), ss.simulate(source, truth, design)
    fit = ss.fit(model, data, ML)
    assert 0 < 2 * (fit.log_likelihood - ss.log_likelihood(model, data, truth)) < stats.chi2.ppf(0.999, len(truth))
    assert abs(fit.params["effect"] - 0.4) < 3.5 * fit.sd["effect"] < 0.2


@slow
def test_nothing_depends_on_the_units():
    model = Structural(Trend(), Seasonal(4), Regression("x"))
    plain, scaled = (ss.fit(model, ss.Data(a + b * Y, x=X / b), ss.MAP()) for a, b in ((0, 1), (1e9, 1e4)))
    for name, power in (("level_sd", 1), ("noise_sd", 1), ("x", 2)):
        assert scaled.params[name] / 1e4**power == pytest.approx(plain.params[name], abs=0.01 * plain.sd[name])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Structural(Level), "takes components such as"),
        (lambda: Structural(Regression("x")), "needs a component that has states"),
        (lambda: Structural(Level(), observation="gamma"), "The observation is normal, poisson"),
        (lambda: Structural(Level(), priors={"level": 1.0}), "has no parameter 'level': it has level_sd and noise_sd"),
        (lambda: Structural(Cycle(), Cycle()), "Two components are called 'cycle'"),
        (lambda: Seasonal(365.25, "dummy"), "needs a whole period"),
        (lambda: Seasonal(12, harmonics=7), "at most 6 harmonics"),
        (lambda: SARIMA((1, 0)), r"order is \(p, d, q\)"),
        (lambda: SARIMA((1, 0, 0), (1, 0, 0, 0)), "period must be a whole number of at least 2"),
        (lambda: ss.fit(Structural(Level(), Regression("x")), ss.Data(Y)), "needs the input 'x'"),
        (lambda: ss.fit(Structural(Level(), observation="poisson"), ss.Data(Y)), "is a count, but y holds"),
        (lambda: ss.fit(SARIMA(), ss.Data([1, 2, 3], [0, 1, 5])), "one unit of t apart, but two lie 4 apart"),
        (lambda: ss.forecast(SARIMA(), ss.Data(Y), {}, ss.Data(t=[65])), "one unit of t apart, but two lie 6 apart"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ss.InputError, match=words):
        make()


def test_the_rule_finds_a_trend_and_a_season_only_where_they_are():
    rng, t = np.random.default_rng(0), np.arange(120)
    walks = list(0.3 * rng.normal(size=(30, 120)).cumsum(1) + rng.normal(size=(30, 120)))
    seasonal = [y + 2 * np.sin(2 * np.pi * t / 12) for y in walks]
    assert automatic.choose_seasons(walks, [12.0], True) == []
    assert automatic.choose_seasons(seasonal, [4.0, 7.0, 12.0, 24.0], False) == [12.0]
    assert not automatic.has_trend(seasonal, [12.0])
    assert automatic.has_trend([y + 0.2 * t for y in seasonal], [12.0])
