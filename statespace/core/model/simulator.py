"""A state that can be drawn, but has no density."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from statespace.core.errors import ModelError


class Simulator(Distribution):
    """A state that can be simulated but has no density that can be written down, for ``transition`` or ``initial``.

    A transition may end, for example, with
    ``return ss.Simulator(lambda key: jax.random.poisson(key, p["growth"] * x))``. Particle filters take such a model,
    and so do ``IteratedFiltering``, particle MCMC and ``LiuWest``. A draw that is NaN or infinite loses its particle.

    Args:
        draw: a function that takes a JAX random key, and returns the state: a scalar, a vector, or a sequence of
            scalars.
    """

    pytree_aux_fields = ("draw", "dtype")

    def __init__(self, draw: Callable[[Array], Any]) -> None:
        if not callable(draw):
            raise ModelError(f"ss.Simulator takes a function of a random key, not {type(draw).__name__}.")
        self.draw = draw
        drawn = jax.eval_shape(self._one, jax.ShapeDtypeStruct((), _key_type()))
        self.dtype = drawn.dtype
        super().__init__((), drawn.shape, validate_args=False)

    @property
    def support(self) -> Any:
        each = constraints.real if self.dtype.kind == "f" else constraints.integer_greater_than(-math.inf)
        return constraints.independent(each, self.event_dim)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if not sample_shape:
            return self._one(key)
        return jax.vmap(self._one)(jax.random.split(key, math.prod(sample_shape))).reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        raise ModelError("An ss.Simulator has no density: use a particle filter, or return a distribution.")

    def _one(self, key: Array) -> Array:
        drawn = self.draw(key)
        if drawn is None or isinstance(drawn, Distribution | dict):
            raise ModelError(
                f"The function of an ss.Simulator must return the state as an array, not {type(drawn).__name__}."
            )
        return jnp.asarray(drawn)


def _key_type() -> Any:
    return jax.eval_shape(jax.random.key, 0).dtype
