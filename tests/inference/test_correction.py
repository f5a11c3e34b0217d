"""A fit's check of its own approximation, and the sampler that corrects one."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from benchmarks import count_models
from benchmarks.hidden_ar import HiddenAR, distance_from_maximum, grid_filter, simulated, windows
from statespace.inference.correction import shifts
from tests.zoo import LocalLevel, assert_posterior, level_data, level_posterior

slow = pytest.mark.slow
BY_LAPLACE = ss.MaximumLikelihood(filter=ss.LaplaceFilter())


def test_a_biased_fit_says_how_far_it_is_and_what_to_use(tmp_path):
    model = HiddenAR("Poisson")
    data, _ = simulated(model, -1.0, 0.8, 0.8, 300)
    with pytest.warns(ss.ConvergenceWarning, match=r"LaplaceFilter is biased .* move mean by .*ss.QuadratureFilter"):
        fit = ss.fit(model, data, BY_LAPLACE)
    assert fit.diagnostics["shift"] == pytest.approx(distance_from_maximum(model, data, fit), rel=0.25)
    fit.save(tmp_path / "fit.nc")
    assert ss.load(tmp_path / "fit.nc").status == fit.status == ss.Status.BIASED

    unchecked = ss.fit(model, data, BY_LAPLACE, check=False)
    assert unchecked.diagnostics["converged"]
    assert "shift" not in unchecked.diagnostics
    assert unchecked.params == fit.params

    accurate = ss.fit(model, simulated(model, 5.0, 0.8, 0.8, 300)[0], BY_LAPLACE)
    assert accurate.diagnostics["shift"] < 0.4


def after(rounds, count):
    return next(itertools.islice(rounds, count - 1, None))


def test_each_estimate_of_the_shift_is_right_for_a_tilted_normal():
    rng, slope = np.random.default_rng(0), np.array([0.02, -30.0])
    center, root = np.array([500.0, -0.2]), np.array([[40.0, 0.0], [0.015, 0.02]])
    cov, draws = root @ root.T, center + rng.normal(size=(4000, 2)) @ root.T
    right = cov @ slope / np.sqrt(np.diag(cov))

    def objective(points):
        return (np.linalg.solve(root, (points - center).T) ** 2).sum(0) / 2

    def error(points):
        return (points - center) @ slope + rng.normal(0, 0.3, len(points))

    for found in (
        after(shifts.of_maximum(lambda _: error, objective, (center, root), np.zeros(2, bool), 100, 0.3), 30),
        after(shifts.of_posterior(lambda _: error, draws, 100, rng), 30),
        after(shifts.of_draws(lambda points: error(points) - objective(points), draws, rng), 10),
    ):
        assert (found.error < 0.07).all()
        assert (np.abs(found.move - right) < 4 * found.error).all()
    assert_allclose(found.spread, 1, atol=0.1)


@slow
@pytest.mark.parametrize("kind", ["Bernoulli", "volatility"])
def test_the_check_catches_laplace(kind):
    data, _ = simulated(HiddenAR(kind), -1.9, 0.8, 0.8, 1500)
    with pytest.warns(ss.ConvergenceWarning, match="LaplaceFilter is biased"):
        ss.fit(HiddenAR(kind), data, BY_LAPLACE)


@slow
@pytest.mark.parametrize("filter", [ss.EKF(), None])
def test_the_check_catches_a_gaussian_filter_on_a_curved_model(filter):
    model, data, _ = count_models.simulated("Kitagawa's growth")
    with pytest.warns(ss.ConvergenceWarning, match=r"[EU]KF is biased .*ss.AdaptiveMH\(filter=ss.ParticleFilter"):
        ss.fit(model, data, ss.MaximumLikelihood(filter=filter))


@slow
def test_the_check_covers_samplers_and_panels():
    model = HiddenAR("volatility")
    panel = ss.Panel({seed: simulated(model, 0.0, 0.8, 0.8, 200, seed)[0] for seed in range(3)})
    with pytest.warns(ss.ConvergenceWarning, match="LaplaceFilter is biased here: .* move mean"):
        ss.fit(model, panel, ss.IndependenceMH(300, chains=2, filter=ss.LaplaceFilter()))
    assert ss.fit(model, panel, ss.IndependenceMH(300, chains=2)).diagnostics["shift"] < 0.5


@slow
def test_an_on_line_engine_that_is_off_says_so():
    data = level_data(600)
    mean, sd, _ = level_posterior(np.asarray(data.y))
    with pytest.warns(ss.ConvergenceWarning, match=r"its posterior is biased .*ss.IBIS"):
        fit = ss.fit(LocalLevel(), data, ss.LiuWest(particles=100))
    assert any(abs(fit.params[x] - mean[x]) > 0.4 * sd[x] or not 0.5 < fit.sd[x] / sd[x] < 2 for x in mean)


class KnownPersistence(HiddenAR):
    def prior(self):
        return {"mean": dist.Normal(0.0, 2.0), "persistence": 0.6, "noise_sd": 1.0}


def test_weights_make_a_biased_posterior_exact():
    model = KnownPersistence("Poisson")
    data = ss.simulate(model, {"mean": -0.5}, ss.Data(t=np.arange(60)))
    means, grids = np.linspace(-2.5, 1.5, 61), windows(model, np.asarray(data.y), -9, 6, 50)
    values = jax.jit(jax.vmap(lambda x: grid_filter(model, model.prior() | {"mean": x}, data.y, grids)[0]))(means)
    weights = np.exp(values - values.max() - means**2 / 8)
    mean = np.average(means, weights=weights)
    sd = np.sqrt(np.average((means - mean) ** 2, weights=weights))

    fit = ss.fit(model, data, ss.ImportanceWeighted(filter=ss.LaplaceFilter(), warmup=300))
    assert_posterior(fit, {"mean": mean}, {"mean": sd})
    assert 1000 < fit.diagnostics["ess"]["mean"] < fit.diagnostics["weights_ess"] < 3300  # the weights had work to do


@slow
def test_the_independence_sampler_is_exact():
    data = level_data()
    assert_posterior(ss.fit(LocalLevel(), data, ss.IndependenceMH()), *level_posterior(np.asarray(data.y))[:2])


@slow
def test_weights_that_collapse_say_so():
    data, _ = simulated(HiddenAR("Bernoulli"), -1.9, 0.8, 0.8, 600)
    with pytest.warns(ss.ConvergenceWarning):
        fit = ss.fit(HiddenAR("Bernoulli"), data, ss.ImportanceWeighted(filter=ss.LaplaceFilter(), draws=200))
    assert fit.diagnostics["weights_ess"] < 100


@slow
def test_the_weighted_sampler_is_calibrated():
    engine = ss.ImportanceWeighted(filter=ss.PathLaplace(), draws=500, warmup=600, chains=1)
    assert ss.sbc(count_models.TrendCounts(0.1), engine, design=ss.Data(t=np.arange(25))).passed
