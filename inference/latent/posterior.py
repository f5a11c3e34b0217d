"""``ss.latents``: each row's latent value, given the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.series import Data
from statespace.core.errors import EngineError
from statespace.core.model.base import Params
from statespace.core.model.latent import LatentModel
from statespace.core.model.params import checked, completed
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.inference.choose import require_fit_inputs, require_level
from statespace.inference.latent.quadrature import Quadrature


class Latents(NamedTuple):
    """The posterior of each row's latent value, at fixed parameters."""

    mean: np.ndarray
    sd: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def latents(
    model: LatentModel, data: Data, params: Params | Fit, engine: Quadrature | None = None, *, level: float = 0.95
) -> Latents:
    """Each row's latent value given its row, with an interval that holds probability ``level``."""
    require_fit_inputs(model, data)
    if not isinstance(model, LatentModel):
        raise EngineError(f"ss.latents needs a LatentModel, which {model.model_name} is not; ss.smooth gives states.")
    p, level = checked(model, data, params), require_level(level)
    return Latents(*jax.device_get(compiled.run(_summarize, model, data, p, engine or Quadrature(160), level)))


def _summarize(model: LatentModel, data: Data, p: Params, engine: Quadrature, level: float) -> tuple[Array, ...]:
    p = completed(model, data, p)
    nodes, chances = engine.place(model, data, p), jnp.array([0.5, (1 - level) / 2, (1 + level) / 2])
    z, weights = nodes.z.astype(float), nodes.weights
    mean, discrete = (weights * z).sum(0), model.latents(p, data).support.is_discrete

    def quantiles(z: Array, weights: Array) -> Array:
        if discrete:
            return z[jnp.searchsorted(weights.cumsum(), chances)]
        return jnp.interp(chances, weights.cumsum() - weights / 2, z)

    return mean, jnp.sqrt((weights * (z - mean) ** 2).sum(0)), *jax.vmap(quantiles, 1, 1)(z, weights)
