"""The loops and branches of an algorithm that is written once, to run either compiled or in NumPy on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from statespace.numerics.trees import choose


class Driver(NamedTuple):
    """``xp`` is the module of array functions, and the rest are as in ``jax.lax`` and ``trees.choose``."""

    xp: Any
    while_loop: Callable[..., Any]
    map: Callable[..., Any]
    choose: Callable[..., Any]


def _while_loop(unfinished: Callable[[Any], Any], advance: Callable[[Any], Any], carry: Any) -> Any:
    while unfinished(carry):
        carry = advance(carry)
    return carry


def _map(function: Callable[[Any], Any], stacked: Any) -> Any:
    leaves, tree = jax.tree.flatten(stacked)
    results = [function(jax.tree.unflatten(tree, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


COMPILED = Driver(jnp, lax.while_loop, lax.map, choose)
HOST = Driver(np, _while_loop, _map, lambda condition, first, second: first if condition else second)
