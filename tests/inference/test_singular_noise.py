"""Smoothing where some or all of the noise is zero, against the joint distribution of every state and observation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import linalg
from threadpoolctl import threadpool_limits

import statespace as ss

ROWS, SIZE = 60, 6
EXACT = {"rtol": 0, "atol": 1e-7}


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):
        yield


class Matrices(ss.StateSpaceModel):
    move: np.ndarray
    shocks: np.ndarray
    read: np.ndarray
    noise_sd: np.ndarray
    start: np.ndarray

    def initial(self, p):
        return dist.MultivariateNormal(jnp.full(len(self.move), 3.0), self.start @ self.start.T)

    def transition(self, p, x, step):
        return dist.MultivariateNormal(self.move @ x, self.shocks @ self.shocks.T)

    def observation(self, p, x, step):
        return dist.Normal(self.read @ x, self.noise_sd)


def filled(move, shocks, read, noise_sd, start):
    """With idle states, and a second sensor, so that all models share their compiled code."""

    def pad(matrix, rows, columns):
        matrix = np.atleast_2d(matrix)
        return np.pad(matrix, [(0, rows - len(matrix)), (0, columns - matrix.shape[1])])

    sensors = np.append(noise_sd, 1.0)[:2]
    return Matrices(pad(move, SIZE, SIZE), pad(shocks, SIZE, SIZE), pad(read, 2, SIZE), sensors, pad(start, SIZE, SIZE))


def arma(rng, differences=0):
    ar = np.poly(np.append(rng.uniform(-0.9, 0.9, rng.integers(3)), np.ones(differences)))
    ma = np.poly(rng.uniform(-0.95, 0.95, rng.integers(1, 4)))
    size = max(np.size(ar) - 1, len(ma))
    move = np.eye(size, k=1)
    move[: np.size(ar) - 1, 0] = -np.atleast_1d(ar)[1:]
    return filled(move, ma[:, None], np.eye(1, size), 0.0, 3 * np.eye(size))


def arima(rng):
    return arma(rng, 1)


def seasonal(rng):
    period = rng.integers(2, 6)
    season = np.eye(period - 1, k=-1)
    season[0] = -1
    move = linalg.block_diag([[1, 1], [0, 1]], season)
    shocks = np.eye(period + 1, 3) * [rng.uniform(0.1, 1), *rng.choice([0, 0.3], 2)]
    return filled(move, shocks, [1.0, 0.0, 1.0], rng.choice([0, 0.5]), 10 * np.eye(period + 1))


def rank_deficient(rng):
    size, rank = rng.integers(3, SIZE + 1), rng.integers(2, 4)
    move = rng.normal(size=(size, size - 1)) @ rng.normal(size=(size - 1, size))
    move *= 0.95 / np.abs(np.linalg.eigvals(move)).max()
    start = rng.normal(size=(size, rng.integers(2, size + 1)))
    return filled(move, rng.normal(size=(size, rank)), rng.normal(size=(2, size)), [0.0, rng.choice([0, 0.5])], start)


class Dense:
    """Every state and observation as a linear map of one vector of standard normal noise."""

    def __init__(self, model, rows):
        size, sensors = len(model.move), len(model.read)
        means, loadings = [np.full(size, 3.0)], [model.start @ np.eye(size, size * rows)]
        for row in range(1, rows):
            means.append(model.move @ means[-1])
            loadings.append(model.move @ loadings[-1] + model.shocks @ np.eye(size, size * rows, size * row))
        look = np.kron(np.eye(rows), model.read)
        self.shape, self.x_mean = (rows, size), np.hstack(means)
        self.x = np.pad(np.vstack(loadings), [(0, 0), (0, rows * sensors)])
        self.y_mean = look @ self.x_mean
        self.y = np.hstack([look @ np.vstack(loadings), np.diag(np.tile(model.noise_sd, rows))])

    def draw(self, rng):
        y = (self.y_mean + self.y @ rng.normal(size=self.y.shape[1])).reshape(self.shape[0], -1)
        y[rng.random(y.shape) < 0.1] = np.nan
        y[rng.integers(len(y)) :][: rng.integers(6)] = np.nan
        return y

    def given(self, y):
        """The states' mean, and a root of their joint covariance."""
        seen = ~np.isnan(y.ravel())
        noise = np.linalg.lstsq(self.y[seen], (y.ravel() - self.y_mean)[seen])[0]
        free = linalg.null_space(self.y[seen])
        return (self.x_mean + self.x @ noise).reshape(self.shape), (self.x @ free).reshape(*self.shape, -1)


def case(family, seed):
    rng = np.random.default_rng(seed)
    model = family(rng)
    dense = Dense(model, ROWS)
    y = dense.draw(rng)
    return model, ss.Data(y), *dense.given(y)


@pytest.mark.parametrize(
    ("family", "engine"),
    [
        pytest.param(family, engine, id=f"{family.__name__}-{engine.name}", marks=[pytest.mark.slow] * is_slow)
        for family in (arma, arima, seasonal, rank_deficient)
        for engine, is_slow in [(ss.Kalman(), family is not arima), (ss.UKF(), True)]
    ],
)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_the_smoother_equals_the_dense_computation(engine, family, seed):
    model, data, mean, root = case(family, seed)
    found = ss.smooth(model, data, {}, engine)
    assert_allclose(found.mean, mean, **EXACT)
    assert_allclose(found.cov, root @ root.swapaxes(1, 2), **EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("family", [arima, arma, seasonal, rank_deficient])
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32))
def test_path_draws_obey_the_model_and_the_data_exactly(family, seed):
    model, data, mean, root = case(family, seed)
    offsets = np.reshape(ss.smooth(model, data, {}, draws=2000, seed=seed).draws - mean, (2000, -1))
    axes, lengths, _ = np.linalg.svd(root.reshape(mean.size, -1))
    free = np.count_nonzero(lengths > 1e-9)
    # Rounded, a singular covariance has variances near 1e-14 where it had none, and draws have their square roots.
    assert_allclose(offsets @ axes[:, free:], 0, atol=1e-5)
    exact = ~np.isnan(data.y[:, 0]) & (model.noise_sd[0] == 0)
    assert_allclose((offsets.reshape(2000, ROWS, SIZE) @ model.read[0])[:, exact], 0, **EXACT)
    wide = np.count_nonzero(lengths > 1e-5)
    whitened = offsets @ axes[:, :wide] / lengths[:wide]
    assert np.abs(whitened.mean(0)).max() < 6 / np.sqrt(2000)
    assert np.abs(whitened.T @ whitened / 2000 - np.eye(wide)).max() < 6 * np.sqrt(2 / 2000)


@pytest.mark.slow
@pytest.mark.parametrize("family", [arima, seasonal])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_predictions_in_gaps_equal_the_dense_computation(family, seed):
    model, data, mean, root = case(family, seed)
    found = ss.predict(model, data, {}, ss.Data(t=data.t), draws=2)
    assert_allclose(found.mean, mean @ model.read.T, **EXACT)
    assert_allclose(found.sd, np.sqrt(((model.read @ root) ** 2).sum(-1) + model.noise_sd**2), **EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("family", [arima, seasonal])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_the_diffuse_smoother_equals_generalized_least_squares(family, seed):
    rng = np.random.default_rng(seed)
    model = family(rng)
    dense = Dense(Matrices(model.move, model.shocks, model.read, model.noise_sd, np.eye(SIZE)), ROWS)
    y = dense.draw(rng)
    seen = ~np.isnan(y.ravel())
    # The first state is flat: take it out of the observations, condition the noise on the rest, and solve for it.
    (start, noise), residual = np.split(dense.y[seen], [SIZE], 1), (y.ravel() - dense.y_mean)[seen]
    contrasts = linalg.null_space(start.T, 1e-11).T
    solve = dense.x[:, :SIZE] @ np.linalg.pinv(start, 1e-11)
    loading = dense.x[:, SIZE:] - solve @ noise
    mean = dense.x_mean + solve @ residual + loading @ np.linalg.lstsq(contrasts @ noise, contrasts @ residual)[0]
    variances = ((loading @ linalg.null_space(contrasts @ noise)) ** 2).sum(1)
    unknown = np.abs(dense.x[:, :SIZE] @ linalg.null_space(start, 1e-11)).sum(1) > 1e-9
    found = ss.smooth(model, ss.Data(y), {}, ss.DiffuseKalman())
    assert np.isinf(found.sd).ravel().tolist() == unknown.tolist()
    assert_allclose(np.ravel(found.mean)[~unknown], mean[~unknown], rtol=1e-7, atol=1e-7)
    assert_allclose(np.ravel(found.sd)[~unknown] ** 2, variances[~unknown], rtol=1e-7, atol=1e-7)


def test_the_airline_model_equals_statsmodels():
    import statsmodels.api as sm

    y = np.random.default_rng(0).normal(size=144).cumsum()
    y[[5, 20]] = np.nan
    peer = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    peer.ssm.initialize_known(np.full(27, 3.0), 50 * np.eye(27))
    right = peer.smooth([-0.4, -0.6, 1.0])
    move, shocks, read = (np.array(peer.ssm[name]) for name in ("transition", "selection", "design"))
    found = ss.smooth(Matrices(move, shocks, read, np.zeros(1), 50**0.5 * np.eye(27)), ss.Data(y), {})
    assert_allclose(found.mean, right.smoothed_state.T, **EXACT)
    assert_allclose(found.cov, right.smoothed_state_cov.transpose(2, 0, 1), **EXACT)


class Quarters(ss.StateSpaceModel):
    """A level and a dummy season, whose lags have no noise."""

    def prior(self):
        return {"level_sd": dist.HalfNormal(1.0), "noise_sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(4), 5.0)

    def transition(self, p, x, step):
        return dist.Normal(jnp.array([x[0], -x[1:].sum(), x[1], x[2]]), jnp.array([p["level_sd"], 0.1, 0.0, 0.0]))

    def observation(self, p, x, step):
        return dist.Normal(x[0] + x[1], p["noise_sd"])


@pytest.fixture(scope="module")
def quarters():
    return ss.simulate(Quarters(), {"level_sd": 0.6, "noise_sd": 0.8}, ss.Data(t=np.arange(120)))


@pytest.mark.slow
def test_em_finds_the_maximum_when_some_states_have_no_noise(quarters):
    found, best = (ss.fit(Quarters(), quarters, engine) for engine in (ss.EM(), ss.MaximumLikelihood()))
    assert found.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)


def test_a_drawn_path_has_a_density_and_a_gradient(quarters):
    path = ss.smooth(Quarters(), quarters, {"level_sd": 0.6, "noise_sd": 0.8}, draws=1).draws[0]

    def log_moves(sd):
        return ss.System(Quarters(), quarters, {"level_sd": sd, "noise_sd": 0.8}).log_path(path, quarters)[0].sum()

    value, slope = jax.jit(jax.value_and_grad(log_moves))(0.6)
    assert np.isfinite(value)
    assert slope == pytest.approx((np.diff(path[:, 0]) ** 2 / 0.6**3 - 1 / 0.6).sum())


def test_a_subclass_with_its_own_update_still_smooths():
    class Own(ss.Kalman):
        def update(self, system, belief, y, step):
            assert belief.mean.shape == (4,)
            return super().update(system, belief, y, step)

    class OwnDiffuse(ss.DiffuseKalman):
        def step(self, system, belief, y, step):
            return super().step(system, belief, y, step)

    data, p = (
        ss.Data(np.sin(np.arange(12.0)), [0, 1, 2, 2, 3, 4, 5, 6, 7, 8, 9, 10]),
        {"level_sd": 0.6, "noise_sd": 0.8},
    )
    for own, plain in ((Own(), ss.Kalman()), (OwnDiffuse(), ss.DiffuseKalman())):
        found, right = (ss.smooth(Quarters(), data, p, engine) for engine in (own, plain))
        assert_allclose(found.mean, right.mean, atol=1e-9)
        assert_allclose(found.cov, right.cov, atol=1e-9)


@pytest.mark.slow
def test_a_particle_smoother_says_when_its_paths_collapse(quarters):
    p, engine = {"level_sd": 0.6, "noise_sd": 0.8}, ss.ParticleFilter(200)
    with pytest.warns(ss.ConvergenceWarning, match="collapsed onto one or two values at t = 0"):
        ss.smooth(Quarters(), quarters, p, engine)
    with pytest.warns(ss.ConvergenceWarning, match="collapsed onto one or two values at t = 2"):
        ss.predict(Quarters(), quarters, p, ss.Data(t=[2]), engine, draws=2)
