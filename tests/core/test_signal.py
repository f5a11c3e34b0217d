"""Tracing finds the linear combinations of the state that an observation depends on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist

from statespace.core.model import distributions
from statespace.core.model.signal import Signal

LOADINGS = np.random.default_rng(0).normal(size=(7, 13))


def unpacked(x):
    level, slope, *_ = x
    return dist.Normal(level, jnp.exp(slope / 2))


# The observation, and its groups of terms and the combinations in each.
CASES = {
    "a sum": (lambda x: dist.Poisson(jnp.exp(x[0] + x[2] + 0.3)), (1, 1)),
    "a product with a vector": (lambda x: dist.Bernoulli(logits=LOADINGS[0] @ x), (1, 1)),
    "a looked-up season": (lambda x: dist.Gamma(2.0, jnp.exp(-x[0] - x[jnp.asarray(1) + 4])), (1, 1)),
    "one sum used twice": (lambda x: dist.Beta(jax.nn.sigmoid(s := x[:3].sum()), jax.nn.softplus(-2 * s)), (1, 1)),
    "a mean and a variance": (unpacked, (1, 2)),
    "one factor": (lambda x: dist.Poisson(jnp.exp(LOADINGS[:, 0] * x[4])), (1, 1)),
    "two factors": (lambda x: dist.Poisson(jnp.exp(LOADINGS[:, :2] @ x[3:5])), (1, 2)),
    "a state for each series": (lambda x: dist.Poisson(jnp.exp(x[:4] + x[12])), (4, 1)),
    "a dense design": (lambda x: dist.NegativeBinomial2(jnp.exp(LOADINGS @ x), 2.0), (7, 1)),
    "series that share a volatility": (lambda x: dist.Normal(x[:3], jnp.exp(x[3])), (3, 2)),
    "a threshold in another state": (lambda x: dist.Poisson(jnp.exp(x[:3] + (x[5] > 0))), (3, 2)),
    "categories": (lambda x: dist.Multinomial(3, logits=x[:3] + x[3:6]), (1, 3)),
    "a sum of rates": (lambda x: dist.Poisson(jnp.exp(x[:5]).sum()), (1, 5)),
}


@pytest.mark.parametrize(("observation", "shape"), CASES.values(), ids=CASES)
def test_the_signal_is_small_and_gives_the_whole_density(observation, shape):
    @jax.jit
    def both(x):
        def log_terms(x):
            d = observation(x)
            return distributions.log_terms(d, jnp.full(d.shape(), 1.0 if d.support.is_discrete else 0.4)).ravel()

        signal = Signal.of(log_terms, x)
        assert signal.groups.signals.shape == shape
        assert (signal.groups.terms.sum(0) == 1).all()
        return signal.log_terms(signal.value(x)), log_terms(x), signal.value(x) + signal.value(-x), signal.value(0 * x)

    through_signal, direct, mirrored, origin = both(np.random.default_rng(1).normal(size=13) / 3)
    assert_allclose(through_signal, direct, rtol=1e-12)
    assert_allclose(mirrored, 2 * origin, atol=1e-12)
