"""Standard errors and intervals by the delta method, and the quantities whose intervals can be profiled."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from statespace.core.engine.target import Target
from statespace.core.model.dependence import varying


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


def profiled(target: Target) -> np.ndarray:
    """Among all the parameters' scalars in the order of their names: the free ones, and single derived ones."""
    shapes, free = target.layout
    moves = dict(zip(sorted(shapes), varying(jax.make_jaxpr(target.constrain)(np.zeros(target.size))), strict=True))
    wanted = {name: np.full(shape, name in free or (moves[name] and not shape)) for name, shape in shapes.items()}
    return np.flatnonzero(np.concatenate(jax.tree.leaves(wanted), axis=None))


def scalars(target: Target, position: Array) -> Array:
    return ravel_pytree(target.constrain(position))[0].astype(float)
