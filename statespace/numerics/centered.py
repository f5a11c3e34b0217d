"""A quadrature rule for a function with one main peak, in a few dimensions.

Along each axis it is the Gauss rule of a half-normal on either side of the mode. Each side is then shrunk or stretched
to end where the function has died away, so that a wall on one side and a long tail on the other are both resolved.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.numerics.batches import any_in_batch

DROP = 24.0
"""A side ends where the function's logarithm has fallen by this much."""

_NORMAL_END = math.sqrt(2 * DROP)
_LOWEST = -1e30
_RATIO = 3.0
_PROBES = _NORMAL_END * _RATIO ** np.arange(-2.0, 1)


def rule(log_function: Callable[[Array], Array], reach: Array, count: int) -> tuple[Array, Array]:
    """Nodes (coordinate × node) and weights, with ``2 * count`` nodes an axis. A normal density's moments are exact.

    ``log_function`` takes such nodes. It must be zero at its mode, the origin, and have about unit curvature there.
    ``reach`` is for each axis how far the function may extend, as a multiple of how far a normal density does.
    A node at which it is NaN, or overflows, is moved to the origin and gets no weight, so that derivatives stay finite.
    """
    size = len(reach)
    probes = np.einsum("ij,s,p->ijsp", np.eye(size), [-1.0, 1.0], _PROBES).reshape(size, -1)
    near, far = _scales(-log_function(jnp.asarray(probes)).reshape(size, 2, -1), reach[:, None])
    half, weights = _half_normal(count)
    places = np.indices([2 * count] * size).reshape(size, -1)
    right, z = places >= count, half[places % count]
    scale, stretch = (jnp.where(right, x[:, 1:], x[:, :1]) for x in (near, far - near))
    signed, cubed = z * (2 * right - 1), (z / _NORMAL_END) ** 3
    nodes, slopes = scale * signed + stretch * (signed * cubed), scale + stretch * (4 * cubed)
    corners = np.flatnonzero((places % count == count - 1).all(0))
    usable = lax.cond(
        any_in_batch(~(log_function(nodes[:, corners]) > _LOWEST).all()),
        lambda: log_function(nodes) > _LOWEST,
        lambda: jnp.ones(places.shape[1], bool),
    )
    return nodes * usable, math.prod(slopes, start=usable * weights[places % count].prod(0))


def _scales(drops: Array, reach: Array) -> tuple[Array, Array]:
    """Each side's width near the mode and at its end, as multiples of a normal's.

    The end comes from lines through the three probes, on logarithmic axes.
    """
    drops = jnp.where(jnp.isnan(drops), 2 * _PROBES**2, drops)  # outside the function's domain
    drops = drops.clip((_PROBES / reach[..., None]) ** 2 / 2, 1e100)
    first, middle, last = jnp.unstack(jnp.log(drops / DROP), axis=-1)
    slope = jnp.maximum(jnp.where(middle > 0, middle - first, last - middle), 0.5)
    far = jnp.exp(math.log(_RATIO) * (-middle / slope - 1)).clip(1e-5, reach)
    return jnp.minimum(far, jnp.maximum(_PROBES[0] / jnp.sqrt(2 * drops[..., 0]), 1.0)), far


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
