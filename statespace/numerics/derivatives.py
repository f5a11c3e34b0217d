"""Steering differentiation: a hand-written adjoint for every mode, and work that only a derivative needs."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

Flagged = Callable[..., tuple[Array, Array]]


def with_gradient_by_reverse(function: Flagged) -> Flagged:
    """For a function that gives a number and whether it failed. Forward mode goes through its gradient too.

    Where it failed the gradient is zero, so that another function can take its place.
    """
    wrapped: Any = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> Any:
        leaves, tree = jax.tree.leaves(primals), cast(Any, jax.tree.structure(primals))
        changes = {i: x for i, x in enumerate(tree.flatten_up_to(tangents)) if not isinstance(x, SymbolicZero)}

        def of_changing(some: dict[int, Array]) -> tuple[Array, Array]:
            return function(*tree.unflatten([some.get(i, x) for i, x in enumerate(leaves)]))

        (value, failed), slopes = jax.value_and_grad(of_changing, has_aux=True)({i: leaves[i] for i in changes})
        change = sum((jnp.vdot(jnp.where(failed, 0.0, slopes[i]), x) for i, x in changes.items()), jnp.zeros(()))
        return (value, failed), (change, zero_from_primal(failed, symbolic_zeros=True))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _first(plain: Any, differentiable: Any) -> Any:
    return plain


# Unless a derivative is asked for, the second argument is dead code, and costs nothing.
or_when_differentiated: Callable[[Any, Any], Any] = jax.custom_jvp(_first)
or_when_differentiated.defjvp(lambda primals, tangents: (primals[1], tangents[1]))  # type: ignore[attr-defined]
