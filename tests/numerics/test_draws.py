import jax
import numpy as np
import pytest
from scipy import stats

from statespace.core.runtime.inline import normal, vectorized
from statespace.numerics.binomial import POISSON_TRIALS, binomial
from statespace.numerics.resampling import multinomial, systematic
from statespace.numerics.splitmix import as_light

KEYS = jax.random.split(as_light(jax.random.key(0)), 100_000)


@jax.jit
def binomials(count, chance):
    return vectorized(lambda key: binomial(key, count, chance))(KEYS)


def assert_follows(draws, law):
    edges = np.unique(law.ppf(np.r_[1e-4, np.linspace(0.01, 0.99, 40), 1 - 1e-4]))
    edges = edges[law.sf(edges) > 1e-5]
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    assert stats.chisquare(seen, len(draws) * np.diff(np.r_[0, law.cdf(edges), 1])).pvalue > 1e-4


@pytest.mark.parametrize(
    ("count", "chance"), [(1, 0.3), (12, 0.9), (159, 0.5), (161, 0.5), (1e6, 7e-5), (5000, 0.97), (3e9, 0.2)]
)
def test_binomials_have_their_distribution(count, chance):
    assert_follows(np.asarray(binomials(float(count), chance)), stats.binom(int(count), chance))


@pytest.mark.parametrize("mean", [0.02, 30.0, 81.0, 1e7])
def test_so_do_poissons(mean):
    assert_follows(np.asarray(binomials(POISSON_TRIALS, mean / POISSON_TRIALS)), stats.poisson(mean))


@pytest.mark.parametrize(
    ("count", "chance", "value"),
    [
        (0, 0.4, 0),
        (9, 0, 0),
        (900, 1, 900),
        (-1, 0.5, np.nan),
        (2.5, 0.5, np.nan),
        (9, 1.1, np.nan),
        (9, np.nan, np.nan),
    ],
)
def test_a_binomial_at_its_edges(count, chance, value):
    np.testing.assert_array_equal(binomials(float(count), float(chance)), value)


def test_normal_draws_are_normal():
    assert stats.kstest(np.asarray(normal(KEYS[0], (200_000,))), "norm").pvalue > 1e-4


def test_resampling_is_unbiased_and_never_picks_a_particle_of_no_weight():
    weights = np.array([0.0, 3.0, 0.5, 0.0, 1.5, 0.0])
    copies = np.asarray(jax.vmap(lambda key: jax.numpy.bincount(systematic(key, weights, 7), length=6))(KEYS[:20_000]))
    assert (np.abs(copies - 7 * weights / 5) < 1).all()
    np.testing.assert_allclose(copies.mean(0), 7 * weights / 5, atol=0.02)
    np.testing.assert_allclose(
        np.bincount(multinomial(KEYS[0], weights, 50_000), minlength=6) / 1e4, weights, rtol=0.05
    )
