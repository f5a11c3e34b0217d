"""The signal: the few linear combinations of the state on which an observation's density depends.

The density's traced program is read entry by entry. Each coordinate of the state is a combination, and each sum of
several is a new one. Every number in the program then gets the set of combinations that it is a function of, which is
kept as the bits of an integer.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from statespace.core.model.dependence import CALLS, is_linear
from statespace.core.model.sparsity import REARRANGEMENTS
from statespace.core.runtime.inline import without_calls

JOINT = 2
"""Up to this many combinations, all the terms of a row make one group."""

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp copy cos cosh
    digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac integer_pow is_finite le lgamma log log1p
    logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan
    tanh xor""".split()  # noqa: SIM905
)


class Groups(NamedTuple):
    """The terms of a row's log density, grouped by what they depend on.

    Attributes:
        signals: group × combination: the places in the signal; -1 fills a short row.
        terms: group × term: whether it is a member.
    """

    signals: np.ndarray
    terms: np.ndarray


class _Combination(NamedTuple):
    """An entry of one of the program's variables, and the set of combinations that it sums."""

    variable: Any
    entry: int
    parents: int


class Signal(eqx.Module):
    """A row's log density as a function of the signal, and the signal as an affine function of the state."""

    constants: list[Any]
    program: Any = eqx.field(static=True)
    combinations: tuple[_Combination, ...] = eqx.field(static=True)
    sets: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(log_terms: Callable[[Array], Array], x: Array) -> "Signal":
        closed = jax.make_jaxpr(without_calls(lambda x: log_terms(x).ravel()))(x)
        program = closed.jaxpr
        found = [_Combination(program.invars[0], entry, 0) for entry in range(len(x))]
        (result,) = _follow(program, [(_singletons(0, x.shape), True)], found)
        sets = _narrowest(list(result[0]), found)
        used = _members(_union(sets))
        renumbered = tuple(sum(1 << used.index(member) for member in _members(own)) for own in sets)
        return Signal(list(closed.consts), program, tuple(found[member] for member in used), renumbered)

    @property
    def groups(self) -> Groups:
        whole = _union(self.sets)
        sets = [whole] * len(self.sets) if whole.bit_count() <= JOINT else self.sets
        distinct = [_members(own) for own in dict.fromkeys(sets)]
        width = max(map(len, distinct))
        signals = np.array([own + [-1] * (width - len(own)) for own in distinct], int)
        return Groups(signals, np.array([[_members(own) == group for own in sets] for group in distinct]))

    def value(self, x: Array) -> Array:
        variables = self._entries()
        values = jax.core.eval_jaxpr(self.program.replace(outvars=list(variables)), self.constants, x)
        return jnp.concatenate([x.ravel()[own] for x, own in zip(values, variables.values(), strict=True)], dtype=float)

    def log_terms(self, signal: Array) -> Array:
        (state,), given, done = self.program.invars, {}, 0
        for variable, entries in self._entries().items():
            own, size = signal[done : done + len(entries)], variable.aval.size
            own = own if len(entries) == size else (own * (np.arange(size)[:, None] == entries)).sum(1)
            given[variable], done = own.reshape(variable.aval.shape).astype(variable.aval.dtype), done + len(entries)
        given.setdefault(state, jnp.zeros(state.aval.shape))
        equations = [e for e in self.program.eqns if e.outvars[0] not in given]
        cut = self.program.replace(invars=list(given), eqns=equations, debug_info=_unnamed(self.program, len(given)))
        return jax.core.eval_jaxpr(cut, self.constants, *given.values())[0]

    def _entries(self) -> dict[Any, np.ndarray]:
        variables = dict.fromkeys(x.variable for x in self.combinations)
        return {own: np.array([x.entry for x in self.combinations if x.variable is own]) for own in variables}


def _unnamed(program: Any, count: int) -> Any:
    return program.debug_info._replace(arg_names=("",) * count)


def _follow(program: Any, inputs: list[tuple[np.ndarray, bool]], found: list[_Combination] | None) -> list[Any]:
    """For each result, its entries' sets, and whether it is affine. New combinations are added to ``found``."""
    program = getattr(program, "jaxpr", program)
    known = dict(zip(program.invars, inputs, strict=True))

    def read(atoms: Any) -> list[tuple[np.ndarray, bool]]:
        return [(_empty(x), True) if isinstance(x, Literal) or x not in known else known[x] for x in atoms]

    for equation in program.eqns:
        operands, name, settings = read(equation.invars), equation.primitive.name, equation.params
        if not (varying := [place for place, (sets, _) in enumerate(operands) if np.any(sets != 0)]):
            continue
        if name in CALLS:
            results = _follow(settings.get("jaxpr") or settings["call_jaxpr"], operands, None)
            known.update(zip(equation.outvars, results, strict=True))
            continue
        affine = all(flag for _, flag in operands) and is_linear(name, settings, varying, len(operands))
        for variable, sets in zip(equation.outvars, _through(equation, [x for x, _ in operands]), strict=True):
            sets = np.broadcast_to(np.asarray(sets, object), variable.aval.shape)
            is_sum = any(own.bit_count() > 1 for own in sets.flat)
            if is_sum and affine and found is not None and len(equation.outvars) == 1:
                found += [_Combination(variable, entry, own) for entry, own in enumerate(sets.flat)]
                sets, is_sum = _singletons(len(found) - sets.size, sets.shape), False
            known[variable] = sets, affine and not is_sum
    return read(program.outvars)


def _through(equation: Any, operands: list[np.ndarray]) -> list[Any]:
    name, settings = equation.primitive.name, equation.params
    if name in REARRANGEMENTS:
        return [REARRANGEMENTS[name](*operands, **settings)]
    if name in _ELEMENTWISE:
        return [functools.reduce(operator.or_, operands)]
    if name.startswith("reduce_") and "axes" in settings:
        return [np.bitwise_or.reduce(operands[0], tuple(settings["axes"]), initial=0)]
    if name == "unstack":
        return list(np.moveaxis(operands[0], settings["axis"], 0))
    if name == "split":
        return np.split(operands[0], np.cumsum(settings["sizes"])[:-1], settings["axis"])
    if name == "stack":
        return [np.stack(operands, settings["axis"])]
    return [_union(own for sets in operands for own in sets.flat)] * len(equation.outvars)


def _narrowest(sets: list[int], found: list[_Combination]) -> list[int]:
    """A sum may be replaced by its parts, as when thirty series follow two factors. This finds the best cut."""

    def cost(sets: list[int]) -> tuple[bool, int]:
        whole = _union(sets).bit_count()
        return whole > JOINT, whole if whole <= JOINT else max(own.bit_count() for own in sets)

    best = sets
    while (whole := _union(sets)) and (newest := found[whole.bit_length() - 1]).parents:
        parts = {i: found[i].parents for i in _members(whole) if found[i].variable is newest.variable}
        sets = [_union(parts.get(i, 1 << i) for i in _members(own)) for own in sets]
        best = min(best, sets, key=cost)
    return best


def _empty(atom: Any) -> np.ndarray:
    return np.broadcast_to(np.array(0, object), atom.aval.shape)


def _singletons(first: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.array([1 << (first + entry) for entry in range(int(np.prod(shape)))], object).reshape(shape)


def _union(sets: Any) -> int:
    return functools.reduce(operator.or_, sets, 0)


def _members(bits: int) -> list[int]:
    return [place for place in range(bits.bit_length()) if bits >> place & 1]
