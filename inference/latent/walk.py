"""A Metropolis step in every row's latent value at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to

from statespace.core.data.series import Data
from statespace.core.model.base import Params
from statespace.core.model.distributions import constrained
from statespace.core.model.latent import Latent


class Walkers(NamedTuple):
    """Each row's latent value, its row's log density, and the length of its random-walk step."""

    z: Array
    log_rows: Array
    steps: Array


def start(model: Latent, data: Data, p: Params, key: Array) -> Walkers:
    latent, z = model.latents(p, data), model.draw_latents(p, data, key)
    steps = jnp.ones(len(data))
    if not latent.support.is_discrete:
        other = model.draw_latents(p, data, jax.random.fold_in(key, 1))
        inverse = biject_to(latent.support).inv
        steps *= jnp.nanmedian(jnp.abs(inverse(z) - inverse(other)))
    return Walkers(z, model.log_rows(p, z, data), steps)


def step(model: Latent, data: Data, p: Params, now: Walkers, temperature: Array, rate: Array, key: Array) -> Walkers:
    """A proposal from the latent's own distribution, as in the thesis, and then a random walk, which suits sharp rows.

    The target has the rows' densities raised to ``temperature``. The walk's lengths are tuned at this ``rate``.
    """
    latent, (draw_key, jump_key, test_key) = model.latents(p, data), jax.random.split(key, 3)
    thresholds = jnp.log(jax.random.uniform(test_key, (2, len(data))))

    def offer(now: Walkers, z: Array, log_ratio: Array) -> tuple[Walkers, Array]:
        log_rows = model.log_rows(p, z, data)
        gain = jnp.where(temperature > 0, temperature * (log_rows - now.log_rows), 0.0)
        accepted = (log_ratio + gain > 0) | (
            ~jnp.isfinite(now.log_rows) & jnp.isfinite(log_rows + log_ratio) & (temperature > 0)
        )
        return Walkers(
            jnp.where(accepted, z.T, now.z.T).T, jnp.where(accepted, log_rows, now.log_rows), now.steps
        ), accepted

    fresh = model.draw_latents(p, data, draw_key)
    # A value that new parameters have left outside the support is given up.
    now = now._replace(log_rows=jnp.where(latent.support(now.z), now.log_rows, -jnp.inf))
    now, _ = offer(now, fresh, -thresholds[0])
    if latent.support.is_discrete:
        return now
    u = biject_to(latent.support).inv(now.z)
    z, log_density = constrained(latent, u + (now.steps * jax.random.normal(jump_key, u.shape).T).T)
    now, accepted = offer(now, z, log_density - constrained(latent, u)[1] - thresholds[1])
    return now._replace(steps=now.steps * jnp.exp(rate * (accepted - 0.4)))
