"""Describing models, engines and data in plain text, to tell later whether they are still the same."""

import dataclasses
import dis
import functools
import hashlib
import numbers
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from statespace.core.runtime.seeds import is_key
from statespace.core.runtime.watch import is_users

Description = dict[str, str]
"""A text for each place, such as ``engine.draws``. Its wording is part of the saved format."""

_ARRAYS = (np.ndarray, np.generic, jax.Array)
_STEADY = (numbers.Real, str, tuple, eqx.Module, types.FunctionType, functools.partial, type, *_ARRAYS)
"""What always counts, of the things that a function takes from round it."""

_WRITING = {"append", "extend", "add", "insert", "pop", "clear", "update", "setdefault", "remove"}
"""Lists, dicts and other objects count too, unless the code writes to something: then they may be its scratch space."""

_CODE = "code under Python {}.{}".format(*sys.version_info)
_DEEPEST = 24
_MOST_ITEMS = 10_000


def describe(things: Mapping[str, Any]) -> Description:
    """Settings and arrays; and the code of the user's own classes and functions, with the constants that it reads."""
    return {place: text for name, thing in things.items() for place, text in _entries(thing, name, ())}


def differences(old: Description, new: Description) -> list[str]:
    """In words. A place that only one has is a setting from another release, or lies under one that differs."""
    changed = [place for place in new if place in old and old[place] != new[place]]
    return [
        f"the code of {place.removesuffix(f' {_CODE}')} has changed"
        if place.endswith(_CODE)
        else f"{place} was {old[place]}, and is now {new[place]}"
        for place in changed
    ]


def checksum(content: Any) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else repr(content).encode()).hexdigest()[:12]


def _entries(thing: Any, place: str, above: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    if id(thing) in above or len(above) > _DEEPEST:
        return
    text, parts = _opened(thing)
    yield place, text
    if isinstance(thing, types.FunctionType) and is_users(thing):
        yield f"{place} {_CODE}", checksum(_instructions(thing.__code__))
    for name, part in parts.items():
        yield from _entries(part, f"{place}.{name}", (*above, id(thing)))


def _opened(thing: Any) -> tuple[str, Mapping[Any, Any]]:
    """A thing's own text, and its parts."""
    if thing is None or isinstance(thing, str | bool):
        return repr(thing), {}
    if isinstance(thing, (numbers.Real, *_ARRAYS)):
        return _values(np.asarray(jax.random.key_data(thing) if is_key(thing) else thing)), {}
    if isinstance(thing, Mapping):
        return f"a dict of {sorted(map(str, thing))}", thing
    if isinstance(thing, list | tuple):
        return f"{len(thing)} items", dict(enumerate(thing))
    if hasattr(thing, "to_csv"):
        return f"a table with the checksum {checksum(thing.to_csv())}", {}
    if isinstance(thing, functools.partial):
        return "a partial function", {"function": thing.func, "arguments": thing.args, "keywords": thing.keywords}
    if isinstance(thing, types.MethodType):
        return "a method", {"function": thing.__func__, "self": thing.__self__}
    if isinstance(thing, types.FunctionType):
        return thing.__name__, _surroundings(thing) if is_users(thing) else {}
    return _instance(thing)


def _instance(thing: Any) -> tuple[str, Mapping[Any, Any]]:
    kind = thing if isinstance(thing, type) else type(thing)
    members = {
        name: getattr(member, "fget", getattr(member, "__func__", member))
        for base in reversed(kind.__mro__)
        if is_users(base)
        for name, member in vars(base).items()
        if name == "__call__" or not name.startswith("__")
    }
    members = {name: member for name, member in members.items() if isinstance(member, _STEADY)}
    text = kind.__name__ + (f" with {sorted(members)}" if members else "")
    if thing is kind:
        return text, members
    if dataclasses.is_dataclass(thing):
        return text, members | {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    if hasattr(thing, "__wrapped__"):  # as by jit
        return text, {"function": thing.__wrapped__}
    if is_users(kind):
        return text, members | {name: x for name, x in getattr(thing, "__dict__", {}).items() if isinstance(x, _STEADY)}
    return text, dict(enumerate(leaf for leaf in jax.tree.leaves(thing) if leaf is not thing))


def _values(array: np.ndarray) -> str:
    if array.dtype.kind not in "biuf":
        return f"an array with the checksum {checksum(array.tolist())}"
    if array.size > 6:
        plain = np.where(np.isnan(array), np.nan, array).astype("<f8")
        return f"an array of shape {array.shape} with the checksum {checksum(plain.tobytes())}"
    listed = ", ".join(f"{float(value):.12g}" for value in array.ravel())
    return f"[{listed}]" if array.ndim else listed


def _surroundings(function: types.FunctionType) -> dict[str, Any]:
    read = [word for operation, word in _instructions(function.__code__) if operation == "LOAD_GLOBAL"]
    found = {name: function.__globals__[name] for name in read if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            found[name] = cell.cell_contents
    found |= {"defaults": function.__defaults__} | (function.__kwdefaults__ or {})
    steps = _instructions(function.__code__)
    writes = any(
        x in ("STORE_SUBSCR", "STORE_ATTR") or (x.startswith("LOAD_") and word in _WRITING) for x, word in steps
    )
    named = {word for operation, word in steps if operation in ("LOAD_ATTR", "LOAD_METHOD")}
    for name, thing in list(found.items()):
        if not writes and not isinstance(thing, _STEADY) and _has_settings(thing):
            found |= {f"{name}.{key}": x for key, x in vars(thing).items() if key in named}
    return {name: x for name, x in found.items() if isinstance(x, _STEADY) or (not writes and _is_plain(x))}


def _has_settings(thing: Any) -> bool:
    """Whether it is a module or an object of the user's, or a bare namespace."""
    owner = thing if isinstance(thing, types.ModuleType) else type(thing)
    return hasattr(thing, "__dict__") and (is_users(owner) or owner.__name__.endswith("Namespace"))


def _is_plain(thing: Any) -> bool:
    """Whether it is a table, or a list or a dict of a few values. An empty one is waiting to be filled."""
    if isinstance(thing, list | dict):
        return 0 < len(thing) <= _MOST_ITEMS
    return hasattr(thing, "to_csv")


def _instructions(code: types.CodeType) -> list[tuple[str, str]]:
    """Without what depends on the code's place in its file."""
    found = []
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            found += _instructions(step.argval)
        elif step.opname != "NOP" and step.opcode not in dis.hasjrel:
            word = sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval
            found.append((step.opname, str(word)))
        elif step.opname != "NOP":
            found.append((step.opname, ""))
    return found
