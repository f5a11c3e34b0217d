"""Finding the highest point of a kernel estimate, in its whitened coordinates."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.models.density.kernel import Snapshot
from statespace.numerics import small

STARTS = 16
MOST_GRID_DIMENSIONS = 5


def spread_points(weights: Array, count: int) -> Array:
    """The indices of some points, spread evenly by their positive weights."""
    mass = jnp.cumsum(jnp.maximum(weights, 0))
    return jnp.searchsorted(mass, (jnp.arange(count) + 0.5) / count * mass[-1], method="compare_all")


def by_mean_shift(estimate: Snapshot, last: Array) -> Array:
    """The paper's Algorithm II, climbing from the last mode and from the best of some points, to the higher peak."""
    candidates = estimate.points[:, spread_points(estimate.weights, STARTS)].T
    best = candidates[jnp.argmax(lax.map(estimate.height, candidates))]
    peaks, heights = lax.map(lambda start: _climb(estimate, start), jnp.stack([best, last]))
    return jnp.where(heights[1] > heights[0], peaks[1], peaks[0])


def _climb(estimate: Snapshot, start: Array) -> tuple[Array, Array]:
    """Dividing by the sum of the weights' sizes keeps each step uphill, even if some weights are negative."""

    def shift(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        z, _, _, count = carry
        pull = estimate.weights * estimate.kernels(z)
        step = small.matvec(estimate.points - z[:, None], pull) / (jnp.abs(pull).sum() + 1e-300)
        return z + step, pull.sum(), (step**2).sum(), count + 1

    first = start, jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    return lax.while_loop(lambda carry: (carry[2] > 1e-8) & (carry[3] < 300), shift, first)[:2]


def by_grid(estimate: Snapshot, last: Array) -> Array:
    """The paper's Algorithm I: the best point of a mesh over the window's bulk, refined on ever finer meshes."""
    size = len(last)
    bulk = estimate.points[:, spread_points(estimate.weights, 4 * STARTS)]
    low, high = jnp.maximum(bulk.min(1), -30.0), jnp.minimum(bulk.max(1), 30.0)
    coarse = min(30, round(8000 ** (1 / size)))
    best = _best_of_mesh(estimate, (low + high) / 2, (high - low) / 2, coarse)
    reach = (high - low) / (coarse - 1)
    return lax.fori_loop(0, 8, lambda i, best: _best_of_mesh(estimate, best, reach / 2**i, 5), best)


def _best_of_mesh(estimate: Snapshot, center: Array, reach: Array, count: int) -> Array:
    """The kernel is a product over the axes, so the mesh needs exponentials along its edges alone."""
    axes = center[:, None] + reach[:, None] * jnp.linspace(-1, 1, count)
    *earlier, final = jnp.exp(-((axes[..., None] - estimate.points[:, None]) ** 2) / 2)
    products = estimate.weights[None]
    for kernels in earlier:
        products = (products[:, None] * kernels).reshape(-1, len(estimate.weights))
    index = jnp.unravel_index(jnp.argmax(products @ final.T), (count,) * len(center))
    return jax.vmap(jnp.take)(axes, jnp.array(index))
