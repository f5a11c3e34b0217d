"""Textbook models as a user would write them, each against another program's answer or a closed form."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import statespace as ss

pytestmark = pytest.mark.filterwarnings("error::statespace.core.errors.BoundaryWarning")
BEST = ss.MaximumLikelihood()


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


def flat(values):
    return np.hstack(list(values.values()))


@pytest.mark.slow
def test_arma_with_gaps(rng):
    class Arma(ss.StateSpaceModel):
        def prior(self):
            return {
                "mean": dist.Normal(),
                "ar": dist.Uniform(-1, 1),
                "ma": dist.Uniform(-1, 1),
                "sd": dist.HalfNormal(),
            }

        def initial(self, p):
            first = (1 + 2 * p["ar"] * p["ma"] + p["ma"] ** 2) / (1 - p["ar"] ** 2)
            return dist.MultivariateNormal(
                jnp.zeros(2), p["sd"] ** 2 * jnp.array([[first, p["ma"]], [p["ma"], p["ma"] ** 2]])
            )

        def transition(self, p, x, step):
            shock = p["sd"] * jnp.array([1, p["ma"]])
            return dist.MultivariateNormal(jnp.array([p["ar"] * x[0] + x[1], 0]), jnp.outer(shock, shock))

        def observation(self, p, x, step):
            return dist.Normal(p["mean"] + x[0], 0.0)

    y = 500 + 20 * sm.tsa.arma_generate_sample([1, -0.7], [1, 0.4], 200, distrvs=rng.standard_normal)
    y[[3, 50, 51, 120]] = np.nan
    data = ss.Data(y)
    fit, peer = ss.fit(Arma(), data, BEST), sm.tsa.ARIMA(y, order=(1, 0, 1))
    at = peer.smooth(flat(fit.params) ** [1, 1, 1, 2], cov_type="approx")
    assert fit.log_likelihood == pytest.approx(at.llf, abs=1e-6)
    assert fit.log_likelihood > peer.fit().llf - 1e-5
    assert_allclose(flat(fit.sd)[:3], at.bse[:3], rtol=1e-3)
    assert_allclose(ss.forecast(Arma(), data, fit, 5).sd, at.get_forecast(5).se_mean, rtol=1e-6)
    gaps = at.get_prediction(information_set="smoothed")
    assert_allclose(ss.predict(Arma(), data, fit, ss.Data(t=[3, 50])).mean, gaps.predicted_mean[[3, 50]], rtol=1e-8)


def test_hodrick_prescott_trend(rng):
    class SmoothTrend(ss.StateSpaceModel):
        def initial(self, p):
            return dist.Normal(jnp.zeros(2), 1.0)

        def transition(self, p, x, step):
            return dist.Normal(jnp.array([2 * x[0] - x[1], x[0]]), jnp.array([1 / 40, 0.0]))

        def observation(self, p, x, step):
            return dist.Normal(x[0], 1.0)

    y = 1e4 + rng.normal(size=200).cumsum()
    found = ss.smooth(SmoothTrend(), ss.Data(y), {}, ss.DiffuseKalman())
    assert_allclose(found.mean[:, 0], sm.tsa.filters.hpfilter(y, 1600)[1], atol=1e-6, rtol=0)


def test_recursive_least_squares_with_a_late_dummy_and_a_large_regressor(rng):
    class Coefficients(ss.StateSpaceModel):
        def prior(self):
            return {"sd": dist.HalfNormal()}

        def initial(self, p):
            return dist.Normal(jnp.zeros(4), 1.0)

        def transition(self, p, x, step):
            return dist.Delta(x)

        def observation(self, p, x, step):
            return dist.Normal(step.inputs["x"] @ x, p["sd"])

    x = np.c_[np.ones(80), 1950 + np.arange(80), rng.normal(5e7, 1e6, 80), np.arange(80) > 60]
    y = x @ [3, 0.1, 1e-6, 2] + rng.normal(size=80)
    data, peer = ss.Data(y, x=x), sm.OLS(y, x).fit(method="qr")
    fit = ss.fit(Coefficients(), data, ss.MaximumLikelihood(filter=ss.DiffuseKalman()))
    assert fit.params["sd"] == pytest.approx(peer.scale**0.5, rel=1e-4)
    found = ss.smooth(Coefficients(), data, fit)
    assert_allclose(found.mean, np.tile(peer.params, (80, 1)), rtol=1e-6)
    assert_allclose(found.sd, np.tile(peer.bse, (80, 1)), rtol=1e-4)


@pytest.mark.slow
def test_dynamic_factor_with_ragged_edges(rng):
    class Factor(ss.StateSpaceModel):
        def prior(self):
            return {"loading": dist.Normal(jnp.ones(4)), "sd": dist.HalfNormal(jnp.ones(4)), "ar": dist.Uniform(-1, 1)}

        def initial(self, p):
            return dist.Normal(0.0, (1 - p["ar"] ** 2) ** -0.5)

        def transition(self, p, x, step):
            return dist.Normal(p["ar"] * x, 1.0)

        def observation(self, p, x, step):
            return dist.Normal(p["loading"] * x, p["sd"])

    y = np.outer(sm.tsa.arma_generate_sample([1, -0.8], [1], 150, distrvs=rng.standard_normal), [1, 0.5, -1, 0.8])
    y += rng.normal(size=y.shape)
    y[:30, 1] = y[-2:, 2] = y[::3, 3] = np.nan
    peer = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1)
    fit, best = ss.fit(Factor(), ss.Data(y), ss.EM()), peer.fit(disp=False, maxiter=500)
    assert fit.log_likelihood == pytest.approx(best.llf, abs=1e-3)
    assert_allclose(fit.params["sd"] ** 2, best.params[4:8], rtol=0.01)


def test_hidden_markov_chain_of_counts(rng):
    moves, rates = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([2.0, 7.0])

    class Regimes(ss.StateSpaceModel):
        def initial(self, p):
            return dist.Bernoulli(0.25)

        def transition(self, p, x, step):
            return dist.Categorical(jnp.asarray(moves)[x])

        def observation(self, p, x, step):
            return dist.Poisson(jnp.asarray(rates)[x])

    y = np.array([1, 3, 8, 6, 4, 0, 2, 9])
    paths = np.array(list(itertools.product(range(2), repeat=len(y))))
    weights = np.array([0.75, 0.25])[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(1)
    weights *= stats.poisson.pmf(y, rates[paths]).prod(1)
    found = ss.smooth(Regimes(), ss.Data(y), {}, ss.ParticleFilter(20_000))
    assert found.log_likelihood == pytest.approx(np.log(weights.sum()), abs=0.1)
    assert_allclose(found.mean[:, 0], weights @ paths / weights.sum(), atol=0.03)


def test_weibull_lifetimes_with_censoring(rng):
    class Lifetimes(ss.Model):
        def prior(self):
            return {"shape": dist.HalfNormal(), "scale": dist.HalfNormal()}

        def observation(self, p, data):
            return dist.RightCensoredDistribution(dist.Weibull(p["scale"], p["shape"]), data.inputs["censored"])

    hours = 3000 * rng.weibull(1.7, 100)
    censored, hours = hours > 3500, hours.clip(max=3500)
    fit = ss.fit(Lifetimes(), ss.Data(hours, censored=censored), BEST)
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(hours, censored), floc=0)
    assert_allclose(flat(fit.params), [shape, scale], rtol=1e-4)


def test_negative_binomial_rates_with_exposure(rng):
    class Claims(ss.Model):
        def prior(self):
            return {"b": dist.Normal(jnp.zeros(2)), "alpha": dist.HalfNormal()}

        def observation(self, p, data):
            mean = data.inputs["exposure"] * jnp.exp(p["b"][0] + p["b"][1] * data.inputs["age"])
            return dist.NegativeBinomial2(mean, 1 / p["alpha"])

    age, exposure = rng.integers(18, 80, 300).astype("int8"), rng.uniform(100, 5000, 300)
    y = rng.negative_binomial(2, 2 / (2 + exposure * np.exp(-7 + 0.03 * age)))
    fit = ss.fit(Claims(), ss.Data(y, age=age, exposure=exposure), BEST)
    peer = sm.NegativeBinomial(y, sm.add_constant(1.0 * age), exposure=exposure).fit(method="newton", disp=False)
    assert_allclose(flat(fit.params), peer.params, rtol=1e-4)
    assert_allclose(flat(fit.sd), peer.bse, rtol=1e-3)


def test_proportional_odds(rng):
    def ratings(x, y=None):
        cuts = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
        numpyro.sample("y", dist.OrderedLogistic(numpyro.sample("b", dist.Normal()) * x, cuts), obs=y)

    x = rng.normal(size=300)
    y = np.digitize(0.8 * x + rng.logistic(size=300), [-1, 0.3, 1.5])
    fit, peer = ss.fit(ss.from_numpyro(ratings), ss.Data(y, x=x), BEST), OrderedModel(y, x, distr="logit")
    best = peer.fit(method="bfgs", gtol=1e-8, disp=False)
    assert_allclose(fit.params["cuts"], peer.transform_threshold_params(best.params)[1:-1], atol=1e-4)
    assert_allclose([fit.params["b"], fit.sd["b"]], [best.params[0], best.bse[0]], rtol=1e-3)


def test_unbalanced_random_intercepts(rng):
    class OneWay(ss.LatentModel):
        def prior(self):
            return {"mean": dist.Normal(), "between": dist.HalfNormal(), "within": dist.HalfNormal()}

        def latent(self, p, data):
            return dist.Normal(p["mean"], p["between"])

        def observation(self, p, z, data):
            return dist.Normal(z[:, None], p["within"])

    y = 1500 + rng.normal(0, 40, (25, 1)) + rng.normal(0, 50, (25, 5))
    y[rng.random(y.shape) < 0.2] = np.nan
    groups = np.nonzero(~np.isnan(y))[0]
    peer = sm.MixedLM(y[~np.isnan(y)], np.ones(len(groups)), groups).fit(reml=False, gtol=1e-9)
    fit = ss.fit(OneWay(), ss.Data(y), BEST)
    assert_allclose(flat(fit.params), [peer.fe_params[0], peer.cov_re[0, 0] ** 0.5, peer.scale**0.5], rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    assert_allclose(
        ss.latents(OneWay(), ss.Data(y), fit).mean - fit.params["mean"],
        np.hstack(list(peer.random_effects.values())),
        atol=0.05,
    )


def test_site_occupancy(rng):
    class Occupancy(ss.LatentModel):
        def prior(self):
            return {"occupied": dist.Beta(1, 1), "detected": dist.Beta(1, 1)}

        def latent(self, p, data):
            return dist.Bernoulli(p["occupied"])

        def observation(self, p, z, data):
            return dist.Binomial(4, z * p["detected"])

    y = rng.binomial(4, 0.4, 150) * (rng.random(150) < 0.6)
    detected = optimize.brentq(lambda d: 4 * d / (1 - (1 - d) ** 4) - y[y > 0].mean(), 0.01, 0.99)
    for engine in (BEST, ss.EM()):
        fit = ss.fit(Occupancy(), ss.Data(y), engine)
        assert_allclose(flat(fit.params), [y.mean() / 4 / detected, detected], rtol=1e-3)


def test_annual_maxima_with_a_support_that_moves(rng):
    class Extremes(ss.Model):
        def prior(self):
            return {"shape": dist.Normal(0, 0.3), "location": dist.Normal(100, 50), "scale": dist.HalfNormal(50)}

        def log_likelihood(self, p, data):
            log_t = jnp.log1p(p["shape"] * (data.y - p["location"]) / p["scale"]) / p["shape"]
            return -jnp.sum(jnp.log(p["scale"]) + (1 + p["shape"]) * log_t + jnp.exp(-log_t))

    y = stats.genextreme.rvs(0.3, 120, 25, 60, random_state=rng)
    shape, *rest = stats.genextreme.fit(y, 0.2, loc=120, scale=25)
    assert_allclose(flat(ss.fit(Extremes(), ss.Data(y), BEST).params), [-shape, *rest], rtol=1e-3)


def test_michaelis_menten_kinetics(rng):
    class Enzyme(ss.Model):
        def prior(self):
            return {"top": dist.HalfNormal(), "half": dist.HalfNormal(), "sd": dist.HalfNormal()}

        def observation(self, p, data):
            return dist.Normal(p["top"] * data.inputs["molar"] / (p["half"] + data.inputs["molar"]), p["sd"])

    molar = np.repeat([2, 6, 11, 22, 56, 110], 2) * 1e-8
    y = 210 * molar / (6e-8 + molar) + rng.normal(0, 10, 12)
    best, cov = optimize.curve_fit(lambda x, top, half: top * x / (half + x), molar * 1e8, y, [200, 6])
    fit = ss.fit(Enzyme(), ss.Data(y, molar=molar), BEST)
    assert_allclose(flat(fit.params)[:2], best * [1, 1e-8], rtol=1e-3)
    assert_allclose(flat(fit.sd)[:2], np.sqrt(np.diag(cov) * 10 / 12) * [1, 1e-8], rtol=0.1)


def test_multinomial_cells_and_their_prediction(rng):
    class Linkage(ss.Model):
        def prior(self):
            return {"theta": dist.Uniform()}

        def observation(self, p, data):
            cells = jnp.array([2 + p["theta"], 1 - p["theta"], 1 - p["theta"], p["theta"]]) / 4
            return dist.Multinomial(197, cells)

    data, theta = ss.Data([[125, 18, 20, 34]]), (15 + 53_809**0.5) / 394
    fit = ss.fit(Linkage(), data, BEST)
    assert fit.params["theta"] == pytest.approx(theta, abs=1e-5)
    found = ss.predict(Linkage(), data, fit, ss.Data(t=np.arange(4)), draws=4000)
    assert_allclose(found.mean, np.tile(197 / 4 * np.array([2 + theta, 1 - theta, 1 - theta, theta]), (4, 1)), atol=0.5)
    assert found.draws.shape == (4000, 4, 4)
