"""How a function's results depend on its argument, read from its traced program.

Reading the program proves linearity for all parameter values at once. Probing at a few points could not: it
would miss a threshold that lies elsewhere.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr


class Dependence(IntEnum):
    NONE = 0
    AFFINE = 1
    OTHER = 2


_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}
_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "copy"}
_CUTS_AND_JOINS = {"slice", "split", "unstack", "concatenate", "stack", "tile", "pad"}
_LINEAR = _SUMS | _RESHAPES | _CUTS_AND_JOINS
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
_LINEAR_IN = {
    "div": slice(0, 1),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "scatter-sub": slice(0, 3, 2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
}
CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"})


def dependence(function: Callable[[Array], Any], x: Array) -> Dependence:
    """The strongest dependence of any result on ``x``. What cannot be shown affine counts as ``OTHER``."""
    return max(_follow(jax.make_jaxpr(function)(x), [Dependence.AFFINE]), default=Dependence.NONE)


def varying(program: Any) -> list[bool]:
    """For each result of a closed jaxpr, whether it may depend on any of the arguments."""
    return [bool(found) for found in _follow(program, [Dependence.OTHER] * len(program.in_avals))]


def needed(function: Callable[[Any], Any], argument: Any) -> Any:
    """For each array of a tree, whether any result is computed from it. This sees into loops too."""
    program = jax.make_jaxpr(function)(argument).jaxpr
    return jax.tree.unflatten(jax.tree.structure(argument), dce_jaxpr(program, [True] * len(program.outvars))[1])


def _follow(program: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    program = getattr(program, "jaxpr", program)
    known = dict(zip(program.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Dependence]:
        return [Dependence.NONE if isinstance(a, Literal) else known.get(a, Dependence.NONE) for a in atoms]

    for equation in program.eqns:
        operands = read(equation.invars)
        if any(operands):
            known.update(zip(equation.outvars, _through(equation, operands), strict=True))
    return read(program.outvars)


def _through(equation: Any, operands: list[Dependence]) -> list[Dependence]:
    name, settings = equation.primitive.name, equation.params
    if name in CALLS:
        return _follow(settings.get("jaxpr") or settings["call_jaxpr"], operands)
    if name == "cond" and not operands[0]:
        branches = [_follow(branch, operands[1:]) for branch in settings["branches"]]
        return [max(results) for results in zip(*branches, strict=True)]
    linear = is_linear(name, settings, [i for i, operand in enumerate(operands) if operand], len(operands))
    return [max(operands) if linear else Dependence.OTHER] * len(equation.outvars)


def is_linear(name: str, settings: dict[str, Any], varying: list[int], count: int) -> bool:
    """Whether a primitive is linear in the operands at these places, of ``count``."""
    if name in _LINEAR_IN:
        return set(varying) <= set(range(count)[_LINEAR_IN[name]])
    if name == "custom_linear_solve":
        return min(varying) >= sum(settings["const_lengths"])
    if name == "convert_element_type":
        return settings["new_dtype"].kind == "f"
    if name == "integer_pow":
        return settings["y"] == 1
    return name in _LINEAR or (name in _PRODUCTS and len(varying) == 1)
