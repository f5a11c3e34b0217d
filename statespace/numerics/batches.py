"""Keeping a branch a branch under ``vmap``, which would otherwise run both of its sides."""

import jax
from jax import Array


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Under ``vmap``, one flag for the whole batch."""
    return flag


@any_in_batch.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags.any()), False
