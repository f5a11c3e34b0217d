"""Steering XLA: its options, and loops that stay one kernel."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_LIGHT: set[Any] = set()

_WANTED: dict[str, str | int] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # handing small products to a library breaks up the loop's kernel
    "xla_cpu_use_fusion_emitters": False,  # they take a third longer to compile, for code that is no faster
    "xla_cpu_prefer_vector_width": 512,  # where a processor has such vectors, they halve a particle filter's time
}


@functools.cache
def options() -> dict[str, Any]:
    """Those of the wanted options that this version of XLA has."""

    def known(wanted: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(wanted)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return dict(_WANTED) if known(_WANTED) else {name: x for name, x in _WANTED.items() if known({name: x})}


@functools.cache
def lightly_optimized(function: Function) -> Function:
    """The function, marked for LLVM's first level. Plain loops compile a third sooner there, and run no slower."""
    marked: Any = functools.wraps(function)(lambda *arguments: function(*arguments))
    _LIGHT.add(marked)
    return marked


def options_for(function: Any) -> dict[str, Any]:
    light = function in _LIGHT and jax.default_backend() == "cpu"
    return options() | ({"xla_backend_optimization_level": 1} if light else {})


def as_one_kernel(function: Callable[[Array], Result], zero: Array) -> Result:
    """``function(zero)``, inside a loop that turns once. XLA runs a small loop as one kernel, and the rest op by op.

    ``zero`` must be unknown at compile time, and the function's work must depend on it.
    """
    function = jax.jit(function)  # so that it is traced once
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, zero))
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, function(c[0])), (zero, blank))[1]
