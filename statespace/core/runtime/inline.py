"""Rewriting a function that someone else wrote, so that XLA makes quicker loops of it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from statespace.numerics import elementary, small

Result = TypeVar("Result")


_ELEMENTARY: dict[str, Callable[..., Array]] = {
    "exp": elementary.exp,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "pow": elementary.power,
    "lgamma": elementary.lgamma,
    "erf_inv": elementary.erf_inv,
}
_BODIES = {"jit": ("jaxpr",), "scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}


def vectorized(function: Callable[..., Result], in_axes: Any = 0) -> Callable[..., Result]:
    """As ``jax.vmap``, for a function of one particle's arrays, in plain arithmetic that vectorises over particles.

    Otherwise a small ``matrix @ x`` is a call to a threaded matrix library, and a logarithm or a normal draw a call
    to the C library for each particle. Either costs several times the arithmetic.
    """
    return jax.vmap(_rewritten(function, _in_plain_arithmetic), in_axes)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """``jax.random.normal``, in the same plain arithmetic."""
    return _rewritten(lambda key: jax.random.normal(key, shape), _in_plain_arithmetic)(key)


def without_calls(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function of arrays, with the steps of the jitted functions that it calls as its own."""
    return _rewritten(function, _inlined)


Rule = Callable[[Any], Any]
"""Takes an equation of a program, and gives the one to evaluate in its place."""


def _rewritten(function: Callable[..., Result], rule: Rule) -> Callable[..., Result]:
    def rewritten(*arguments: Any) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, rule, *jax.tree.leaves(arguments)))

    return rewritten


def _evaluate(closed: Any, rule: Rule, *arguments: Any) -> list[Array]:
    program = closed.jaxpr.replace(eqns=[rule(equation) for equation in closed.jaxpr.eqns])
    return jax.core.eval_jaxpr(program, closed.consts, *arguments)


class _StandIn(jax.extend.core.Primitive):
    """A function, in the place of one equation's primitive while the program is evaluated."""

    def __init__(self, equation: Any, function: Callable[..., Any]) -> None:
        super().__init__("stand_in")
        self.multiple_results, self.function = equation.primitive.multiple_results, function

    def bind(self, *arguments: Array) -> Any:
        return self.function(*arguments)


def _replaced(equation: Any, function: Callable[..., Any]) -> Any:
    return equation.replace(primitive=_StandIn(equation, function), params={})


def _inlined(equation: Any) -> Any:
    if equation.primitive.name != "jit":
        return equation
    return _replaced(equation, functools.partial(_evaluate, equation.params["jaxpr"], _inlined))


def _in_plain_arithmetic(equation: Any) -> Any:
    name = equation.primitive.name
    if _is_small_product(equation):
        return _replaced(equation, functools.partial(_product, *equation.params["dimension_numbers"][0]))
    if name in _ELEMENTARY and _is_scalar_on_this_device(equation):
        return _replaced(equation, lambda *operands: _ELEMENTARY[name](*jnp.broadcast_arrays(*operands)))
    if name == "custom_jvp_call":  # xlogy, logaddexp and the like
        return equation.replace(params=equation.params | {"call_jaxpr": _plain_body(equation.params["call_jaxpr"])})
    if name == "while" and _short_vectors(equation):
        return _replaced(equation, functools.partial(_loop_over_scalars, equation))
    bodies = {field: _plain_body(equation.params[field]) for field in _BODIES.get(name, ())}
    return equation.replace(params=equation.params | bodies) if bodies else equation


def _short_vectors(loop: Any) -> list[int]:
    """The places of those among the constants of a while loop's body."""
    first = loop.params["cond_nconsts"]
    shapes = [x.aval.shape if x.aval.dtype == jnp.float64 else () for x in loop.invars]
    own = range(first, first + loop.params["body_nconsts"])
    return [place for place in own if len(shapes[place]) == 1 and 1 < sum(shapes[place]) <= small.SMALL]


def _loop_over_scalars(loop: Any, *operands: Array) -> Any:
    """With its short vectors passed in as scalars. If each particle has its own, those then lie side by side."""
    first, last = loop.params["cond_nconsts"], loop.params["cond_nconsts"] + loop.params["body_nconsts"]
    apart = {place: jnp.unstack(operands[place]) for place in _short_vectors(loop)}

    def unfinished(carry: list[Array]) -> Array:
        return _evaluate(loop.params["cond_jaxpr"], _in_plain_arithmetic, *operands[:first], *carry)[0]

    def turn(carry: list[Array]) -> list[Array]:
        given = (jnp.stack(apart[place]) if place in apart else operands[place] for place in range(first, last))
        return _evaluate(loop.params["body_jaxpr"], _in_plain_arithmetic, *given, *carry)

    return jax.lax.while_loop(unfinished, turn, list(operands[last:]))


def _plain_body(closed: Any) -> Any:
    if isinstance(closed, tuple):
        return tuple(map(_plain_body, closed))
    return jax.make_jaxpr(functools.partial(_evaluate, closed, _in_plain_arithmetic))(*closed.in_avals)


def _is_scalar_on_this_device(equation: Any) -> bool:
    return jax.default_backend() == "cpu" and all(x.aval.dtype == jnp.float64 for x in equation.invars)


def _is_small_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    if {x.aval.dtype for x in equation.invars} != {equation.outvars[0].aval.dtype}:
        return False
    return not batched and len(contracted) == 1 and 0 < equation.invars[0].aval.shape[contracted[0]] <= small.SMALL


def _product(left_axes: Any, right_axes: Any, left: Array, right: Array) -> Array:
    if left.ndim == right.ndim == 1:
        return functools.reduce(jnp.add, map(jnp.multiply, jnp.unstack(left), jnp.unstack(right)))
    left, right = jnp.moveaxis(left, left_axes[0], -1), jnp.moveaxis(right, right_axes[0], -1)
    return small.total(jnp.expand_dims(left, range(left.ndim - 1, left.ndim + right.ndim - 2)) * right)
