"""Finding indices that are out of range in a user's code. JAX would clamp them, or drop them, without a word.

The traced program is run again with a wrong value in the place of whatever such an index fetched. If no result changes,
as when ``jnp.where`` guards the lookup, no harm was done.
"""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

_JAX = str(Path(jax.__file__).parent)
_HOME = Path(__file__).parents[2]
_LIBRARIES = tuple(
    str(folder)
    for folder in (_HOME, _HOME.with_name("models"), _HOME.with_name("inference"), Path(_JAX).with_name("numpyro"))
)
_REPACKING = ("broadcast_in_dim", "convert_element_type", "concatenate")


class Lookup(NamedTuple):
    """A place in the user's code that indexes an array, with the lengths of the axes that it indexes."""

    place: str
    lengths: tuple[int, ...]


def lookups(function: Callable[[], Any]) -> list[Lookup]:
    """Those whose index is not a plain number within range, in the order of the program."""
    equations = list(_equations(jax.make_jaxpr(function)().jaxpr))
    makers = {variable: equation for equation in equations for variable in equation.outvars}
    found = (_lookup(equation) for equation in equations if not _is_written_in_range(equation, makers))
    return list(dict.fromkeys(filter(None, found)))


def _is_written_in_range(equation: Any, makers: dict[Any, Any]) -> bool:
    """Whether it sets a place that is written out in the code and exists, as ``x.at[:3].set`` does."""

    def numbers(atom: Any) -> list[Any]:
        if isinstance(atom, Literal):
            return [atom.val]
        if atom not in makers or makers[atom].primitive.name not in _REPACKING:
            return [np.inf]
        return [number for part in makers[atom].invars for number in numbers(part)]

    if not equation.primitive.name.startswith("scatter"):
        return False
    axes, found = equation.params["dimension_numbers"].scatter_dims_to_operand_dims, numbers(equation.invars[1])
    return len(found) == len(axes) and all(
        np.all(i < equation.invars[0].aval.shape[axis]) for i, axis in zip(found, axes, strict=True)
    )


def spoiled(function: Callable[[], Any], only: Lookup | None = None) -> Array:
    """Whether an index out of range changes any of the function's results; in any lookup, or only in one."""
    closed = jax.make_jaxpr(function)()
    plain, marked = (jax.core.eval_jaxpr(x, closed.consts) for x in (closed.jaxpr, _marked(closed.jaxpr, only)))
    same = [jnp.allclose(1.0 * a, 1.0 * b, rtol=1e-6, equal_nan=True) for a, b in zip(plain, marked, strict=True)]
    return ~jnp.array(same, bool).all()


def _inner(equation: Any) -> dict[str, Any]:
    """The settings of an equation that are programs, unless they are JAX's own functions."""
    programs = {}
    for name, setting in equation.params.items():
        parts: Any = setting if isinstance(setting, tuple) else (setting,)
        if parts and all(isinstance(part, Jaxpr | ClosedJaxpr) for part in parts):
            source = getattr(parts[0], "jaxpr", parts[0]).debug_info.func_src_info or ""
            if equation.primitive.name not in ("jit", "pjit") or _JAX not in source:
                programs[name] = parts
    return programs


def _equations(program: Any) -> Iterator[Any]:
    for equation in program.eqns:
        yield equation
        for parts in _inner(equation).values():
            for part in parts:
                yield from _equations(part)


def _lookup(equation: Any) -> Lookup | None:
    name, settings = equation.primitive.name, equation.params
    if name not in ("gather", "dynamic_slice") and not name.startswith("scatter"):
        return None
    frames = equation.source_info.traceback.frames if equation.source_info.traceback else []
    depth = next((i for i, frame in enumerate(frames) if not frame.file_name.startswith(_JAX)), None)
    if depth is None or frames[depth].file_name.startswith(_LIBRARIES):
        return None
    shape, asked = equation.invars[0].aval.shape, {frame.function_name.rpartition(".")[2] for frame in frames[:depth]}
    if name == "dynamic_slice":
        axes = [axis for axis, size in enumerate(settings["slice_sizes"]) if size < shape[axis]] or [0]
    elif name == "gather":
        if "get" in asked and settings["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:  # the user chose a mode
            return None
        axes = settings["dimension_numbers"].start_index_map
    else:
        axes = settings["dimension_numbers"].scatter_dims_to_operand_dims
    place = f"line {frames[depth].line_num} of {Path(frames[depth].file_name).name}"
    return Lookup(place, tuple(shape[axis] for axis in axes)) if shape and axes else None


def _marked(program: Any, only: Lookup | None) -> Any:
    """The program, for ``eval_jaxpr``, with each lookup in it replaced."""

    def retraced(part: Any) -> Any:
        if not any(map(_lookup, _equations(part))):
            return part
        inner, consts = getattr(part, "jaxpr", part), getattr(part, "consts", [])
        arguments = [variable.aval for variable in inner.invars]
        closed = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, _marked(inner, only), consts))(*arguments)
        return closed if isinstance(part, ClosedJaxpr) else part if closed.consts else closed.jaxpr

    def replaced(equation: Any) -> Any:
        if (found := _lookup(equation)) and only in (None, found):
            return equation.replace(primitive=_Marking(equation.primitive))
        changed = {
            name: tuple(map(retraced, parts)) if isinstance(equation.params[name], tuple) else retraced(parts[0])
            for name, parts in _inner(equation).items()
        }
        return equation.replace(params=equation.params | changed) if changed else equation

    return program.replace(eqns=[replaced(equation) for equation in program.eqns])


class _Marking(Primitive):
    """Stands in for a lookup while the program is evaluated."""

    def __init__(self, original: Any) -> None:
        super().__init__(f"marked_{original.name}")
        self.original = original

    def bind(self, table: Array, *rest: Array, **settings: Any) -> Array:
        value = self.original.bind(table, *rest, **settings)
        if self.original.name == "dynamic_slice":
            last = np.subtract(table.shape, settings["slice_sizes"])
            outside = jnp.array([(i < 0) | (i > most) for i, most in zip(rest, last.tolist(), strict=True)]).any()
        elif self.original.name == "gather":
            filling = settings | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
            outside = self.original.bind(jnp.zeros(table.shape, bool), *rest, **filling)
        else:  # a negative index is the usual way to leave a row out of a sum
            axes = settings["dimension_numbers"].scatter_dims_to_operand_dims
            outside = jnp.array([(rest[0][..., i] >= table.shape[axis]).any() for i, axis in enumerate(axes)]).any()
        wrong = jnp.nan if value.dtype.kind == "f" else ~value if value.dtype.kind == "b" else value + 1
        return jnp.where(outside, wrong, value)
