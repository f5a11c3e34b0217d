"""Data sets drawn from a model at the design of the real one, each at its own draw of the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.data.series import Data
from statespace.core.engine.target import Target
from statespace.core.errors import InputError, listing
from statespace.core.model import distributions
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import completed
from statespace.core.model.system import System
from statespace.core.runtime import compiled


def from_prior(model: BaseModel, data: Data, key: Array, count: int) -> Params:
    """Draws of the parameters, as one chain."""
    if flat := Target(model, data).whose_prior(distributions.cannot_be_drawn):
        raise InputError(f"The prior of {listing(flat)} cannot be drawn from, so there is no prior predictive check.")
    return {name: np.asarray(x)[None] for name, x in compiled.run(_prior_draws, model, data, key, count).items()}


def _prior_draws(model: BaseModel, data: Data, key: Array, count: int) -> Params:
    target = Target(model, data)
    return jax.vmap(lambda key: target.constrain(target.draw(key)))(jax.random.split(key, count))


def spread_over(draws: Params, count: int) -> Params:
    """So many of some draws (chain × draw × ...), evenly spaced through all the chains."""

    def picked(x: np.ndarray) -> np.ndarray:
        pooled = np.reshape(x, (-1, *np.shape(x)[2:]))
        return pooled[np.linspace(len(pooled) - 1, 0, count).round().astype(int)]

    return jax.tree.map(picked, draws)


def replicate(model: Any, data: Data, draws: Params, starts: Array | None, key: Array, count: int) -> Array:
    """Replicate × row × coordinate, missing where the data are. ``starts`` are first states, if they are given."""

    def one(own: tuple[Params, Array | None, Array]) -> Array:
        p, start, key = completed(model, data, own[0]), own[1], own[2]
        if start is None:
            y = model.draw_data(p, data, key)[0]
        else:
            system, steps, (walk_key, observe_key) = System(model, data, p), data.steps(), jax.random.split(key)
            first = jnp.nan_to_num(start).astype(system.structure.dtype)  # NaN is what no row depends on
            y = system.observe(system.walk(first, steps, walk_key), steps, observe_key)
        return jnp.where(jnp.isnan(data.y), jnp.nan, y.reshape(data.y.shape)).reshape(len(data), -1)

    return lax.map(one, (draws, starts, jax.random.split(key, count)))
