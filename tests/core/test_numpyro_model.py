import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

import statespace as ss
from tests.zoo import LEVEL, LocalLevel, level_data, regression_case


def regression(x, response=None, noise=0.5):
    beta = numpyro.sample("beta", dist.Normal(jnp.array([300.0, 0.0]), jnp.array([1e3, 10.0])))
    numpyro.deterministic("root", -beta[0] / beta[1])
    with numpyro.plate("rows", len(x)):
        numpyro.sample("response", dist.Normal(beta[0] + beta[1] * x, noise), obs=response)


def test_a_function_is_fitted_simulated_and_predicted():
    _, data, mean, _, log_evidence = regression_case()
    model = ss.from_numpyro(regression)
    fit = ss.fit(model, data, ss.Laplace())
    assert_allclose(fit.params["beta"], mean, rtol=1e-7)
    assert fit.params["root"] == pytest.approx(-mean[0] / mean[1])
    assert fit.log_evidence == pytest.approx(log_evidence, abs=1e-6)
    assert fit.model == "regression"
    exact = ss.from_numpyro(regression, noise=1e-9)
    assert_allclose(ss.simulate(exact, {"beta": [1, 2]}, ss.Data(x=[0.0, 3.0])).y, [1, 7], rtol=1e-6)
    assert_allclose(ss.predict(exact, data, {"beta": [1, 2]}, ss.Data(x=[4.0])).mean, [9], rtol=1e-6)


def test_missing_values_factors_and_dependent_supports():
    def model(y):
        top = numpyro.sample("top", dist.ImproperUniform(dist.constraints.positive, (), ()))
        mean = numpyro.sample("mean", dist.Uniform(0, top))
        numpyro.factor("penalty", -top)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    data, p = ss.Data([1.0, np.nan, 2.0]), {"top": 3.0, "mean": 0.5}
    assert ss.log_likelihood(ss.from_numpyro(model), data, p) == pytest.approx(stats.norm.logpdf([1, 2], 0.5).sum() - 3)
    with pytest.raises(ss.InputError, match="'mean' is outside the support"):
        ss.log_likelihood(ss.from_numpyro(model), data, p | {"top": 0.4})


def test_latent_states_in_numpyros_scan_give_the_kalman_likelihood():
    def walk(y):
        def advance(carry, value):
            level = numpyro.sample("level", dist.Normal(*carry))
            numpyro.sample("y", dist.Normal(level, 120.0), obs=value)
            return (level, 40.0), None

        scan(advance, (1000.0, 1000.0), y)

    fit = ss.fit(ss.from_numpyro(walk), level_data(8), ss.Laplace())
    assert fit.log_evidence == pytest.approx(float(ss.log_likelihood(LocalLevel(), level_data(8), LEVEL)), abs=1e-6)


def test_a_function_that_holds_its_own_data():
    def model():
        numpyro.sample("obs", dist.Poisson(numpyro.sample("rate", dist.Gamma(3, 1))), obs=jnp.array([2, 5, 3]))

    assert ss.fit(ss.from_numpyro(model), ss.Data(), ss.MAP()).params["rate"] == pytest.approx(12 / 4, rel=1e-4)


def test_an_argument_that_the_data_lack_is_named():
    with pytest.raises(ss.InputError, match="takes x and response"):
        ss.fit(ss.from_numpyro(regression), ss.Data([1.0, 2.0]))
