"""Which entries of a traced function's results are zero for every argument.

The program is run in NumPy with NaN for each number that is not known. A product with zero is zero, and whatever has no
rule gives only NaN, so an entry that comes out as zero is zero always.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from statespace.core.model.dependence import CALLS, is_linear
from statespace.core.runtime.seeds import is_key
from statespace.core.runtime.zeros import known_zeros


def known_values(closed: Any) -> list[np.ndarray]:
    """The results of a closed jaxpr, with NaN for the entries that depend on its arguments or on traced constants."""
    with np.errstate(all="ignore"):
        return _run(closed, [_unknown(x.aval) for x in closed.jaxpr.invars])


def _unknown(aval: Any) -> Any:
    """Integers and flags have no NaN, so an array of those is ``None`` as a whole."""
    return np.broadcast_to(np.nan, aval.shape) if jax.dtypes.issubdtype(aval.dtype, np.floating) else None


def _constant(value: Any) -> Any:
    if not isinstance(value, jax.core.Tracer):
        return None if is_key(value) else np.asarray(value)
    zeros = known_zeros(value)
    return _unknown(value) if zeros is None else np.where(zeros, 0.0, np.nan)


def _run(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    program, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip([*program.constvars, *program.invars], [*map(_constant, constants), *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [_as(x.aval, x.val) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in program.eqns:
        results = _through(equation, read(equation.invars))
        for place, variable in enumerate(equation.outvars):
            found = None if results is None else results[place]
            known[variable] = _unknown(variable.aval) if found is None else _as(variable.aval, found)
    return read(program.outvars)


def _as(aval: Any, value: Any) -> np.ndarray:
    return np.broadcast_to(np.asarray(value, aval.dtype), aval.shape)


def _through(equation: Any, operands: list[Any]) -> Sequence[Any] | None:
    name, settings = equation.primitive.name, equation.params
    if name in CALLS:
        return _run(settings.get("jaxpr") or settings["call_jaxpr"], operands)
    if name == "cond":
        return [_common(*x) for x in zip(*(_run(b, operands[1:]) for b in settings["branches"]), strict=True)]
    if name == "select_n":
        return [_common(*operands[1:])] if operands[0] is None else _selected(*operands)
    if any(x is None for x in operands):
        return None
    vague = [place for place, x in enumerate(operands) if x.dtype.kind == "f" and np.isnan(x).any()]
    if vague and any(_unknown(x.aval) is None for x in equation.outvars):
        return None
    if name in _RULES:
        return [_RULES[name](*operands, **settings)]
    if name in _UFUNCS:
        return [_UFUNCS[name](*operands)]
    linear = name not in ("custom_linear_solve", "triangular_solve") and is_linear(name, settings, vague, len(operands))
    if (linear and not all(np.isnan(x).all() for x in operands if x.dtype.kind == "f")) or _is_indexing(equation):
        with jax.ensure_compile_time_eval():
            results = equation.primitive.bind(*operands, **settings)
        return results if equation.primitive.multiple_results else [results]
    return None


def _is_indexing(equation: Any) -> bool:
    """Whether it is plain arithmetic on integers or flags."""
    plain = all(getattr(x.aval.dtype, "kind", "") in ("b", "i", "u") for x in (*equation.invars, *equation.outvars))
    return plain and not equation.effects and not list(jaxprs_in_params(equation.params))


def _common(first: Any, *others: Any) -> Any:
    if first is None or first.dtype.kind != "f":
        return None
    return np.where(np.all([first == other for other in others], axis=0), first, np.nan)


def _selected(which: np.ndarray, *cases: Any) -> list[np.ndarray] | None:
    return None if any(case is None for case in cases) else [np.choose(which.astype(int), cases, mode="clip")]


def _product(left: np.ndarray, right: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    own, theirs = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
    for a, b in zip((*left_summed, *left_batch), (*right_summed, *right_batch), strict=True):
        theirs[b] = a
    kept = [*left_batch, *(axis for axis in own + theirs if (axis in own) != (axis in theirs))]
    if left.dtype.kind != "f" or np.isfinite(left.sum() + right.sum()):
        return np.einsum(left, own, right, theirs, kept, optimize=True)
    return np.where(np.einsum(1.0 * (left != 0), own, 1.0 * (right != 0), theirs, kept, optimize=True), np.nan, 0.0)


def _spread(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    return np.expand_dims(x, [axis for axis in range(len(shape)) if axis not in broadcast_dimensions])


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _spread,
    "slice": _slice,
    "convert_element_type": lambda x, **_: x,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "reshape": lambda x, *, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
}
"""The primitives that only move entries, in NumPy."""

_RULES: dict[str, Callable[..., Any]] = REARRANGEMENTS | {
    "mul": lambda a, b, **_: np.where((a == 0) | (b == 0), 0, a * b),
    "dot_general": _product,
    "reduce_sum": lambda x, *, axes, **_: x.sum(tuple(axes)),
    "integer_pow": lambda x, *, y: x**y,
    "iota": lambda *, shape, dimension, **_: _spread(
        np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension]
    ),
}
"""These save compiling each step. Their results are cast and broadcast afterwards."""

_UFUNCS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("add", "add_any"), np.add),
    **{name: getattr(np, name) for name in ("sqrt", "square", "abs", "sin", "cos", "exp")},
    "sub": np.subtract,
    "neg": np.negative,
    "div": lambda a, b: np.where(a == 0, 0, a / b),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
