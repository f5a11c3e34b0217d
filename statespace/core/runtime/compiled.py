"""Compiling a function once for each shape of its arguments."""

import functools
import operator
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from statespace.core.errors import ModelError
from statespace.core.runtime import devices, progress, watch, xla, zeros
from statespace.core.runtime.startup import without_collecting

Result = TypeVar("Result")

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)


class Signature(NamedTuple):
    """All that tracing sees of some arguments: their settings, the shapes of their arrays, and what their code reads.

    Attributes:
        zeros: for each sparse matrix among a model's fields, its place among the arrays and where it is zero.
        watches, versions: on the values outside the arguments, such as globals, that their code can reach.
    """

    tree: Any
    leaves: tuple[tuple[type | None, Hashable], ...]
    zeros: tuple[tuple[int, bytes], ...]
    watches: tuple[watch.Watch, ...]
    versions: tuple[int, ...]

    def current(self) -> "Signature":
        versions = tuple([x.version() for x in self.watches])
        return self if versions == self.versions else self._replace(versions=versions)

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*leaf) for kind, leaf in self.leaves if kind is None]  # type: ignore[misc]

    def trace(self, function: Callable[..., Result], arrays: Iterable[Any], *rest: Any) -> Result:
        """Call a function on the arguments, with these arrays in them."""
        arrays = list(arrays)
        supply = iter(arrays)
        arguments = self.tree.unflatten([next(supply) if kind is None else leaf for kind, leaf in self.leaves])
        with watch.tracing(self.watches), zeros.tracing(arrays, self.zeros):
            return function(*arguments, *rest)


def split(arguments: Any) -> tuple[Signature, list[Any]]:
    """Separate a tree of arguments into its signature and its arrays."""
    leaves, tree = jax.tree.flatten(arguments)
    arrays, settings, described = [], [], []
    for x in leaves:
        if isinstance(x, _ARRAYS):
            arrays.append(x)
            described.append((None, (x.shape, x.dtype)))
        elif type(x).__hash__ is None:
            kind = type(x).__name__
            raise ModelError(f"A field of a model or an engine cannot hold a {kind}: make it an array or a tuple.")
        else:
            settings.append(x)
            described.append((type(x), x))  # type: ignore[arg-type]
    watches = watch.watches(tree, settings)
    versions = tuple([x.version() for x in watches])
    return Signature(tree, tuple(described), zeros.patterns(tree, leaves, arrays), watches, versions), arrays


def is_traced(tree: Any) -> bool:
    """Tell whether JAX is tracing some values, as inside ``jit``, ``grad`` or ``vmap``, so that they are unknown.

    Args:
        tree: an array, or any tree of them.

    Returns:
        Whether any of them is traced.
    """
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def has_value(x: Any) -> bool:
    """Whether it is known, as it is under ``grad`` alone."""
    return not isinstance(x, Tracer) or x.to_concrete_value() is not None


class Held:
    """Tells quickly whether some arguments are the very ones that it was made from, and unchanged.

    It does not keep them alive, so its owner must see to it that their identities are not used again.
    """

    def __init__(self, *arguments: Any) -> None:
        self._ids, self._leaves = tuple(map(id, arguments)), jax.tree.leaves(arguments)
        self._signature, self._arrays = split(arguments)
        self._mutable = any(isinstance(x, np.ndarray) for x in self._arrays)
        self._containers = [(x, _contents(x)) for x in _containers(arguments)]

    def equals(self, *arguments: Any) -> bool:
        signature = self._signature
        if tuple(map(id, arguments)) == self._ids:
            same = all(_contents(x) == before for x, before in self._containers)
        else:
            leaves, tree = jax.tree.flatten(arguments)
            same = tree == signature.tree and all(map(operator.is_, leaves, self._leaves))
        if self._mutable and signature.zeros != zeros.patterns(signature.tree, self._leaves, self._arrays):
            return False
        return same and signature.current() is signature


def _containers(tree: Any) -> Iterator[Any]:
    """The lists and dicts in it, which alone can change."""
    for node in jax.tree.leaves(tree, is_leaf=lambda x: x is not tree and isinstance(x, list | dict)):
        if isinstance(node, list | dict):
            yield node
            yield from _containers(node)


def _contents(container: Any) -> list[int]:
    return [*map(id, container), *map(id, container.values() if isinstance(container, dict) else ())]


class Stopwatch:
    """Wall time since it was made, with the time spent compiling told apart."""

    all_compile_seconds = 0.0
    _waiting, _since, _lock = 0, 0.0, threading.Lock()

    @classmethod
    @contextmanager
    def compiling(cls) -> Iterator[None]:
        """Time in which several threads wait for the compiler counts once."""
        with cls._lock:
            cls._since, cls._waiting = cls._since if cls._waiting else time.perf_counter(), cls._waiting + 1
        try:
            yield
        finally:
            with cls._lock:
                cls.all_compile_seconds += (now := time.perf_counter()) - cls._since
                cls._since, cls._waiting = now, cls._waiting - 1

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._compiled_before = Stopwatch.all_compile_seconds

    def read(self) -> dict[str, float]:
        compiling = Stopwatch.all_compile_seconds - self._compiled_before
        return {"seconds": time.perf_counter() - self._started - compiling, "compile_seconds": compiling}


_compiling = threading.RLock()


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], signature: Signature, standalone: bool = False) -> Any:
    def flat(arrays: list[Any], *rest: Any) -> Any:
        return signature.trace(function, arrays, *rest)

    flat.__name__ = getattr(function, "__name__", "program")
    return jax.jit(flat, compiler_options=xla.options() if standalone else None)


class _Compilation:
    """A program that is traced here, and compiled in a thread of its own, so that Ctrl-C is heard meanwhile."""

    def __init__(self, function: Callable[..., Any], signature: Signature, device: Any) -> None:
        with Stopwatch.compiling(), without_collecting(), jax.default_device(device):
            lowered = _jitted(function, signature).lower(signature.shapes)
            self.shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info)
            self._future = progress.in_background(functools.partial(lowered.compile, xla.options_for(function)))

    def executable(self) -> Any:
        if not self._future.done():
            with Stopwatch.compiling():
                self._future.exception()
        return self._future.result()


_compilation = functools.lru_cache(maxsize=256)(_Compilation)


def ahead(function: Callable[..., Result], *arguments: Any) -> Result:
    """Begin to compile a later call, on another core. Its arrays, and the result's, are only shapes."""
    signature, arrays = split(arguments)
    with _compiling:
        return _compilation(function, signature, devices.gathered(arrays)[0]).shapes


def traced_once(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call ``function`` inside other compiled code. However many places do so, it is traced only once."""
    signature, arrays = split(arguments)
    return _jitted(function, signature)(arrays)


def run(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function compiled, compiling it only once for each shape of its arguments.

    Threads that make the same call share one compilation.

    Args:
        function: a pure function that JAX can trace.
        *arguments: its arguments. The arrays in them are traced, and everything else is a compile-time setting.

    Returns:
        What the function returns.
    """
    signature, arrays = split(arguments)
    if is_traced(arrays):
        return _jitted(function, signature)(arrays)
    executable, arrays = _ready(function, signature, arrays)
    return executable(arrays)


class Call(NamedTuple):
    """A call that is compiled, and not yet made."""

    executable: Any
    arrays: list[Any]

    @property
    def bytes(self) -> int:
        """The memory that it will take on each device, beside its arguments."""
        return _bytes(self.executable)

    def timed(self) -> tuple[Any, float]:
        """The result, and the seconds that it took."""
        started = time.perf_counter()
        return jax.block_until_ready(self.executable(self.arrays)), time.perf_counter() - started


@functools.lru_cache(maxsize=256)
def _bytes(executable: Any) -> int:
    sizes = executable.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes if sizes else 0


def ready(function: Callable[..., Any], *arguments: Any) -> Call:
    return _ready(function, *split(arguments))


def _ready(function: Callable[..., Any], signature: Signature, arrays: list[Any]) -> Call:
    device, arrays = devices.gathered(arrays)
    with _compiling:
        compilation = _compilation(function, signature, device)
    return Call(compilation.executable(), arrays)


def run_long(function: Callable[..., Result], *arguments: Any) -> Result:
    """As :func:`run`, for a call that Ctrl-C should not have to wait for."""
    return progress.interruptibly(ready(function, *arguments).timed)[0]


def fixed(function: Callable[..., Result], *arguments: Any) -> Callable[[Any], Result]:
    """The compiled call, as a function of its last argument, an array. It sees no later change of a global."""
    executable, arrays = ready(function, *arguments)
    return lambda last: executable([*arrays[:-1], last])


def bind(function: Callable[..., Result], *fixed: Any) -> Callable[..., Result]:
    """Compile a function with its leading arguments fixed, so that it is cheap to call many times.

    Args:
        function: a pure function that JAX can trace.
        *fixed: its leading arguments, as for ``run_compiled``.

    Returns:
        A function of the other arguments, which must be trees of arrays.
    """
    signature, arrays = split(fixed)
    arrays, jitted = jax.device_put(devices.gathered(arrays)[1]), _jitted(function, signature, standalone=True)
    if not signature.watches:
        return functools.partial(jitted, arrays)

    def call(*rest: Any) -> Result:
        nonlocal signature, jitted
        if (now := signature.current()) is not signature:
            signature, jitted = now, _jitted(function, now, standalone=True)
        return jitted(arrays, *rest)

    return call


def inspect(function: Callable[..., Result], *arguments: Any) -> Result:
    """What ``function`` finds out by tracing alone, such as shapes and types. Nothing is compiled."""
    return _inspect(function, split(arguments)[0])


@functools.lru_cache(maxsize=1024)
def _inspect(function: Callable[..., Any], signature: Signature) -> Any:
    found = []
    jax.eval_shape(lambda *arrays: found.append(signature.trace(function, arrays)), *signature.shapes)
    return found[0]
