"""Random keys for loops that draw a few numbers at a time.

On a CPU each call of JAX's own generator is a loop, which costs microseconds and breaks up the kernel round it. This is
SplitMix64 (Steele, Lea and Flood, 2014), a few multiplications that fuse with whatever uses them.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

Drawn = TypeVar("Drawn")

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FOR_SPLIT, _FOR_FOLD = np.uint64(0x243F6A8885A308D3), np.uint64(0x13198A2E03707344)


def _mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _word(key: Array) -> Array:
    return (key[0].astype(jnp.uint64) << 32) | key[1].astype(jnp.uint64)


def _halves(word: Array) -> Array:
    return (word[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


def _stream(word: Array, shape: Any) -> Array:
    return _mix(word + _GOLDEN * jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64)).reshape(shape)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _halves(_mix(seed.astype(jnp.uint64))),
    split=lambda key, shape: _halves(_stream(_word(key) ^ _FOR_SPLIT, shape)),
    random_bits=lambda key, width, shape: (_stream(_word(key), shape) >> (64 - width)).astype(f"uint{width}"),
    fold_in=lambda key, data: _halves(_mix((_word(key) ^ _FOR_FOLD) + _GOLDEN * jnp.asarray(data, jnp.uint64))),
    name="splitmix64",
    tag="mix",
)


def light_key(key: Array) -> Array:
    """A key of this generator, seeded from any other. All of ``jax.random`` takes it, but for ``poisson``."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_SPLITMIX)


def with_any_key(draw: Callable[[Array], Drawn], key: Array) -> Drawn:
    """``draw(key)``; or, if it needs JAX's own generator, as ``poisson`` does, with the same words as a key of that."""
    try:
        return draw(key)
    except NotImplementedError:
        return draw(jax.random.wrap_key_data(jax.random.key_data(key)[-2:], impl="threefry2x32"))


def as_light(key: Array) -> Array:
    """The same words as a key of this generator, for a key that has no other use. Nothing is drawn to make it."""
    return jax.random.wrap_key_data(jax.random.key_data(key)[-2:], impl=_SPLITMIX)
