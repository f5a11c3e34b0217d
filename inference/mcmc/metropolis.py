"""What the Metropolis–Hastings samplers share."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.engine.sampler import Info, Sampler
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.numerics.trees import choose

Walker = TypeVar("Walker", bound=Any)
"""A named tuple with a ``position`` and its ``log_density``."""


class Metropolis(Sampler):
    """A sampler that needs no gradient.

    A state keeps its log density until a proposal is accepted. With an unbiased random likelihood, such as a
    particle filter's, the chain is therefore still exact (Andrieu, Doucet and Holenstein, 2010).
    """

    draws: int = count(5000)
    warmup: int = count(2500)

    def report(self, mean_info: Info) -> tuple[Info, dict[Status, Any]]:
        return mean_info, {Status.MET_NAN: mean_info["nan_rate"] > 0}


def acceptance_goal(size: Any) -> Any:
    """The best rate for a random walk in this many coordinates: 0.44 for one, falling to 0.234."""
    return 0.234 + 0.206 / size


def accepts(log_ratio: Array, key: Array) -> Array:
    """The Metropolis test. A NaN fails it."""
    return jnp.log(jax.random.uniform(key, jnp.shape(log_ratio))) < log_ratio


def try_move(target: Target, state: Walker, position: Array, key: Array) -> tuple[Walker, Info]:
    """Accept or reject a symmetric proposal."""
    density_key, accept_key = jax.random.split(key)
    log_density = target.log_density(position, density_key)
    accepted = accepts(log_density - state.log_density, accept_key)
    state = choose(accepted, state._replace(position=position, log_density=log_density), state)
    return state, {"acceptance_rate": accepted, "nan_rate": jnp.isnan(log_density)}


def refresh(target: Target, state: Walker, key: Array) -> Walker:
    """In warm-up, estimate a random likelihood afresh.

    Otherwise one lucky estimate gets every proposal rejected, and the tuning shrinks the steps to nothing.
    """
    if not target.random:
        return state
    log_density = target.log_density(state.position, key)
    return choose(jnp.isfinite(log_density), state._replace(log_density=log_density), state)


def retune(step_sizes: Array, accepted: Array, tried: Array, rate: float, shrink: Array | float) -> Array:
    """Shrink a step by ``exp(-shrink)`` for each rejection, and grow it so that it settles at this acceptance rate."""
    return step_sizes * jnp.exp(shrink * (accepted / rate - tried))
