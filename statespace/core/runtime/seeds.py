"""Seeds."""

import functools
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
    if type(seed) is int and abs(seed) < 2**63:
        return _key_of(seed, jax.default_device.value, jax.default_prng_impl.value)
    if isinstance(seed, Array) and seed.shape == (2,) and seed.dtype == "uint32":
        return jax.random.wrap_key_data(seed)
    whole_array = isinstance(seed, Array) and seed.shape == () and seed.dtype.kind in "iu"
    if whole_array or (isinstance(seed, numbers.Integral) and abs(int(seed)) < 2**63):
        return jax.random.key(seed)
    raise InputError(f"The seed must be a whole number or a JAX key, but is {seed!r}.")


@functools.lru_cache(maxsize=64)
def _key_of(seed: int, *settings: object) -> Array:
    """Making a key takes as long as filtering a thousand rows."""
    with jax.ensure_compile_time_eval():
        return jax.random.key(seed)
