"""The quadrature filter, Laplace over the whole path and the twisted particle filter, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import optimize, stats

import statespace as ss
from benchmarks import count_models
from benchmarks.hidden_ar import OBSERVATIONS, HiddenAR, distance_from_maximum, grid_filter, simulated, windows
from tests.zoo import LINEAR, linear_case

slow = pytest.mark.slow
TWISTED = ss.ParticleFilter(100, "twisted")


def with_gaps(kind, mean, rows=300):
    model = HiddenAR(kind)
    data, p = simulated(model, mean, 0.9, 0.5, rows)
    y = np.array(data.y, float)
    y[[0, 17, 18, 19, rows - 1]] = np.nan
    grids = windows(model, y, mean - 8, mean + 8)
    return model, ss.Data(y), p, grids


@pytest.mark.parametrize(
    ("kind", "mean"),
    [("Poisson", -1.5), ("Poisson", 9.0), *(pytest.param(kind, 0.0, marks=slow) for kind in OBSERVATIONS)],
)
def test_the_default_filter_agrees_with_a_grid(kind, mean):
    model, data, p, grids = with_gaps(kind, mean)
    if mean > 5:  # a missing row's grid would be too coarse for its neighbours
        data, _ = simulated(model, mean, 0.9, 0.5, 300)
        data, grids = ss.Data(data.y), windows(model, np.asarray(data.y), mean - 8, mean + 8)
    exact, weights = jax.jit(lambda: grid_filter(model, p, data.y, grids))()
    means = (weights * grids).sum(1)
    sd = np.sqrt((weights * grids**2).sum(1) - means**2)
    found = ss.filter(model, data, p)
    assert found.engine == "QuadratureFilter"
    assert found.log_likelihood == pytest.approx(float(exact), abs=0.06)
    assert_allclose((found.mean[:, 0] - means) / sd, 0, atol=0.06)
    assert_allclose(found.sd[:, 0], sd, rtol=0.1)
    assert (found.pointwise_log_likelihood[np.isnan(data.y)] == 0).all()


class OneCount(ss.StateSpaceModel):
    def prior(self):
        return {"mean": dist.Normal(), "sd": dist.HalfNormal()}

    def initial(self, p):
        return dist.Normal(p["mean"], p["sd"])

    def transition(self, p, x, step):
        return dist.Normal(x, 1.0)

    def observation(self, p, x, step):
        return dist.Poisson(jnp.exp(x))


@pytest.mark.parametrize(
    ("mean", "sd", "count", "ends"),
    [
        (0.0, 1.0, 1e6, (13.8, 13.83)),
        (14.0, 1.0, 0.0, (-2, 6)),
        (0.0, 3.0, 0.0, (-25, 5)),
        (0.0, 1e3, 0.0, (-8e3, 10)),
        (0.0, 1e5, 0.0, (-8e5, 10)),
        (0.0, 1e5, 3.0, (-15, 5)),
    ],
)
def test_a_count_of_a_million_is_as_safe_as_a_zero(mean, sd, count, ends):
    x, spacing = np.linspace(*ends, 400_001, retstep=True)
    log_joint = stats.norm.logpdf(x, mean, sd) + stats.poisson.logpmf(count, np.exp(x))
    weights = np.exp(log_joint - log_joint.max())
    data, p = ss.Data([count]), {"mean": mean, "sd": sd}
    value, slopes = jax.value_and_grad(lambda p: ss.log_likelihood(OneCount(), data, p))(p)
    assert value == pytest.approx(log_joint.max() + np.log(weights.sum() * spacing), abs=1e-4)
    scores = (x - mean) / sd
    assert slopes["mean"] * sd == pytest.approx(np.average(scores, weights=weights), abs=1e-3)
    assert slopes["sd"] * sd == pytest.approx(np.average(scores**2 - 1, weights=weights), abs=1e-3)


@pytest.mark.parametrize("engine", [ss.PathLaplace(), pytest.param(ss.QuadratureFilter(), marks=slow)])
def test_a_linear_gaussian_model_is_smoothed_exactly(engine):
    model, data, dense = linear_case(2, 2)
    found, (mean, cov) = ss.smooth(model, data, LINEAR, engine, draws=4000), dense.states(np.asarray(data.y))
    assert found.log_likelihood == pytest.approx(dense.log_likelihood(np.asarray(data.y)), abs=1e-9)
    assert_allclose(found.mean, mean, atol=1e-9)
    assert_allclose(found.cov, cov, atol=1e-9)
    joint = dense.joint(np.asarray(data.y))[1]
    scale = np.sqrt(np.diag(joint))
    assert_allclose((np.cov(found.draws.reshape(4000, -1).T) - joint) / np.outer(scale, scale), 0, atol=0.1)


def dense_laplace(model, y, p):
    """With all the states as one vector."""

    def energy(x):
        moves = model.transition(p, x[:-1], None).log_prob(x[1:]).sum() + model.initial(p).log_prob(x[0])
        return -moves - model.observation(p, x, None).log_prob(y).sum()

    slope, hessian = jax.jit(jax.grad(energy)), jax.jit(jax.hessian(energy))
    mode = optimize.minimize(jax.jit(energy), np.zeros(len(y)), jac=slope, hess=hessian, method="trust-exact").x
    mode = mode - np.linalg.solve(hessian(mode), slope(mode))
    return -float(energy(mode)) - np.linalg.slogdet(hessian(mode) / (2 * np.pi))[1] / 2


@slow
@pytest.mark.parametrize("model", [HiddenAR("Student's t"), HiddenAR("Bernoulli"), count_models.Ricker()])
def test_laplace_over_the_path_and_its_derivatives_equal_a_dense_computation(model):
    p = {"mean": 0.3, "persistence": 0.8} if isinstance(model, HiddenAR) else {"growth": 1.8}
    data = ss.simulate(model, p | {"noise_sd": 0.3}, ss.Data(t=np.arange(40)))
    low, middle, high = (dense_laplace(model, data.y, p | {"noise_sd": 0.3 + h}) for h in (-1e-3, 0, 1e-3))

    def ours(sd):
        return ss.log_likelihood(model, data, p | {"noise_sd": sd}, ss.PathLaplace())

    assert ours(0.3) == pytest.approx(middle, abs=1e-7)
    assert jax.grad(ours)(0.3) == pytest.approx((high - low) / 2e-3, rel=1e-3)
    assert jax.hessian(ours)(0.3) == pytest.approx((high + low - 2 * middle) / 1e-6, rel=1e-3)


def test_the_twisted_filter_is_unbiased_with_little_noise():
    model, data, p, grids = with_gaps("Poisson", 0.5)
    exact = jax.jit(lambda: grid_filter(model, p, data.y, grids)[0])()
    errors = np.array([ss.log_likelihood(model, data, p, TWISTED, seed) for seed in range(200)]) - exact
    assert errors.std() < 0.3
    assert abs(np.exp(errors).mean() - 1) < 4 * np.exp(errors).std() / np.sqrt(200)


@slow
def test_the_smoothers_agree_with_a_grid():
    """Laplace's method gives the mode, which at low counts lies above the mean."""
    model, data, p, grids = with_gaps("Poisson", -0.5, 60)
    weights = np.array(grid_filter(model, p, data.y, grids)[1])
    for row in reversed(range(len(data) - 1)):
        ahead = p["mean"] + p["persistence"] * (grids[row] - p["mean"])
        joint = stats.norm.pdf(grids[row + 1][:, None], ahead, p["noise_sd"]) * weights[row]
        weights[row] = weights[row + 1] @ (joint / (joint.sum(1, keepdims=True) + 1e-300))
    mean = (weights * grids).sum(1)
    sd = np.sqrt((weights * grids**2).sum(1) - mean**2)
    for engine, error in ((None, 0.2), (ss.ParticleFilter(4000, "twisted"), 0.1), (ss.PathLaplace(), 0.4)):
        found = ss.smooth(model, data, p, engine)
        assert_allclose((found.mean[:, 0] - mean) / sd, 0, atol=error)
        assert_allclose(found.sd[:, 0], sd, rtol=min(error, 0.15))


@pytest.mark.parametrize(
    "name", ["five sites", *(pytest.param(x, marks=slow) for x in ("a trend and a season", "twelve items"))]
)
def test_many_states_or_series_agree_with_particles(name):
    model, data, p = count_models.simulated(name)
    y = np.array(data.y[:40], float)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    data = ss.Data(y, np.r_[0, 1, 1, np.arange(2, 39)])
    exact = np.mean([ss.log_likelihood(model, data, p, ss.ParticleFilter(1000, "twisted"), seed) for seed in range(8)])
    assert ss.log_likelihood(model, data, p) == pytest.approx(exact, abs=0.25)


@slow
def test_the_twisted_filter_stays_out_of_a_funnel():
    model, data, p = count_models.simulated("a level and a volatility")
    found = ss.log_likelihood(model, data, p, ss.ParticleFilter(5000, "twisted"))
    assert found == pytest.approx(float(ss.log_likelihood(model, data, p)), abs=4)


@slow
@pytest.mark.parametrize("kind", OBSERVATIONS)
def test_the_defaults_maximum_is_the_grids(kind):
    model = HiddenAR(kind)
    data, _ = simulated(model, -1.0, 0.9, 0.5, 2000)
    assert distance_from_maximum(model, data, ss.fit(model, data, ss.MaximumLikelihood())) < 0.2


@slow
def test_the_pound_and_the_dollar(shared_data):
    y = pd.read_csv(shared_data / "reference" / "pound_dollar.csv")["return"].to_numpy()
    fit = ss.fit(HiddenAR("volatility"), ss.Data(y - y.mean()), ss.MaximumLikelihood())
    assert fit.log_likelihood == pytest.approx(-918.65, abs=0.02)
    found = fit.params["persistence"], fit.params["noise_sd"], np.exp(fit.params["mean"] / 2)
    assert_allclose(found, [0.974, 0.171, 0.632], atol=1e-3)


@slow
@pytest.mark.parametrize("engine", [ss.QuadratureFilter(), ss.PathLaplace(), TWISTED])
def test_they_lower_for_cuda(engine):
    model, data, p, _ = with_gaps("Poisson", 0.0, 30)

    def value(p):
        return ss.log_likelihood(model, data, p, engine)

    lowered = jax.jit(value if engine.random else jax.grad(value)).trace(p).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


class ManyRates(OneCount):
    def initial(self, p):
        return dist.Normal(jnp.full(4, p["mean"]), p["sd"])

    def observation(self, p, x, step):
        return dist.Poisson(jnp.exp(x).sum())


def test_what_does_not_apply_is_refused():
    data, p = ss.Data([3.0, 1.0]), {"mean": 0.0, "sd": 1.0}
    assert ManyRates().choose_integrator(data, None).name == "LaplaceFilter"
    with pytest.raises(ss.EngineError, match=r"at most 3 linear combinations of the state, but .* depends on 4"):
        ss.filter(ManyRates(), data, p, ss.QuadratureFilter())
    for engine in (ss.PathLaplace(), TWISTED):
        with pytest.raises(ss.EngineError, match="needs the whole series"):
            ss.online(OneCount(), p, engine).update(1.0)
    with pytest.raises(ss.EngineError, match="PathLaplace needs the whole series"):
        ss.fit(OneCount(), data, ss.IBIS(filter=ss.PathLaplace()))
