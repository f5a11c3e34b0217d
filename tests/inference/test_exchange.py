import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import statespace as ss
from tests.inference.test_jump import assert_mean
from tests.zoo import LocalLevel

WAITS = ss.Data([0.3, 1.9, 0.4, 0.8, np.nan, 2.5])


class Waits(ss.UnnormalizedModel):
    def prior(self):
        return {"rate": dist.Gamma(2.0, 0.5)}

    def log_unnormalized(self, p, data):
        return -p["rate"] * jnp.nansum(data.y)

    def simulate(self, p, design, key):
        return jax.random.exponential(key, (len(design),)) / p["rate"]


class Spins(ss.UnnormalizedModel):
    def prior(self):
        return {"coupling": dist.Normal(0.2, 0.6)}

    def log_unnormalized(self, p, data):
        return p["coupling"] * (data.y * jnp.roll(data.y, 1)).sum()

    def resample(self, p, data, key):
        y = data.y
        for parity, chances in enumerate(jax.random.uniform(key, (2, len(y)))):
            up = chances < jax.nn.sigmoid(2 * p["coupling"] * (jnp.roll(y, 1) + jnp.roll(y, -1)))
            y = jnp.where(jnp.arange(len(y)) % 2 == parity, 2.0 * up - 1, y)
        return y


@pytest.mark.parametrize("auxiliaries", [1, pytest.param(400, marks=pytest.mark.slow)])
def test_exchange_matches_a_known_normalizer(auxiliaries):
    fit = ss.fit(Waits(), WAITS, ss.Exchange(auxiliaries=auxiliaries))
    exact = stats.gamma(7, scale=1 / 6.4)
    assert_mean(fit.draws["rate"], exact.mean())
    assert_mean(fit.draws["rate"] ** 2, exact.moment(2))


@pytest.mark.slow
def test_an_inner_chain_matches_enumeration():
    y = np.array([1, 1, 1, -1, -1, 1, 1, 1, 1, 1.0])
    states = np.array(list(itertools.product([-1, 1], repeat=10)))
    grid = np.linspace(-3, 4, 500)
    log_z = special.logsumexp(grid[:, None] * (states * np.roll(states, 1, 1)).sum(1), axis=1)
    weights = stats.norm(0.2, 0.6).pdf(grid) * np.exp(grid * (y * np.roll(y, 1)).sum() - log_z)
    assert_mean(ss.fit(Spins(), ss.Data(y), ss.Exchange(steps=60)).draws["coupling"], weights @ grid / weights.sum())
    assert abs(ss.simulate(Spins(), {"coupling": 5.0}, ss.Data(y)).y.sum()) == 10


def test_mismatches_name_what_would_work():
    with pytest.raises(ss.EngineError, match="normaliser that cannot be computed; Exchange would work"):
        ss.fit(Waits(), WAITS, ss.MAP())
    with pytest.raises(ss.EngineError, match="LocalLevel is not one; AdaptiveMH"):
        ss.fit(LocalLevel(), WAITS, ss.Exchange())
