"""Letting traced code know where a sparse matrix among a model's fields is zero.

The field stays an argument, so other values with the same zeros compile nothing.
"""

import functools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

Patterns = tuple[tuple[int, bytes], ...]

SIZES = range(4, 257)


class _Traced(threading.local):
    def __init__(self) -> None:
        self.patterns: dict[int, bytes] = {}


_traced = _Traced()


def patterns(tree: Any, leaves: Sequence[Any], arrays: Sequence[Any]) -> Patterns:
    """For each such matrix among a tree's leaves: its place among the arrays, and where it is zero."""
    square = [i for i, x in enumerate(arrays) if len(shape := x.shape) == 2 and shape[0] == shape[1] in SIZES]
    if not square:
        return ()
    fields = {id(leaves[place]) for place in _fields(tree)}
    found = [(i, _pattern(arrays[i])) for i in square if id(arrays[i]) in fields]
    return tuple((i, pattern) for i, pattern in found if pattern)


def known_zeros(tracer: Any) -> np.ndarray | None:
    pattern = _traced.patterns.get(id(tracer))
    return None if pattern is None else np.frombuffer(pattern, bool).reshape(tracer.shape)


@contextmanager
def tracing(tracers: Sequence[Any], known: Patterns) -> Iterator[None]:
    before = _traced.patterns
    _traced.patterns = before | {id(tracers[place]): pattern for place, pattern in known}
    try:
        yield
    finally:
        _traced.patterns = before


def _pattern(matrix: Any) -> bytes | None:
    if isinstance(matrix, jax.core.Tracer | jax.ShapeDtypeStruct):
        return _traced.patterns.get(id(matrix))
    zeros = np.asarray(matrix) == 0
    return zeros.tobytes() if matrix.dtype.kind == "f" and 2 * np.count_nonzero(zeros) >= zeros.size else None


@functools.lru_cache(maxsize=1024)
def _fields(tree: Any) -> list[int]:
    """The places of the leaves that belong to a model whose rows are steps in time."""
    if (node := tree.node_data()) is None:
        return []
    if getattr(node[0], "sequential", False) is True:
        return list(range(tree.num_leaves))
    found, first = [], 0
    for child in tree.children():
        found += [first + place for place in _fields(child)]
        first += child.num_leaves
    return found
