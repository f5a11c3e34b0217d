from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from statespace.inference.filters import covariance_form
from statespace.inference.filters.kalman import LONG
from tests.zoo import LINEAR, Dense, Linear, linear_case

FILTERS = [ss.Kalman(), ss.EKF(), ss.UKF(), ss.LaplaceFilter()]
EXACT = {"rtol": 1e-8, "atol": 1e-8}


def name(engine):
    return engine.name


def assert_equals_dense(model, data, dense, engine):
    y = np.asarray(data.y)
    for verb, lag in ((ss.filter, 0), (ss.smooth, None)):
        result = verb(model, data, LINEAR, engine)
        mean, cov = dense.states(y, lag)
        assert_allclose(result.mean, mean, **EXACT)
        assert_allclose(result.cov, cov, **EXACT)
        assert_allclose(result.log_likelihood, dense.log_likelihood(y), **EXACT)
        assert result.engine == engine.name


@pytest.mark.parametrize("engine", FILTERS, ids=name)
def test_filter_and_smoother_equal_the_dense_computation(engine):
    assert_equals_dense(*linear_case(), engine)


@pytest.mark.parametrize("sizes", [(11, 10), (1, 3)])
def test_other_sizes_equal_the_dense_computation(sizes):
    assert_equals_dense(*linear_case(*sizes), ss.Kalman())


class Disguised(Linear):
    """The same model, in a form that makes the Laplace filter take its Newton steps."""

    def observation(self, p, x, step):
        return super().observation(p, jnp.where(x > 0, x, x), step)


@pytest.mark.parametrize("sizes", [(3, 2), (11, 10)])
@pytest.mark.slow
def test_newton_steps_equal_the_dense_computation(sizes):
    model, data, dense = linear_case(*sizes)
    disguised = Disguised(*jax.tree.leaves(model))
    with pytest.raises(ss.EngineError):
        ss.filter(disguised, data, LINEAR, ss.Kalman())
    assert_equals_dense(disguised, data, dense, ss.LaplaceFilter())


def test_innovations_equal_the_dense_computation():
    model, data, dense = linear_case()
    y, result = np.asarray(data.y), ss.filter(model, data, LINEAR, ss.Kalman())
    mean, cov = dense.states(y, lag=1)
    assert_allclose(result.innovations, y - mean @ dense.look.T - np.sin(np.asarray(data.t))[:, None], **EXACT)
    assert_allclose(result.innovation_cov, dense.look @ cov @ dense.look.T + dense.noise_cov, **EXACT)
    seen = ~np.isnan(y.ravel())
    whitened = np.linalg.solve(np.linalg.cholesky(dense.y_cov[np.ix_(seen, seen)]), (y.ravel() - dense.y_mean)[seen])
    standardized = np.ravel(result.standardized_innovations)
    assert_allclose(standardized[seen], whitened, **EXACT)
    assert np.isnan(standardized[~seen]).all()
    assert_allclose(result.pointwise_log_likelihood.sum(), result.log_likelihood)


def test_path_draws_have_the_joint_posterior():
    model, data, dense = linear_case()
    draws = np.reshape(ss.smooth(model, data, LINEAR, draws=20_000).draws, (20_000, -1))
    mean, cov = dense.joint(np.asarray(data.y))
    sd = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(0) - mean) / sd).max() < 4.5 / np.sqrt(20_000)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / 20_000)


@pytest.mark.parametrize(
    ("kind", "engine"),
    [
        (Linear, ss.Kalman()),
        pytest.param(Linear, ss.UKF(), marks=pytest.mark.slow),
        pytest.param(Disguised, ss.LaplaceFilter(), marks=pytest.mark.slow),
    ],
)
def test_gradient_under_jit_and_vmap_equals_dense_differences(kind, engine):
    model, data, _ = linear_case(2, 2)
    y, t, u = map(np.asarray, (data.y, data.t, data.inputs["u"]))
    gradient = jax.grad(lambda p, y: ss.log_likelihood(kind(*jax.tree.leaves(model)), ss.Data(y, t, u=u), p, engine))
    gradients = jax.jit(jax.vmap(gradient, (None, 0)))(LINEAR, np.stack([y, y + 1]))
    for key, value in LINEAR.items():
        up, down = (Dense(model, LINEAR | {key: value + h}, t, u).log_likelihood(y + 1) for h in (1e-5, -1e-5))
        assert gradients[key][1] == pytest.approx((up - down) / 2e-5, rel=1e-6)


class Trend(ss.StateSpaceModel):
    start_variance: float = 1e10

    def prior(self):
        return {"slope_sd": dist.HalfNormal(1.0), "noise_sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(2), self.start_variance**0.5)

    def transition(self, p, x, step):
        scale = jnp.array([0.0, jnp.sqrt(p["slope_sd"] ** 2 * step.dt)])
        return dist.Normal(jnp.array([x[0] + step.dt * x[1], x[1]]), scale)

    def observation(self, p, x, step):
        return dist.Normal(x[0] + x[1] / 4, p["noise_sd"])


def rational_trend_covariances(t, slope_variance, noise_variance):
    cov, look, covs = np.diag([Fraction(10**10)] * 2), np.array([1, Fraction(1, 4)]), []
    for dt in map(Fraction, np.diff(t, prepend=t[0])):
        move = np.array([[1, dt], [0, 1]])
        cov = move @ cov @ move.T + np.diag([0, slope_variance * dt])
        cov = cov - np.outer(cov @ look, cov @ look) / (look @ cov @ look + noise_variance)
        covs.append(cov.astype(float))
    return np.array(covs)


@pytest.mark.parametrize("engine", FILTERS, ids=name)
def test_a_diffuse_start_with_tiny_noise_equals_rational_arithmetic(engine):
    t = np.array([0, 0, 1, 2, 2, 2.5, 4, 5])
    data, p = ss.Data(3 + 2 * t + 1e-3 * np.sin(np.arange(8)), t), {"slope_sd": 1e-4, "noise_sd": 1e-3}
    expected = rational_trend_covariances(t, Fraction(1, 10**8), Fraction(1, 10**6))
    assert_allclose(ss.filter(Trend(), data, p, engine).cov, expected, rtol=1e-5)
    smoothed = ss.smooth(Trend(), data, p, engine)
    assert np.linalg.eigvalsh(smoothed.cov).min() > 0
    assert_allclose(smoothed.mean, np.c_[2.5 + 2 * t, np.full(8, 2)], atol=3e-3)


def test_zero_noise_and_a_zero_step_keep_covariances_valid_and_gradients_finite():
    t = np.array([0, 1, 1, 2, 3.5, 4])
    data, p = ss.Data([1.0, 2.5, 2.5, np.nan, 4.0, 4.2], t), {"slope_sd": 0.5, "noise_sd": 0.0}
    smoothed = ss.smooth(Trend(100.0), data, p)
    assert np.linalg.eigvalsh(smoothed.cov).min() > -1e-14
    assert_allclose(np.delete(smoothed.mean @ np.array([1, 0.25]), 3), [1.0, 2.5, 2.5, 4.0, 4.2])
    once = ss.Data([1.0, 2.5, np.nan, np.nan, 4.0, 4.2], t)
    assert_allclose(smoothed.log_likelihood, ss.log_likelihood(Trend(100.0), once, p))
    gradient = jax.grad(lambda p: ss.log_likelihood(Trend(100.0), data, p))(p)
    assert np.isfinite(list(gradient.values())).all()


def test_data_that_zero_noise_rules_out_are_impossible_and_named():
    data = ss.Data([1.0, 2.5, 2.6], [0, 1, 1])
    with pytest.warns(ss.ConvergenceWarning, match="t = 1: the observation is impossible"):
        assert ss.filter(Trend(100.0), data, {"slope_sd": 0.5, "noise_sd": 0.0}).log_likelihood == -np.inf


def test_one_row_smooths_to_its_filtered_value():
    result = ss.smooth(Trend(1.0), ss.Data([2.0]), {"slope_sd": 0.5, "noise_sd": 1.0}, draws=3)
    assert_allclose(result.mean, [np.array([1, 0.25]) * 2 / 2.0625])
    assert result.draws.shape == (3, 1, 2)


def padded(data):
    """The data, made long by rows that say nothing."""

    def pad(column, value):
        return np.concatenate([column, np.broadcast_to(value, (LONG, *column.shape[1:]))])

    return ss.Data(pad(data.y, np.nan), pad(data.t, data.t[-1]), **{k: pad(x, 0.0) for k, x in data.inputs.items()})


@pytest.mark.parametrize("sizes", [(3, 2), (11, 10)])
def test_the_likelihood_of_a_long_series_equals_the_dense_computation(sizes):
    model, data, dense = linear_case(*sizes)
    system = ss.System(model, data, LINEAR)
    _, quick, lost = jax.jit(lambda: covariance_form.advance(system, ss.Kalman().init(system, None), data.rows()))()
    assert not lost
    for value in (quick, ss.log_likelihood(model, padded(data), LINEAR)):
        assert_allclose(value, dense.log_likelihood(np.asarray(data.y)), **EXACT)


def test_the_likelihood_of_a_long_series_falls_back_on_factors():
    t = np.array([0, 1, 2, 2.5, 4, 5])
    data, p = ss.Data(3 + 2 * t + 1e-3 * np.sin(np.arange(6)), t), {"slope_sd": 1e-4, "noise_sd": 1e-3}
    system = ss.System(Trend(), data, p)
    assert jax.jit(lambda: covariance_form.advance(system, ss.Kalman().init(system, None), data.rows())[-1])()
    assert_allclose(ss.log_likelihood(Trend(), padded(data), p), ss.log_likelihood(Trend(), data, p), rtol=1e-8)


@pytest.mark.slow
def test_a_long_series_falls_back_on_factors_where_digits_would_be_lost():
    t = np.array([0, 1, 2, 2.5, 4, 5])
    data = ss.Data(3 + 2 * t + 1e-3 * np.sin(np.arange(6)), t)

    def at(data):
        return jax.value_and_grad(lambda sd: ss.log_likelihood(Trend(), data, {"slope_sd": 1e-4, "noise_sd": sd}))

    noise = np.array([1e-3, 0.0, 1e3])
    assert_allclose(jax.vmap(at(padded(data)))(noise), jax.vmap(at(data))(noise), rtol=1e-8)
    assert_allclose(at(padded(data))(1e3), at(data)(1e3), rtol=1e-8)


def test_stretches_on_covariances_and_on_factors_join_up():
    t = np.arange(LONG + 7.0)
    t[3000:] += 1e6
    y = np.cumsum(np.random.default_rng(0).normal(size=len(t)))
    y[1:700] = np.nan  # the slope stays vague across several stretches
    data, p = ss.Data(y, t), {"slope_sd": 0.1, "noise_sd": 0.7}
    assert_allclose(ss.log_likelihood(Trend(), data, p), ss.filter(Trend(), data, p).log_likelihood, rtol=1e-10)
