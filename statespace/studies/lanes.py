"""Running one function for many replicates: in lockstep, sharded over the devices, within a budget of memory."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from statespace.core import compiled


class Width(NamedTuple):
    """How many replicates a device runs in lockstep, unless they would take more than ``memory`` bytes there."""

    lanes: int
    memory: float


class Chunk(NamedTuple):
    rows: np.ndarray
    result: Any
    seconds: float


def in_chunks(function: Callable[[Any, Any], Any], shared: Any, each: Any, width: Width) -> Iterator[Chunk]:
    """``function(shared, one)`` for each row of a tree of arrays. A short chunk is padded, so all share their code."""
    count, lanes, first = len(jax.tree.leaves(each)[0]), width.lanes, 0
    while first < count:
        rows = first + np.arange(lanes * jax.local_device_count())
        call = compiled.ready(_sharded, function, shared, take(each, rows.clip(max=count - 1)))
        if lanes > 1 and call.bytes > width.memory:
            lanes = power_of_two(lanes * width.memory / call.bytes)
            continue
        result, seconds = call.timed()
        used = rows[rows < count]
        yield Chunk(used, take(jax.device_get(result), slice(len(used))), seconds * len(used) / len(rows))
        first += len(rows)


def for_all(function: Callable[[Any, Any], Any], shared: Any, each: Any, width: Width) -> Any:
    """The chunks' results, stacked."""
    results = [chunk.result for chunk in in_chunks(function, shared, each, width)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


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

    if jax.local_device_count() == 1:
        return on_one_device(each)
    mesh, rows = Mesh(np.array(jax.local_devices()), ("replicate",)), PartitionSpec("replicate")
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)(each)
