"""Seeds."""

import numbers
from typing import TypeGuard

import jax
from jax import Array

from statespace.core.errors import InputError

Seed = int | Array
"""A whole number, or a JAX random key."""


def is_key(value: object) -> TypeGuard[Array]:
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_key(seed: Seed) -> Array:
    if is_key(seed):
        return seed
    if isinstance(seed, Array) and seed.shape == (2,) and seed.dtype == "uint32":
        return jax.random.wrap_key_data(seed)
    whole_array = isinstance(seed, Array) and seed.shape == () and seed.dtype.kind in "iu"
    if whole_array or (isinstance(seed, numbers.Integral) and abs(int(seed)) < 2**63):
        return jax.random.key(seed)
    raise InputError(f"The seed must be a whole number or a JAX key, but is {seed!r}.")
