"""Running a function of one voxel over many, in chunks, on all cores."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from statespace.extend import on_all_cores, run_compiled

CHUNK = 256
ACCELERATOR_CHUNK = 8192


def over_voxels(function: Callable[..., Any], count: int, rows: Callable[[np.ndarray], Any], *shared: Any) -> Any:
    """Stack ``function(*one voxel's rows, *shared)``. ``rows(indices)`` gives a chunk's, to spare memory."""
    size = CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    shared = jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, shared)

    def run(first: int) -> Any:
        return run_compiled(_chunk, function, rows(np.minimum(first + np.arange(size), count - 1)), shared)

    parts = on_all_cores(run, range(0, count, size))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _chunk(function: Callable[..., Any], rows: Any, shared: Any) -> Any:
    """A core takes the voxels in turn, so that each stops as soon as it can; an accelerator takes them in lockstep."""

    def one(row: Any) -> Any:
        return function(*row, *shared)

    return lax.map(one, rows) if jax.default_backend() == "cpu" else jax.vmap(one)(rows)
