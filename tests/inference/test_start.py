"""First states that are partly diffuse, stationary and known."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from tests.zoo import NOISE, WALK, Walk

RESULTS = Path(sm.tsa.statespace.__file__).parent / "tests" / "results"


class Started(ss.StateSpaceModel):
    first: tuple
    move: np.ndarray
    shocks: np.ndarray
    read: np.ndarray
    noise: np.ndarray

    def initial(self, p):
        return self.first

    def transition(self, p, x, step):
        return dist.MultivariateNormal(self.move @ x, self.shocks)

    def observation(self, p, x, step):
        return dist.MultivariateNormal(self.read @ x, self.noise)


@pytest.fixture(scope="module")
def growth():
    macro = sm.datasets.macrodata.load_pandas().data
    return np.log(macro[["realgdp", "realcons"]]).iloc[:21].diff().iloc[1:].to_numpy() * 400


def assert_equals_kfas(found, name, diffuse_rows):
    """Within the diffuse rows KFAS's means are wrong, as statsmodels' tests note: one is twice an exact observation."""
    kfas = pd.read_csv(RESULTS / f"results_exact_initial_{name}_R.csv")[:20]
    assert_allclose(found.mean[diffuse_rows:], kfas[["alphahat_1", "alphahat_2"]][diffuse_rows:], atol=1e-6)
    assert_allclose(np.reshape(found.cov, (20, 4)), kfas[[f"V_{i}" for i in range(1, 5)]], atol=1e-6)
    # It also leaves out the normal's constant for each direction that is settled.
    assert found.log_likelihood + diffuse_rows * np.log(2 * np.pi) / 2 == pytest.approx(kfas["llf"][0], abs=1e-6)


@pytest.mark.parametrize(
    "second", [ss.Stationary(), dist.Normal(0.0, (3 / (1 - 0.4**2)) ** 0.5)], ids=["solved", "known"]
)
def test_a_partly_diffuse_start_equals_kfas(growth, second):
    move, shocks = np.array([[0.5, 0.3], [0.2, 0.4]]), np.diag([2.0, 3.0])
    found = ss.smooth(Started((ss.Diffuse(), second), move, shocks, np.eye(2), np.zeros((2, 2))), ss.Data(growth), {})
    assert_equals_kfas(found, "var1_mixed", 1)
    assert_allclose(found.mean, growth)


def test_a_diffuse_factor_model_equals_kfas(growth):
    move, read = np.array([[0.9, 0.1], [1.0, 0.0]]), np.array([[0.5, 0.0], [1.0, 0.0]])
    model = Started((ss.Diffuse(2),), move, np.diag([1.0, 0.0]), read, np.diag([1.5, 2.0]))
    assert_equals_kfas(ss.smooth(model, ss.Data(growth), {}), "dfm", 2)


def test_a_stationary_start_equals_kfas():
    y = np.diff(pd.read_csv(RESULTS / "results_wpi1_ar3_stata.csv")["wpi"])
    y[9:20] = np.nan
    move, shocks = np.vstack([[0.5270715, 0.0952613, 0.2580355], np.eye(2, 3)]), np.diag([0.5307459, 0, 0])
    found = ss.smooth(Started((ss.Stationary(3),), move, shocks, np.eye(1, 3), np.zeros((1, 1))), ss.Data(y), {})
    kfas = pd.read_csv(RESULTS / "results_smoothing3_R.csv")
    assert_allclose(found.mean, kfas[["alphahat1", "alphahat2", "alphahat3"]], atol=1e-6)
    assert found.log_likelihood == pytest.approx(-130.0310409, abs=1e-6)


def test_a_stationary_vector_autoregression_equals_statsmodels():
    y = NOISE[:80].reshape(40, 2)
    peer = sm.tsa.VARMAX(y, order=(2, 0), trend="n", measurement_error=True)
    right = peer.smooth([0.5, 0.2, -0.3, 0.1, 0.1, 0.4, 0.0, -0.2, 1.0, 0.3, 0.8, 0.5, 0.2])
    move, select, cov, read, noise = (
        peer.ssm[x] for x in ("transition", "selection", "state_cov", "design", "obs_cov")
    )
    found = ss.smooth(Started((ss.Stationary(4),), move, select @ cov @ select.T, read, noise), ss.Data(y), {})
    assert (found.engine, found.log_likelihood) == ("Kalman", pytest.approx(right.llf, abs=1e-8))
    assert_allclose(found.mean, right.smoothed_state.T, atol=1e-8)


class TrendAndCycle(ss.StateSpaceModel):
    def prior(self):
        return {"level_sd": dist.HalfNormal(1.0), "ar": dist.Uniform(-1.0, 1.0)}

    def initial(self, p):
        return ss.Diffuse(at=50.0), ss.Stationary()

    def transition(self, p, x, step):
        return dist.Normal(jnp.array([x[0], p["ar"] * x[1]]), jnp.array([p["level_sd"], 1.0]))

    def observation(self, p, x, step):
        return dist.Normal(x.sum(), 0.5)


TRUTH = {"level_sd": 0.7, "ar": -0.6}


@pytest.fixture(scope="module")
def data():
    return ss.simulate(TrendAndCycle(), TRUTH, ss.Data(t=np.arange(80)))


def test_a_diffuse_level_beside_a_stationary_cycle_equals_statsmodels(data):
    peer = sm.tsa.UnobservedComponents(np.asarray(data.y), "local level", autoregressive=1, use_exact_diffuse=True)
    right, found = peer.smooth([0.25, 0.49, 1.0, -0.6]), ss.smooth(TrendAndCycle(), data, TRUTH)
    assert data.latent[0, 0] == 50
    assert found.log_likelihood == pytest.approx(right.llf, abs=1e-8)
    assert_allclose(found.mean, right.smoothed_state.T, atol=1e-8)
    assert_allclose(found.cov, right.smoothed_state_cov.transpose(2, 0, 1), atol=1e-8)


@pytest.mark.slow
def test_em_honours_the_start(data):
    found, best = (ss.fit(TrendAndCycle(), data, engine) for engine in (ss.EM(), ss.MaximumLikelihood()))
    assert found.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)
    assert best.diagnostics["diffuse_states"] == 1


def test_a_path_has_the_density_of_its_proper_part_alone(data):
    system, path = ss.System(TrendAndCycle(), data, TRUTH), data.latent + np.array([1e3, 0.0])
    assert system.log_path(path, data)[0][0] == pytest.approx(dist.Normal(0, 1 / 0.8).log_prob(path[0, 1]))


def test_a_stationary_mean_and_an_uneven_clock_are_solved_for():
    class Reverting(Walk):
        def initial(self, p):
            return ss.Stationary()

        def transition(self, p, x, step):
            kept = jnp.exp(-p["q"] * step.dt)
            return dist.Normal(7 + kept * (x - 7), 2 * jnp.sqrt(1 - kept**2))

    empty = ss.Data([np.nan, np.nan, 1.0], [0.0, 0.01, 5.0])
    found = ss.filter(Reverting(), empty, WALK)
    assert_allclose([found.mean[0, 0], found.sd[0, 0]], [7, 2])
    with pytest.warns(ss.ConvergenceWarning, match="broke down at t = 0"):
        ss.filter(Started((ss.Stationary(1),), *np.ones((4, 1, 1))), ss.Data([1.0]), {})


def test_stationary_states_cannot_follow_a_random_walk():
    model = Started((ss.Diffuse(), ss.Stationary()), np.array([[1.0, 0.0], [0.5, 0.5]]), *[np.eye(2)] * 3)
    assert np.isnan(ss.log_likelihood(model, ss.Data(np.ones((3, 2))), {}))


@pytest.mark.parametrize("engine", [ss.DiffuseKalman(), ss.Kalman()], ids=["diffuse", "proper"])
def test_a_prediction_that_is_nan_is_no_missing_observation(engine):
    class Rooted(Walk):
        def observation(self, p, x, step):
            return dist.Normal(x + jnp.sqrt(p["q"] - step.t), p["r"])

    assert not np.isfinite(ss.log_likelihood(Rooted(), ss.Data([1.0, 2.0, 3.0]), {"q": 1.5, "r": 1.0}, engine))


def test_what_cannot_honour_a_diffuse_start_refuses_it(data):
    class Counts(TrendAndCycle):
        def observation(self, p, x, step):
            return dist.Poisson(jnp.exp(x.sum()))

    for engine in (ss.Kalman(), ss.UKF(), ss.ParticleFilter()):
        with pytest.raises(ss.EngineError, match="is diffuse; DiffuseKalman would work"):
            ss.filter(TrendAndCycle(), data, TRUTH, engine)
    for engine in (ss.LiuWest(), ss.EnsembleKalman(), ss.Gibbs(blocks=[ss.StateWalkBlock()])):
        with pytest.raises(ss.EngineError, match="proper first state"):
            ss.fit(TrendAndCycle(), data, engine)
    with pytest.raises(ss.EngineError, match="wide normal"):
        ss.fit(Counts(), data)
