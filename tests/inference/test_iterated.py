import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import optimize

import statespace as ss
from benchmarks.mechanistic_models import FORTY_DAYS, OUTBREAK, Outbreak, Simulated
from tests.zoo import NOISE, WALK, LocalLevel, Walk, level_data, level_log_likelihood


def test_a_simulator_reaches_the_kalman_maximum_and_its_profile_intervals(tmp_path):
    data = level_data()
    fit = ss.fit(Simulated(LocalLevel()), data, ss.IteratedFiltering())
    grid = np.meshgrid(np.arange(5.0, 90.0, 0.5), np.arange(70.0, 170.0, 0.5))
    exact = level_log_likelihood(data.y, *grid)
    assert exact.max() - level_log_likelihood(data.y, **fit.params) < 0.1
    assert fit.log_likelihood == pytest.approx(exact.max(), abs=0.1 + 4 * fit.diagnostics["log_likelihood_se"])
    for name, values in zip(fit.params, grid, strict=True):
        inside = values[exact > exact.max() - 1.92]
        np.testing.assert_allclose(
            [fit.lower[name], fit.upper[name]], [inside.min(), inside.max()], atol=0.4 * fit.sd[name]
        )
    fit.save(tmp_path / "fit.nc")
    loaded = ss.load(tmp_path / "fit.nc")
    assert loaded.diagnostics["traces"]["level_sd"].shape == (6, 30)
    assert (loaded.summary()["mcse"] < 0.2 * loaded.summary()["sd"]).all()
    assert len(loaded.plot().axes) == 3


@pytest.mark.slow
def test_a_panel_shares_its_parameters():
    panel = ss.simulate(Walk(), WALK, ss.Panel({i: ss.Data(t=np.arange(15 + 9 * i)) for i in range(5)}))
    fit, exact = ss.fit(Simulated(Walk()), panel, ss.IteratedFiltering()), ss.fit(Walk(), panel, ss.MaximumLikelihood())
    assert exact.log_likelihood - ss.log_likelihood(Walk(), panel, fit.params) < 0.1
    np.testing.assert_allclose(list(fit.sd.values()), list(exact.sd.values()), rtol=0.2)


@pytest.mark.slow
def test_vague_priors_far_units_and_a_parameter_of_the_first_state():
    class Vague(ss.StateSpaceModel):
        def prior(self):
            scales = {"q": dist.HalfCauchy(100.0), "r": dist.HalfCauchy(100.0)}
            return scales | {
                "mean": dist.Normal(0, 1e4),
                "first": dist.Normal(0, 1e3),
                "b": dist.Normal(jnp.zeros(2), 100),
            }

        def initial(self, p):
            return dist.Normal(p["first"], 0.1)

        def transition(self, p, x, step):
            return dist.Normal(0.7 * x, p["q"])

        def observation(self, p, x, step):
            return dist.Normal(p["mean"] + x + p["b"] @ step.inputs["u"], p["r"])

    truth = {"q": 0.5, "r": 0.8, "mean": -700.0, "first": 5.0, "b": [2.0, 0.03]}
    data = ss.simulate(Vague(), truth, ss.Data(u=NOISE[:240].reshape(-1, 2) * [1, 100]))
    fit, exact = ss.fit(Simulated(Vague()), data, ss.IteratedFiltering()), ss.fit(Vague(), data, ss.MaximumLikelihood())
    assert exact.log_likelihood - ss.log_likelihood(Vague(), data, fit.params) < 0.3


@pytest.mark.slow
def test_a_variance_of_zero_gets_an_interval_from_zero():
    data = ss.Data(NOISE[:100])
    with pytest.warns(ss.BoundaryWarning, match="estimate of q"):
        fit = ss.fit(Simulated(Walk()), data, ss.IteratedFiltering(particles=5000))

    def profile(q):
        return -optimize.minimize_scalar(
            lambda r: -ss.log_likelihood(Walk(), data, {"q": q, "r": r}), bounds=(0.5, 2)
        ).fun

    assert fit.lower["q"] == 0
    assert 1.2 < profile(0.0) - profile(float(fit.upper["q"])) < 3.0


@pytest.mark.slow
def test_parameters_that_only_enter_as_a_product_are_reported():
    class Product(Walk):
        def prior(self):
            return {"a": dist.LogNormal(), "b": dist.LogNormal(), "r": 1.0, "q": lambda p: p["a"] * p["b"]}

    with pytest.warns(ss.ConvergenceWarning, match="do not determine"):
        fit = ss.fit(Simulated(Product()), ss.simulate(Walk(), WALK, ss.Data(t=np.arange(100))), ss.IteratedFiltering())
    assert np.isnan(fit.sd["a"])
    assert fit.lower["q"] < 0.3 < fit.upper["q"] < 0.7


@pytest.mark.slow
def test_an_outbreak_passes_the_truths_likelihood():
    data, many = ss.simulate(Outbreak(), OUTBREAK, FORTY_DAYS), ss.ParticleFilter(20_000)
    fit = ss.fit(Outbreak(), data, ss.IteratedFiltering())
    assert ss.log_likelihood(Outbreak(), data, fit, many) > ss.log_likelihood(Outbreak(), data, OUTBREAK, many) - 0.1


@pytest.mark.slow
def test_it_runs_in_a_study():
    options = {"truth": WALK, "design": ss.Data(t=np.arange(80)), "replicates": 6}
    found, exact = (
        ss.study(Simulated(Walk()), ss.IteratedFiltering(), **options),
        ss.study(Walk(), ss.MaximumLikelihood(), **options),
    )
    assert np.abs(found.summary()["bias"] - exact.summary()["bias"]).max() < 0.2
