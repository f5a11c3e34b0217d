"""Steering XLA: its options, loops that stay one kernel, and branches that stay branches."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Result = TypeVar("Result")

_WANTED: dict[str, str | bool] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # handing small products to a library breaks up the loop's kernel
    "xla_cpu_use_fusion_emitters": False,  # they take a third longer to compile, for code that is no faster
}


@functools.cache
def options() -> dict[str, Any]:
    """Those of the wanted options that this version of XLA has."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _WANTED[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _WANTED.items() if known(name)}


def as_one_kernel(function: Callable[[Array], Result], zero: Array) -> Result:
    """``function(zero)``, inside a loop that turns once. XLA runs a small loop as one kernel, and the rest op by op.

    ``zero`` must be unknown at compile time, and the function's work must depend on it.
    """
    function = jax.jit(function)  # so that it is traced once
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, zero))
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, function(c[0])), (zero, blank))[1]


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Under ``vmap``, one flag for the whole batch, so that a branch on it stays a branch."""
    return flag


@any_in_batch.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags.any()), False
