"""Writing out the small matrix products, or the calls, in a function that someone else wrote."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from statespace.numerics import small

Result = TypeVar("Result")


def products_written_out(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function of arrays, with each small ``@`` as multiplications and additions.

    Mapped over particles, ``matrix @ x`` would be a call to a threaded matrix library, which costs several times
    the arithmetic.
    """

    return _rewritten(function, lambda equation: _Product(equation) if _is_small(equation) else None)


def without_calls(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function of arrays, with the steps of the jitted functions that it calls as its own."""
    return _rewritten(function, _inlined)


def _rewritten(function: Callable[..., Result], stand_in: Callable[[Any], Any]) -> Callable[..., Result]:
    def rewritten(*arguments: Array) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, stand_in, arguments))

    return rewritten


def _evaluate(closed: Any, stand_in: Callable[[Any], Any], arguments: Any) -> list[Array]:
    equations = [e.replace(primitive=new, params={}) if (new := stand_in(e)) else e for e in closed.jaxpr.eqns]
    return jax.core.eval_jaxpr(closed.jaxpr.replace(eqns=equations), closed.consts, *arguments)


def _inlined(equation: Any) -> Any:
    return _Call(equation.params["jaxpr"]) if equation.primitive.name in ("jit", "pjit") else None


class _Call(jax.extend.core.Primitive):
    """Stands in for one call while the program is evaluated."""

    multiple_results = True

    def __init__(self, closed: Any) -> None:
        super().__init__("inlined_call")
        self.closed = closed

    def bind(self, *arguments: Array) -> list[Array]:
        return _evaluate(self.closed, _inlined, arguments)


def _is_small(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    return not batched and len(contracted) == 1 and 0 < equation.invars[0].aval.shape[contracted[0]] <= small.SMALL


class _Product(jax.extend.core.Primitive):
    """Stands in for one ``dot_general`` while the program is evaluated."""

    def __init__(self, equation: Any) -> None:
        super().__init__("small_product")
        (self.left_axis,), (self.right_axis,) = equation.params["dimension_numbers"][0]

    def bind(self, left: Array, right: Array) -> Array:
        left, right = jnp.moveaxis(left, self.left_axis, -1), jnp.moveaxis(right, self.right_axis, -1)
        return small.total(jnp.expand_dims(left, range(left.ndim - 1, left.ndim + right.ndim - 2)) * right)
