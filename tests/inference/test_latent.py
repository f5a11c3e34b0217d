import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import optimize, stats

import statespace as ss
from benchmarks.problems import PoissonLogNormal
from tests.zoo import LocalLevel, Regression, level_data, level_log_likelihood


class Effects(ss.LatentModel):
    """Normal throughout, so that everything is known exactly."""

    shape: tuple = ()

    def prior(self):
        return {"mean": dist.Normal(50.0, 20.0), "sd": dist.HalfNormal(10.0)}

    def latent(self, p, data):
        return dist.Normal(p["mean"] * jnp.ones(self.shape), p["sd"]).to_event(len(self.shape))

    def observation(self, p, z, data):
        return dist.Normal(z, data.inputs["error"].reshape(z.shape))


ERROR = np.geomspace(0.5, 6, 40)
Y = np.random.default_rng(0).normal(47, np.hypot(3, ERROR))
DATA, AT = ss.Data(Y, error=ERROR), {"mean": 46.0, "sd": 2.5}


def exact(mean, sd):
    return stats.norm.logpdf(Y, mean, np.hypot(sd, ERROR)).sum()


BEST = optimize.minimize(lambda x: -exact(*x), [47, 3], method="Nelder-Mead", options={"xatol": 1e-7})


class GammaCounts(ss.LatentModel):
    def prior(self):
        return {"shape": dist.HalfNormal(3.0)}

    def latent(self, p, data):
        return dist.Gamma(p["shape"], 0.01)

    def observation(self, p, z, data):
        return dist.Poisson(z)


def test_quadrature_and_its_gradient_equal_the_negative_binomial_from_zero_to_a_million():
    y = np.array([0, 1, 7, np.nan, 300, 1e6])
    value, slope = jax.value_and_grad(lambda k: ss.log_likelihood(GammaCounts(), ss.Data(y), {"shape": k}))(0.8)
    below, middle, above = (np.nansum(stats.nbinom.logpmf(y, 0.8 + h, 1 / 101)) for h in (-1e-4, 0, 1e-4))
    assert_allclose([value, slope], [middle, (above - below) / 2e-4], atol=2e-5, rtol=0)


class Mixture(ss.LatentModel):
    def prior(self):
        return {"share": dist.Beta(1.0, 1.0)}

    def latent(self, p, data):
        return dist.Bernoulli(p["share"])

    def observation(self, p, z, data):
        return dist.Normal(44 + 5 * z, 2.0)


def test_a_latent_of_few_values_is_summed_over():
    parts = np.array([0.7, 0.3]) * stats.norm.pdf(Y[:, None], [44, 49], 2)
    assert_allclose(ss.log_likelihood(Mixture(), DATA, {"share": 0.3}), np.log(parts.sum(1)).sum())


def test_each_rows_posterior_is_the_exact_one():
    found, share = ss.latents(Effects(), DATA, AT), 2.5**2 / (2.5**2 + ERROR**2)
    mean, sd = 46 + share * (Y - 46), share**0.5 * ERROR
    assert_allclose([found.mean, found.sd], [mean, sd], atol=1e-7)
    assert_allclose([found.lower, found.upper], [mean - 1.96 * sd, mean + 1.96 * sd], atol=0.01)


@pytest.mark.parametrize(
    "scheme",
    ["interwoven", *(pytest.param(s, marks=pytest.mark.slow) for s in ("sufficient", "ancillary", "alternating"))],
)
def test_em_climbs_to_the_maximum(scheme):
    fit = ss.fit(Effects(), DATA, ss.EM(scheme), start={"mean": 40.0, "sd": 8.0})
    path = fit.diagnostics["log_likelihood_path"]
    assert_allclose(path[[0, -1]], [exact(40, 8), -BEST.fun], atol=1e-4)
    assert np.diff(path).min() > -1e-9
    assert_allclose(list(fit.params.values()), BEST.x, atol=0.01)
    assert_allclose(fit.sd["mean"], (1 / (BEST.x[1] ** 2 + ERROR**2)).sum() ** -0.5, rtol=0.03)


def test_monte_carlo_em_takes_vector_latents_and_stops_by_itself():
    fit = ss.fit(Effects((2,)), ss.Data(Y.reshape(20, 2), error=ERROR.reshape(20, 2)), ss.EM())
    assert exact(**fit.params) > -BEST.fun - 0.05
    assert fit.diagnostics["iterations"] < 200


@pytest.mark.parametrize("e_step", [None, pytest.param("monte-carlo", marks=pytest.mark.slow)])
def test_em_on_states_finds_the_maximum(e_step):
    data = level_data()
    best = optimize.minimize(lambda x: -level_log_likelihood(data.y, *x), [40, 120], method="Nelder-Mead")
    fit = ss.fit(LocalLevel(), data, ss.EM(e_step=e_step))
    assert_allclose(fit.log_likelihood, -best.fun, atol=0.1 if e_step else 1e-4)


def test_the_power_posterior_over_latents_agrees_within_its_error():
    found = ss.PowerPosterior(draws=1000, warmup=600).over_latents(Effects(), DATA, AT)
    assert found.se < 0.1
    assert abs(found.log_evidence - exact(**AT)) < 4.5 * found.se
    assert abs(found.trapezoid - exact(**AT)) < 4.5 * found.trapezoid_se + 0.02


@pytest.mark.slow
def test_a_users_latent_model_runs_on_every_engine():
    model = PoissonLogNormal()
    data = ss.simulate(model, {"mean": 1.0, "sd": 0.8}, ss.Data(exposure=np.geomspace(0.5, 500, 30)))
    small = {"filter": ss.Quadrature(24), "chains": 3}
    engines = [
        ss.MaximumLikelihood(),
        ss.EM(),
        ss.EM(e_step="monte-carlo"),
        ss.NUTS(300, 300),
        ss.AdaptiveMH(1500, 600),
    ]
    engines += [ss.PowerPosterior(1000, 400, rungs=10, **small), ss.TemperedSMC(300, steps=6, **small), ss.Laplace()]
    fits = [ss.fit(model, data, engine) for engine in engines]
    assert all(abs(fit.params["mean"] - fits[0].params["mean"]) < 0.3 * fits[0].sd["mean"] for fit in fits)
    assert np.ptp([fit.log_evidence for fit in fits[-3:]]) < 0.5
    assert abs(ss.log_likelihood(model, data, fits[0], ss.PowerPosterior()) - fits[0].log_likelihood) < 0.3
    assert_allclose(ss.bootstrap(model, data, replicates=100).summary()["sd"], fits[0].summary()["sd"], rtol=0.3)
    assert ss.predict(model, data, fits[0], ss.Data(exposure=[10.0])).mean > 10


@pytest.mark.parametrize(
    ("model", "engine", "message"),
    [
        (Regression(), ss.EM(), "has neither"),
        (LocalLevel(), ss.EM("ancillary"), "take the sufficient scheme"),
        (Mixture(), ss.EM("interwoven"), "is Bernoulli"),
        (Effects((1,)), ss.NUTS(), "scalar latent.*EM would work"),
        (Effects(), ss.MAP(filter=ss.Kalman()), "integrate them with ss.Quadrature"),
    ],
)
def test_a_mismatch_is_refused(model, engine, message):
    with pytest.raises(ss.EngineError, match=message):
        ss.fit(model, DATA, engine)
