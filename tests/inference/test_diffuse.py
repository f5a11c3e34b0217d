import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

import statespace as ss
from tests.inference.test_gaussian_filters import Trend

PARAMS = {"slope_sd": 0.3, "noise_sd": 0.7}


def test_it_is_the_limit_of_a_vague_start():
    data = ss.Data(1000 + np.array([np.nan, 1.0, 1.4, np.nan, 4.0, 3.5, 7.0]), [0, 1, 1, 2, 3.5, 4, 6])
    exact, vague = ss.smooth(Trend(1.0), data, PARAMS, ss.DiffuseKalman()), ss.smooth(Trend(1e15), data, PARAMS)
    assert_allclose(exact.mean, vague.mean, atol=1e-6)
    assert_allclose(exact.cov, vague.cov, atol=1e-6)
    assert_allclose(exact.log_likelihood, vague.log_likelihood + np.log(1e15), atol=1e-6)
    assert_allclose(ss.log_likelihood(Trend(1.0), data, PARAMS, ss.DiffuseKalman()), exact.log_likelihood)
    assert np.isinf(exact.innovation_cov[:, 0, 0]).tolist() == [True, True, False, True, True, False, False]


class FourSensors(ss.StateSpaceModel):
    def prior(self):
        return {"sd": dist.HalfNormal(1.0)}

    def initial(self, p):
        return dist.Normal(jnp.zeros(1), p["sd"])

    def transition(self, p, x, step):
        return dist.Normal(x, p["sd"] * jnp.sqrt(step.dt))

    def observation(self, p, x, step):
        return dist.Normal(jnp.repeat(x, 4), p["sd"])


@pytest.mark.parametrize("unit", [1e-45, 1e45])
def test_the_likelihood_holds_in_units_where_a_product_of_variances_leaves_the_floats(unit):
    y = np.random.default_rng(0).normal(size=(5, 4))
    plain, scaled = (ss.log_likelihood(FourSensors(), ss.Data(u * y), {"sd": u}, ss.DiffuseKalman()) for u in (1, unit))
    assert_allclose(scaled, plain - (y.size - 1) * np.log(unit))
