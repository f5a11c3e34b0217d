import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from statespace.core.runtime.inline import vectorized

A = np.random.default_rng(0).normal(size=(3, 3))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: A[:2] @ x,
        lambda x: x @ A[:, :2],
        lambda x: x @ jnp.sin(x),
        lambda x: (A[:2] * x) @ A,
        lambda x: jnp.tensordot(A[:, :2] * x[0], A[1:], (0, 1)),
    ],
)
def test_the_result_is_the_same_with_no_matrix_product_left(function):
    x = np.array([0.3, -1.0, 2.0])
    np.testing.assert_allclose(vectorized(function)(x[None])[0], function(x))
    assert "dot_general" not in str(jax.make_jaxpr(vectorized(function))(x[None]))


EDGES = [0.0, 1.0, -1.0, 2.0, -2.0, -3.0, -2.5, np.inf, -np.inf, np.nan, 1e300, 1e-300, 1 + 1e-12, 1 - 1e-12]
POINTS = np.r_[EDGES, np.geomspace(1e-30, 1e30, 500), np.linspace(-9.013, 12, 500)]


@pytest.mark.parametrize(
    ("ours", "right"),
    [
        (jnp.log, np.log),
        (lambda x: jnp.exp(59 * x), lambda x: np.exp(59 * x)),
        (jnp.log1p, np.log1p),
        (jax.lax.lgamma, lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x))),
        (lambda x: jax.lax.pow(x, 0.7), lambda x: np.where(x == -np.inf, np.nan, x**0.7)),
        (lambda x: jax.lax.pow(x, -3.0), lambda x: x**-3.0),
        (lambda x: jax.lax.pow(x, 0.0), np.ones_like),
        (
            lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jax.scipy.special.xlogy(2.0, y), x),
            lambda x: 2 * np.log(2 * np.log(x)),
        ),
    ],
)
def test_plain_arithmetic_agrees_with_the_c_library(ours, right):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(vectorized(ours))(POINTS), right(POINTS), rtol=1e-12, atol=5e-14)
    assert not re.search(r"\.(log|log_plus_one|power|lgamma) ", jax.jit(vectorized(ours)).lower(POINTS).as_text())


def test_normal_quantiles_hold_to_the_furthest_tail():
    x = np.r_[np.linspace(-1, 1, 999), 1 - np.geomspace(2e-16, 0.1, 200)]
    np.testing.assert_allclose(vectorized(jax.lax.erf_inv)(x), special.erfinv(x), rtol=1e-6)
