import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import statespace as ss
from statespace.models.emulator import Cosso, GaussianProcess, SplineANOVA, emulate
from statespace.models.emulator.anova import ROUGH

RANDOM = np.random.default_rng(0)
X, NEW = (RANDOM.random((count, 3)) * [1, 20, 0.1] + [5, -3, 0] for count in (40, 7))
Y = 50 + np.sin(4 * X[:, 0]) + X[:, 1] * X[:, 2] + RANDOM.normal(0, 0.1, 40)
PARAMS = {"mean": 49.0, "signal_sd": 1.7, "length_scales": np.array([0.4, 15.0, 0.2]), "noise_sd": 0.15}


@pytest.mark.parametrize(
    ("kind", "nu"),
    [
        ("squared_exponential", np.inf),
        *(pytest.param(f"matern{n}2", n / 2, marks=pytest.mark.slow) for n in (1, 3, 5)),
    ],
)
def test_the_process_is_that_of_scikit_learn(kind, nu):
    kernel = 1.7**2 * kernels.Matern(PARAMS["length_scales"], nu=nu)
    peer = GaussianProcessRegressor(kernel, alpha=0.15**2, optimizer=None).fit(X, Y - 49)
    mean, cov = peer.predict(NEW, return_cov=True)
    model, data = GaussianProcess(kind), ss.Data(Y, x=X)
    surface = model.condition(PARAMS, data)
    assert_allclose(surface.mean(NEW), mean + 49, atol=1e-7)
    assert_allclose(surface.covariance(NEW), cov, atol=1e-8)
    assert_allclose(surface.variance(NEW), np.diag(cov), atol=1e-8)
    assert_allclose(ss.log_likelihood(model, data, PARAMS), peer.log_marginal_likelihood_value_, atol=1e-6)
    assert_allclose(np.cov(surface.sample(NEW, 40_000).T), cov, atol=5 * cov.max() * np.sqrt(2 / 40_000))
    left = GaussianProcessRegressor(kernel, alpha=0.15**2, optimizer=None).fit(X[1:], Y[1:] - 49)
    mean, sd = left.predict(X[:1], return_std=True)
    assert_allclose(surface.leave_one_out().loc[0, ["mean", "sd"]], [mean[0] + 49, np.hypot(sd[0], 0.15)], atol=1e-7)


def test_a_spline_of_one_input_is_that_of_scipy():
    x, y, penalty = np.sort(X[:, 1]), Y[np.argsort(X[:, 1])], 3.0
    term_sd = 0.2 * np.sqrt(ROUGH * np.ptp(x) ** 3 / penalty)
    surface = SplineANOVA().condition({"term_sd": [term_sd], "noise_sd": 0.2}, ss.Data(y, x=x))
    peer, grid = make_smoothing_spline(x, y, lam=penalty), np.linspace(x[0], x[-1], 50)
    assert_allclose(surface.mean(grid), peer(grid), atol=1e-7)
    assert_allclose(surface.mean([x[-1] + 4]), peer(x[-1]) + 4 * peer(x[-1], 1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [GaussianProcess("matern52"), SplineANOVA(), SplineANOVA("gaussian")])
def test_the_gradient_is_that_of_the_likelihood_and_missing_runs_count_for_nothing(model):
    data = ss.Data(np.r_[Y, np.nan], x=np.vstack([X, X.mean(0)]))
    target = ss.Target(model, data)
    position = jax.jit(lambda: target.unconstrain(model.start(data)))()
    value = jax.jit(lambda position: target.log_likelihood(position))
    differences = [(value(position + step) - value(position - step)) / 2e-5 for step in 1e-5 * np.eye(len(position))]
    assert_allclose(jax.jit(jax.grad(value))(position), differences, rtol=1e-4, atol=1e-5)
    assert_allclose(value(position), ss.log_likelihood(model, ss.Data(Y, x=X), target.constrain(position)))


def additive(count=150):
    random = np.random.default_rng(1)
    x = random.random((count, 5))
    return x, np.sin(2 * np.pi * x[:, 1]) + 12 * (x[:, 0] - 0.5) * (x[:, 3] - 0.5) + random.normal(0, 0.1, count)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Cosso(), Cosso(adaptive=False), Cosso("gaussian")])
def test_cosso_sets_the_useless_terms_to_zero(model):
    shares = emulate(*additive(), model).shares(list("abcde"))
    assert_allclose(shares[["b", "a × d"]], [1 / 3, 2 / 3], atol=0.04)
    assert not shares.filter(regex="[ce]").any()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gp", "matern", "spline", SplineANOVA(criterion="gcv"), SplineANOVA("gaussian")])
def test_tuning_finds_the_noise_and_the_shares(model):
    surface = emulate(*additive(), model)
    assert surface.params["noise_sd"] == pytest.approx(0.1, rel=0.35)
    assert surface.shares()["x1"] == pytest.approx(1 / 3, abs=0.04)
    assert 0.7 < surface.leave_one_out()["z"].std() < 1.3


@pytest.mark.slow
def test_hyperparameters_go_to_the_general_engines():
    data = ss.Data(Y, x=X)
    tuned, best, sampled = (ss.fit(GaussianProcess(), data, e) for e in (None, ss.Laplace(), ss.NUTS(300, 300, 2)))
    assert_allclose(tuned.params["noise_sd"], best.params["noise_sd"], rtol=0.1)
    assert sampled.lower["noise_sd"] < tuned.params["noise_sd"] < sampled.upper["noise_sd"]


@pytest.mark.slow
@pytest.mark.parametrize("emulator", ["gp", "additive", "spline", "acosso"])
def test_degenerate_designs_give_the_runs_back(emulator):
    clustered = np.vstack([0.3 + 1e-7 * RANDOM.normal(size=(180, 2)), RANDOM.random((20, 2))])
    repeated = np.tile(RANDOM.random((20, 2)), (10, 1))
    constant = np.c_[RANDOM.random(200), np.full(200, 7.0)]
    for x, y in [*((x, np.sin(3 * x[:, 0])) for x in (clustered, repeated, constant)), (repeated, np.full(200, 4.2))]:
        surface = emulate(x, y, emulator)
        assert_allclose(surface.mean(x), y, atol=0.01)
        for values in (surface.variance(x), surface.sample(x, 2), surface.leave_one_out(), surface.shares()):
            assert np.isfinite(np.asarray(values)).all()


@pytest.mark.parametrize(
    ("x", "y", "emulator", "message"),
    [
        (X, Y, "kriging", "must be gp, additive"),
        (X[:5], Y, "gp", "one y and a row of x for each run"),
        (np.where(np.arange(40)[:, None] == 3, np.nan, X), Y, "gp", "input of row 3 is missing"),
        (np.zeros(12_001), np.zeros(12_001), "gp", "takes up to 12,000"),
    ],
)
def test_refusals(x, y, emulator, message):
    with pytest.raises(ss.InputError, match=message):
        emulate(x, y, emulator)
