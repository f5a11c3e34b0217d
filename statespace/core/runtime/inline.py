"""Writing out the small matrix products in a function that someone else wrote."""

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

    def rewritten(*arguments: Array) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        program = closed.jaxpr
        equations = [e.replace(primitive=_Product(e), params={}) if _is_small(e) else e for e in program.eqns]
        results = jax.core.eval_jaxpr(program.replace(eqns=equations), closed.consts, *arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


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
