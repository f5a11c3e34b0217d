import jax
import jax.numpy as jnp
import numpy as np
import pytest

from statespace.core.runtime.inline import products_written_out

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
    np.testing.assert_allclose(products_written_out(function)(x), function(x))
    assert "dot_general" not in str(jax.make_jaxpr(products_written_out(function))(x))
