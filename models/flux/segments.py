"""The best broken power law for known, weighted fluxes.

The log likelihood at the best slopes is a sum over the pieces, each of which depends on its two ends alone. So dynamic
programming finds the best breaks among any candidates.
"""

import jax.numpy as jnp
from jax import Array

LEAST_SLOPE, MOST_SLOPE, LEAST_RATIO = 0.05, 10.0, 1.5
"""Without these limits the likelihood is greatest for spikes: narrow pieces with absurd slopes."""

_INSIDE = 1 + 1e-6


def best_pieces(u: Array, weights: Array, edges: Array, pieces: int) -> tuple[Array, Array]:
    """The likeliest slopes and log thresholds for the log fluxes ``u``.

    Args:
        edges: the candidates, in rising order. The first is the first threshold, and no ``u`` is below it.
    """
    place, size = jnp.searchsorted(edges, u, side="right") - 1, len(edges)
    number, excess = (
        jnp.cumsum(jnp.zeros(size + 1).at[place].add(x)[::-1])[::-1] for x in (weights, weights * (u - edges[0]))
    )
    excess -= number * jnp.append(edges - edges[0], 0.0)
    inside, exposure = number[:-1, None] - number, jnp.maximum(excess[:-1, None] - excess, 1e-300)
    slopes = (inside / exposure).clip(LEAST_SLOPE * _INSIDE, MOST_SLOPE / _INSIDE)
    apart = jnp.append(edges, jnp.inf) - edges[:, None] >= jnp.log(LEAST_RATIO * _INSIDE)
    gains = jnp.where(apart, inside * jnp.log(slopes) - slopes * exposure, -jnp.inf)

    onward, choices = gains[:, -1], []
    for _ in range(pieces - 1):
        totals = gains[:, :-1] + onward
        onward = totals.max(1)
        choices.append(totals.argmax(1))
    chosen = [jnp.zeros((), int)]
    for choice in reversed(choices):
        chosen.append(choice[chosen[-1]])
    starts = jnp.stack(chosen)
    return slopes[starts, jnp.append(starts[1:], size)], edges[starts]


def on_bound(slopes: Array) -> Array:
    """Which of the slopes that ``best_pieces`` gave were held back by a limit."""
    return (slopes <= LEAST_SLOPE * _INSIDE**2) | (slopes >= MOST_SLOPE / _INSIDE**2)


def candidates(u: Array, least: Array, count: int) -> Array:
    """The first threshold, then places at and just above evenly ranked fluxes, the brightest few, and an even grid."""
    ordered = jnp.sort(u)
    ranks = jnp.linspace(0, len(u) - 1, min(len(u), count)).round().astype(int)
    picked = jnp.concatenate([ordered[ranks], ordered[-count // 8 :]])
    grid = jnp.linspace(least, jnp.maximum(ordered[-1], least + 4), count // 4)
    return jnp.sort(jnp.concatenate([picked, picked + 1e-9, grid]).clip(least))
