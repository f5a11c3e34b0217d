"""A quadrature rule for a function with one main peak, in a few dimensions.

Along each axis it is the Gauss rule of a half-normal on either side of the mode. Each side is then shrunk or stretched
to end where the function has died away, so that a wall on one side and a long tail on the other are both resolved.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

DROP = 24.0
"""A side ends where the function's logarithm has fallen by this much."""

_NORMAL_END = math.sqrt(2 * DROP)
_RATIO = 3.0
_PROBES = _NORMAL_END * _RATIO ** np.arange(-2.0, 1)


def rule(log_function: Callable[[Array], Array], size: int, count: int) -> tuple[Array, Array]:
    """Nodes (coordinate × node) and weights, with ``2 * count`` nodes an axis. A normal density's moments are exact.

    ``log_function`` takes such nodes. It must be zero at its mode, the origin, and have about unit curvature there.
    """
    probes = np.einsum("ij,s,p->ijsp", np.eye(size), [-1.0, 1.0], _PROBES).reshape(size, -1)
    scales = _scales(-log_function(jnp.asarray(probes)).reshape(size, 2, -1))
    half, weights = _half_normal(count)
    places = np.indices([2 * count] * size).reshape(size, -1)
    right, z = places >= count, half[places % count]
    scale = jnp.where(right, scales[:, 1:], scales[:, :1])
    shrink, stretch = jnp.minimum(scale, 1.0), jnp.maximum(scale - 1, 0.0)
    nodes = shrink * (z * (2 * right - 1)) + stretch * (z * (2 * right - 1) * (z / _NORMAL_END) ** 3)
    slopes = shrink + stretch * (4 * (z / _NORMAL_END) ** 3)
    return nodes, math.prod(slopes, start=jnp.asarray(weights[places % count].prod(0)))


def _scales(drops: Array) -> Array:
    """Each side's end, as a multiple of a normal's, from lines through the three probes on logarithmic axes."""
    logs = jnp.log(jnp.where(jnp.isnan(drops), jnp.inf, drops).clip(1e-6, 1e100) / DROP)
    near, middle, far = jnp.unstack(logs, axis=-1)
    slope = jnp.maximum(jnp.where(middle > 0, middle - near, far - middle), 0.5)
    return jnp.exp(math.log(_RATIO) * (-middle / slope - 1)).clip(0.02, 30.0)


@functools.cache
def _half_normal(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule for exp(-z²/2) above zero, by Stieltjes's recurrence. That factor is taken out of its weights."""
    z, weights = np.polynomial.legendre.leggauss(400)
    z, weights = 10 * (z + 1), 10 * weights * np.exp(-50 * (z + 1) ** 2)
    basis = [np.sqrt(weights / weights.sum())]
    for _ in range(count - 1):
        following = z * basis[-1]
        for _ in range(2):
            following -= np.array(basis).T @ (np.array(basis) @ following)
        basis.append(following / np.linalg.norm(following))
    jacobi = np.array(basis) * z @ np.array(basis).T
    nodes, values = np.linalg.eigvalsh(jacobi), [np.ones(count), np.zeros(count)]
    for j in range(count - 1):
        before = jacobi[j, j - 1] * values[1] if j else 0.0
        values.insert(0, ((nodes - jacobi[j, j]) * values[0] - before) / jacobi[j, j + 1])
    return nodes, weights.sum() * np.exp(nodes**2 / 2) / np.square(values).sum(0)
