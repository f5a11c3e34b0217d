"""Trees of arrays."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def choose(condition: Array, first: Tree, second: Tree) -> Tree:
    """The first if the condition holds, and else the second, with no branch."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def frozen(tree: Tree) -> Tree:
    """The same, with no derivative passing through its arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, Array) else x, tree)
