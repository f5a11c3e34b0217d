"""Saving a family's own results, in netCDF files that state their kind and format."""

from typing import Any

import jax
import numpy as np

from statespace.core.results.fit import Fit, fit_of
from statespace.core.runtime.seeds import Seed, as_key
from statespace.core.storage.netcdf import Groups, read, write

__all__ = ["nested", "read", "seed_of", "seed_words", "unnested", "write"]

_PREFIX = "fit_"


def nested(fit: Fit | None) -> tuple[dict[str, Any], Groups]:
    """Turn a fit into entries and groups, to be saved inside another result's file.

    Args:
        fit: the fit, or ``None``.

    Returns:
        Entries to add to that file's record, and groups to add to its groups.
    """
    record, groups = fit.snapshot() if fit else (None, {})
    return {"fit": record}, {_PREFIX + name: arrays for name, arrays in groups.items()}


def unnested(record: dict[str, Any], groups: Groups) -> Fit | None:
    """Recover the fit that ``nested`` put in a file.

    Args:
        record: the file's record, from ``read``.
        groups: its groups.

    Returns:
        The ``Fit``, or ``None`` if none was saved.
    """
    own = {name.removeprefix(_PREFIX): arrays for name, arrays in groups.items() if name.startswith(_PREFIX)}
    return fit_of(record["fit"], own) if record["fit"] else None


def seed_words(seed: Seed) -> np.ndarray:
    """Turn a seed into an array that can be saved.

    Args:
        seed: an integer, or a JAX random key.

    Returns:
        The key's data, as unsigned integers.
    """
    return np.asarray(jax.random.key_data(as_key(seed)))


def seed_of(words: np.ndarray) -> Seed:
    """Recover the seed that ``seed_words`` was given.

    Args:
        words: the array that it returned.

    Returns:
        The seed, as a JAX random key.
    """
    return jax.random.wrap_key_data(jax.numpy.asarray(words))
