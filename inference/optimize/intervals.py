"""Standard errors and intervals by the delta method."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree


def delta_method(
    constrain: Callable[[Array], Any], position: Array, root: Array, level: float, bounded: Any
) -> list[dict[str, Array]]:
    """Estimates, errors and interval ends, for a position with covariance ``root @ root.T``.

    Each interval is symmetric in the unconstrained coordinates, and so respects the support. At the edge of a
    support that would make it endless, so neither end goes further than twice the plain Wald interval's.
    """

    def flat(position: Array) -> Array:
        return ravel_pytree(constrain(position))[0].astype(float)

    estimate, unravel = ravel_pytree(jax.tree.map(lambda x: x.astype(float), constrain(position)))
    slopes = jax.jacfwd(flat)(position) @ root
    sd = jnp.linalg.norm(slopes, axis=1)
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    offsets = quantile * jnp.where(sd[:, None] == 0, 0.0, slopes / sd[:, None]) @ root.T
    offsets = jnp.where(bounded, jnp.clip(offsets, -200, 200), offsets)
    ends = jax.vmap(jax.vmap(flat))(position + jnp.stack([-offsets, offsets])).diagonal(axis1=1, axis2=2)
    # A derived quantity need not be monotone along the way, and then gets the plain interval.
    ordered = (ends[0] <= estimate) & (estimate <= ends[1])
    reach = jnp.where(ordered, jnp.minimum(jnp.abs(ends - estimate), 2 * quantile * sd), quantile * sd)
    return [unravel(values) for values in (estimate, sd, estimate - reach[0], estimate + reach[1])]
