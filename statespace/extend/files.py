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
    """A fit as entries of another file's record, and groups of it."""
    record, groups = fit.snapshot() if fit else (None, {})
    return {"fit": record}, {_PREFIX + name: arrays for name, arrays in groups.items()}


def unnested(record: dict[str, Any], groups: Groups) -> Fit | None:
    """The fit that :func:`nested` put there."""
    own = {name.removeprefix(_PREFIX): arrays for name, arrays in groups.items() if name.startswith(_PREFIX)}
    return fit_of(record["fit"], own) if record["fit"] else None


def seed_words(seed: Seed) -> np.ndarray:
    """A seed as an array that can be saved."""
    return np.asarray(jax.random.key_data(as_key(seed)))


def seed_of(words: np.ndarray) -> Seed:
    """The seed that :func:`seed_words` was given."""
    return jax.random.wrap_key_data(jax.numpy.asarray(words))
