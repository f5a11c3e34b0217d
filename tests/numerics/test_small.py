import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statespace.numerics import factored, gaussian, small

SIZES = [1, 3, small.SMALL + 2]


@pytest.mark.parametrize("size", SIZES)
def test_products_factors_and_solves_equal_numpy(size):
    rng = np.random.default_rng(size)
    a, b = rng.normal(size=(2, size, size))
    cov = a @ a.T + np.eye(size)
    assert_allclose(jax.jit(small.matmul)(a, b), a @ b)
    lower = jax.jit(small.cholesky)(cov)
    assert_allclose(lower, np.linalg.cholesky(cov), atol=1e-12)
    for right in (b, b[0]):
        assert_allclose(jax.jit(small.solve_cholesky)(lower, right), np.linalg.solve(cov, right), atol=1e-10)


factorize = jax.jit(lambda cov: factored.factorize(cov).cov)
triangularize = jax.jit(factored.triangularize)


@given(st.sampled_from(SIZES), st.integers(0, 10), st.integers(0, 1000))
def test_factors_of_any_rank_and_scale_give_back_the_covariance(size, rank, seed):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.uniform(-6, 6, size)
    columns, weights = rng.normal(size=(size, 10)), 1.0 * (np.arange(10) < rank)
    expected = columns * weights @ columns.T
    units = np.outer(scales, scales)
    assert_allclose(factorize(expected * units) / units, expected, atol=1e-7)
    lower, pivots = map(np.asarray, triangularize(factored.Factor(columns * scales[:, None], weights)))
    assert_allclose(lower * pivots @ lower.T / units, expected, atol=1e-9)
    assert_allclose(np.triu(lower), np.eye(size))


@pytest.mark.parametrize("matrix", [[[1.0, 2.0], [2.0, 1.0]], [[-1.0, 0.0], [0.0, 1.0]], [[np.nan, 0.0], [0.0, 1.0]]])
def test_what_is_no_covariance_gives_nan(matrix):
    assert np.isnan(factorize(np.array(matrix))).any()


@pytest.mark.parametrize("function", [gaussian.as_matrix, factored.factorize, lambda x: gaussian.masked(x, x > 0)])
def test_a_program_holds_no_large_identity(function):
    variances = np.arange(1.0, 501)
    assert sum(np.size(constant) for constant in jax.make_jaxpr(function)(variances).consts) <= len(variances)
    assert_allclose(jax.jit(gaussian.as_matrix)(variances), np.diag(variances))
