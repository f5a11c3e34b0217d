"""Noticing when something that a user's code reads from outside its arguments has changed.

Tracing turns a global, a closure's variable or a class attribute into a constant of the compiled program. A watch
remembers each place that the code can read, so that a later call can tell in microseconds whether that program is still
the right one.
"""

import dis
import functools
import itertools
import operator
import sys
import threading
import types
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

LIBRARIES = frozenset({"statespace", "jax", "jaxlib", "numpy", "numpyro", "scipy", "equinox", "pandas", "optax"})

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
_CALLED = ("__call__", "__getitem__", "__getattr__")
_ABSENT = object()
_versions = itertools.count()


def package_of(thing: Any) -> str:
    """Of a module, a class or a function."""
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
    return (name or "").partition(".")[0]


def is_users(thing: Any) -> bool:
    """Whether a module, a class or a function comes from outside this library and every other installed one."""
    if package_of(thing) in LIBRARIES or package_of(thing) in sys.stdlib_module_names:
        return False
    if isinstance(thing, types.FunctionType):
        return "-packages" not in thing.__code__.co_filename
    module = thing if isinstance(thing, types.ModuleType) else sys.modules.get(thing.__module__)
    return "-packages" not in (getattr(module, "__file__", None) or "")


class _Snapshot:
    """Everything that can be reached from a class, a function or an object, as it is now.

    Attributes:
        contents: plain values that are equal for two snapshots if the code would compute the same.
        has_helpers: whether it holds a function, other than a method, of which JAX may have kept a trace.
    """

    def __init__(self, root: Any) -> None:
        self.contents: list[Any] = []
        self.has_helpers = False
        self._places: list[Callable[[], Any]] = []
        self._held: list[Any] = []
        self._tests: list[Callable[[], bool]] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._names: set[str] = set()
        self._namespaces: list[tuple[dict[str, Any], bool, set[str]]] = []
        own = package_of(root if isinstance(root, type | types.FunctionType) else type(root))
        self._package = None if own in LIBRARIES or own in sys.stdlib_module_names else own
        self._visit(root)
        self._visit_named_attributes()

    @property
    def can_change(self) -> bool:
        return bool(self._places or self._tests)

    def holds(self) -> bool:
        """Every call of a verb asks this, so places are read with no Python frame of their own."""
        try:
            same = all(map(operator.is_, map(operator.call, self._places), self._held))
        except ValueError:  # a closure's variable has been deleted
            return False
        return same and all(map(operator.call, self._tests))

    def _is_followed(self, code: Any) -> bool:
        """A model that is itself installed is followed through its own package."""
        return is_users(code) or package_of(code) == self._package

    def _visit(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN):
            self.contents.append(repr(thing))
        elif id(thing) in self._seen:
            self.contents.append(self._seen[id(thing)][0])
        else:
            self._seen[id(thing)] = len(self._seen), thing
            self.contents.append(type(thing))
            self._open(thing)

    def _open(self, thing: Any) -> None:
        if isinstance(thing, types.FunctionType):
            self._function(thing)
        elif isinstance(thing, types.ModuleType):
            self.contents.append(id(thing))
            self._namespaces.append((vars(thing), self._is_followed(thing), set()))
        elif isinstance(thing, type):
            self._class(thing)
        elif isinstance(thing, dict | list | set | tuple | frozenset):
            self._container(thing)
        elif isinstance(thing, np.ndarray) or _is_table(thing):
            self._array(thing)
        elif isinstance(thing, staticmethod | classmethod | property | types.MethodType | functools.partial):
            for name in ("__func__", "__self__", "fget", "func", "args", "keywords"):
                self._visit(getattr(thing, name, None))
        else:
            self._instance(thing)

    def _place(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """Watch what ``read(*arguments)`` gives, and return it."""
        self._places.append(functools.partial(read, *arguments))
        self._held.append(read(*arguments))
        return self._held[-1]

    def _container(self, container: Any) -> None:
        def read() -> tuple[Any, ...]:
            return (*container, *container.values()) if isinstance(container, dict) else tuple(container)

        held = read()
        if not isinstance(container, tuple | frozenset):
            self._tests.append(lambda: len(now := read()) == len(held) and all(map(operator.is_, now, held)))
        self.contents.append(len(held))
        for value in held:
            self._visit(value)

    def _array(self, array: Any) -> None:
        held = _checksum(array)
        self.contents.append(held)
        if not isinstance(array, np.ndarray) or array.flags.writeable or array.base is not None:
            self._tests.append(lambda: _checksum(array) == held)

    def _function(self, function: types.FunctionType, method: bool = False) -> None:
        if package_of(function) == "statespace":
            self.contents.append(id(function))
            return
        cells, followed = function.__closure__ or (), self._is_followed(function)
        self.contents.append(function.__code__ if followed else id(function))
        if not followed:  # such as a decorator's wrapper
            for cell in cells:
                if callable(wrapped := _inside(cell)):
                    self._visit(wrapped)
            return
        self.has_helpers |= not method
        read, imported, named = names_in(self._place(getattr, function, "__code__"))
        self._names |= named
        for name in read:
            self._visit(self._place(function.__globals__.get, name, _ABSENT))
        for cell in cells:
            filled = _inside(cell) is not _ABSENT
            self._visit(self._place(getattr, cell, "cell_contents") if filled else self._place(_inside, cell))
        for name in ("__defaults__", "__kwdefaults__", *vars(function)):
            self._visit(self._place(getattr, function, name, _ABSENT))
        for name in imported:
            self._visit(sys.modules.get(name))

    def _class(self, kind: type) -> None:
        self.contents.append(id(kind))
        for base in filter(self._is_followed, kind.__mro__):
            members = vars(base)
            self._place(len, members)
            for name in list(members):
                if name in _CALLED or not name.startswith("__"):
                    member = self._place(members.get, name, _ABSENT)
                    self.contents.append(name)
                    if isinstance(member, types.FunctionType) and id(member) not in self._seen:
                        self._seen[id(member)] = len(self._seen), member
                        self._function(member, method=True)
                    else:
                        self._visit(member)

    def _instance(self, thing: Any) -> None:
        kind, attributes = type(thing), getattr(thing, "__dict__", None)
        if not self._is_followed(kind):
            self.contents.append(id(thing))
        if isinstance(thing, jax.Array):
            return
        self._visit(kind)
        if self._is_followed(kind):
            slots = [
                x for base in kind.__mro__ for x, y in vars(base).items() if isinstance(y, types.MemberDescriptorType)
            ]
            for name in ["__dict__", *slots]:
                self._visit(self._place(getattr, thing, name, _ABSENT))
        elif callable(thing) and not hasattr(thing, "log_prob"):  # a jitted function, or one of NumPyro's handlers
            self._visit(attributes)
        elif isinstance(attributes, dict):
            self._namespaces.append((attributes, True, set()))

    def _visit_named_attributes(self) -> None:
        """Of a module or of a library's object, only the attributes that some code names can matter."""
        while pending := [entry for entry in self._namespaces if self._names - entry[2]]:
            for space, followed, done in pending:
                names = sorted(name for name in self._names - done if name in space)
                done |= self._names
                if not followed:
                    names = [name for name in names if not callable(space[name])]
                for name in names:
                    self.contents.append(name)
                    self._visit(self._place(space.get, name, _ABSENT))


def _inside(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _is_table(thing: Any) -> bool:
    return package_of(type(thing)) == "pandas" and hasattr(thing, "items")


def _checksum(array: Any) -> Any:
    if _is_table(array) and array.ndim == 2:
        return [(name, _checksum(column)) for name, column in array.items()]
    values = np.asarray(array)
    content = repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes()
    return values.shape, values.dtype.str, zlib.crc32(content)


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> tuple[list[str], list[str], set[str]]:
    """The globals that some code reads, the modules that it imports, and all that may be the name of an attribute."""
    steps = list(dis.get_instructions(code))
    read = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    imported = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
    named = {*code.co_names, *(text for text in code.co_consts if isinstance(text, str))}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more = names_in(inner)
            read, imported, named = read + more[0], imported + more[1], named | more[2]
    return sorted(set(read)), imported, named


class Watch:
    """A number that changes whenever the values that a class, a function or an object can read do."""

    def __init__(self, snapshot: _Snapshot, root: Any) -> None:
        self._root, self._snapshot, self._version = root, snapshot, next(_versions)

    def version(self) -> int:
        if not self._snapshot.holds() and self not in _tracing.watches:
            before = self.settle()
            if before.contents != self._snapshot.contents:
                self._version = next(_versions)
                if before.has_helpers:
                    jax.clear_caches()
        return self._version

    def settle(self) -> _Snapshot:
        """Take things as they are now. Returns them as they were."""
        before, self._snapshot = self._snapshot, _Snapshot(self._root)
        return before


class _Tracing(threading.local):
    watches: tuple[Watch, ...] = ()


_tracing = _Tracing()


@contextmanager
def tracing(watches: Iterable[Watch]) -> Iterator[None]:
    """What code changes as it is traced, such as a count of its calls, is no change to the model."""
    outer = _tracing.watches
    own = [watch for watch in watches if watch not in outer]
    _tracing.watches = (*outer, *own)
    try:
        yield
    finally:
        _tracing.watches = outer
        for watch in own:
            if not watch._snapshot.holds():
                watch.settle()


def watches(tree: Any, settings: Iterable[Any]) -> tuple[Watch, ...]:
    """For a tree's classes and static fields, and for those of its leaves that are not arrays."""
    own = [_watch(leaf) for leaf in settings if not isinstance(leaf, _PLAIN)]
    return (*_of_tree(tree), *filter(None, own)) if own else _of_tree(tree)


@functools.lru_cache(maxsize=1024)
def _of_tree(tree: Any) -> tuple[Watch, ...]:
    roots, pending = [], [tree]
    while pending:
        node = pending.pop()
        if (data := node.node_data()) is not None:
            roots += jax.tree.leaves(data)
            pending += node.children()
    found = [_watch(root) for root in roots if not isinstance(root, _PLAIN) and type(root).__hash__ is not None]
    return tuple(dict.fromkeys(filter(None, found)))


@functools.lru_cache(maxsize=4096, typed=True)
def _watch(root: Any) -> Watch | None:
    snapshot = _Snapshot(root)
    return Watch(snapshot, root) if snapshot.can_change else None
