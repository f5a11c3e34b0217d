import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import statespace as ss
from statespace.core.model.distributions import log_density, moments

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda a: dist.Poisson(a), stats.poisson.logpmf([1, 3], 2)),
        (lambda a: dist.Gamma(a, 1.0), stats.gamma.logpdf([1, 3], 2)),
        (lambda a: dist.LogNormal(a, 1.0).expand([3]).to_event(1), stats.lognorm.logpdf([1, 3], 1, scale=np.e**2)),
        (lambda a: dist.Binomial(5, a / 10), stats.binom.logpmf([1, 3], 5, 0.2)),
        (lambda a: dist.Pareto(0.5, a), stats.pareto.logpdf([1, 3], 2, scale=0.5)),
        (lambda a: dist.Uniform(0.0, 2 * a), np.log([0.25, 0.25])),
        (
            lambda a: dist.MultivariateNormal(a * jnp.ones(3), COV),
            stats.multivariate_normal.logpdf([1, 3], [2, 2], COV[::2, ::2]),
        ),
    ],
)
def test_a_missing_coordinate_costs_only_itself(make, expected):
    value, slope = jax.jit(jax.value_and_grad(lambda a: log_density(make(a), jnp.array([1, jnp.nan, 3]))))(2.0)
    assert value == pytest.approx(np.sum(expected))
    assert np.isfinite(slope)


@pytest.mark.parametrize(
    "form",
    [{"covariance_matrix": COV}, {"precision_matrix": np.linalg.inv(COV)}, {"scale_tril": np.linalg.cholesky(COV)}],
)
def test_every_form_of_a_normal_gives_its_covariance(form):
    np.testing.assert_allclose(jax.jit(lambda: moments(dist.MultivariateNormal(0.0, **form))[1])(), COV)


@pytest.mark.parametrize(
    "counts",
    [
        lambda size: dist.Poisson(size),
        lambda size: dist.Binomial(4, size),
        lambda size: dist.Bernoulli(size),
    ],
)
def test_a_count_that_is_certain_to_be_zero_adds_nothing_to_any_derivative(counts):
    class Exposed(ss.Model):
        def prior(self):
            return {"rate": dist.Uniform()}

        def observation(self, p, data):
            return counts(p["rate"] * data.inputs["exposure"])

    def derivatives(data):
        def value(rate):
            return ss.log_likelihood(Exposed(), data, {"rate": rate})

        return jax.jit(lambda rate: (value(rate), jax.grad(value)(rate), jax.hessian(value)(rate)))(0.4)

    found, right = derivatives(ss.Data([0, 1], exposure=[0.0, 1.0])), derivatives(ss.Data([1], exposure=[1.0]))
    np.testing.assert_allclose(found, right)
