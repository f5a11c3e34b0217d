"""Running one function for many replicates: in lockstep, sharded over the devices, within a budget of memory."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from statespace.core.runtime import compiled, devices

HELD_BYTES = 1 << 20


class Width(NamedTuple):
    """How many replicates a device runs in lockstep, unless they would take more than ``memory`` bytes there."""

    batch_size: int
    memory: float


class Chunk(NamedTuple):
    """Some rows' numbers, their results, and the seconds that each took."""

    rows: np.ndarray
    result: Any
    seconds: np.ndarray


def in_chunks(function: Callable[[Any, Any], Any], shared: Any, each: Any, width: Width) -> Iterator[Chunk]:
    """``function(shared, one)`` for each row of a tree of arrays. Results are handed on as soon as they are large."""
    held: list[Chunk] = []
    for chunk in _calls(function, shared, each, width):
        held.append(chunk)
        if len(held) * sum(x.nbytes for x in jax.tree.leaves(chunk.result)) > HELD_BYTES:
            yield _joined(held)
            held = []
    if held:
        yield _joined(held)


def for_all(function: Callable[[Any, Any], Any], shared: Any, each: Any, width: Width) -> Any:
    """The results, stacked."""
    return _joined(list(_calls(function, shared, each, width))).result


def _calls(function: Callable[[Any, Any], Any], shared: Any, each: Any, width: Width) -> Iterator[Chunk]:
    """A last call that is short is padded, so that all share their code."""
    shared, each = devices.released((shared, each))
    leaves, batch_size = jax.tree.leaves(each), width.batch_size
    while True:
        size, count = batch_size * len(devices.available()), len(leaves[0])
        call = compiled.ready(_sharded, function, shared, take(each, np.zeros(size, int)))
        if batch_size == 1 or call.bytes <= width.memory:
            break
        batch_size = power_of_two(batch_size * width.memory / call.bytes)
    for first in range(0, count, size):
        rows = np.minimum(first + np.arange(size), count - 1)
        result, seconds = call._replace(arrays=call.arrays[: -len(leaves)] + [x[rows] for x in leaves]).timed()
        rows = rows[: count - first]
        yield Chunk(rows, take(jax.tree.map(np.asarray, result), slice(len(rows))), np.full(len(rows), seconds / size))


def _joined(chunks: list[Chunk]) -> Chunk:
    return chunks[0] if len(chunks) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda x: x[rows], tree)


def power_of_two(most: float) -> int:
    """The greatest that is no more than this; and at least one."""
    return 1 << max(int(most).bit_length() - 1, 0)


def why_untraceable(function: Callable[[Any, Any], Any], shared: Any, each: Any) -> str | None:
    """The kind of error that JAX meets in tracing the function for one row, if any."""
    try:
        return compiled.inspect(_attempt, function, shared, take(each, 0))
    except Exception as error:  # such as an argument that is neither an array nor a setting
        return type(error).__name__


def _attempt(function: Callable[[Any, Any], Any], shared: Any, one: Any) -> str | None:
    try:
        jax.eval_shape(jax.vmap(lambda one: function(shared, one)), jax.tree.map(lambda x: jnp.stack([x, x]), one))
    except Exception as error:
        return type(error).__name__
    return None


def _sharded(function: Callable[[Any, Any], Any], shared: Any, each: Any) -> Any:
    def on_one_device(each: Any) -> Any:
        if len(jax.tree.leaves(each)[0]) == 1:  # under vmap a branch would take both ways
            return jax.tree.map(lambda x: jnp.asarray(x)[None], function(shared, take(each, 0)))
        return jax.vmap(lambda one: function(shared, one))(each)

    if len(devices.available()) == 1:
        return on_one_device(each)
    mesh, rows = Mesh(np.array(devices.available()), ("replicate",)), PartitionSpec("replicate")
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)(each)
