"""``ss.latents``: each row's latent value, given the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.errors import EngineError
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.latent import Latent
from statespace.core.model.params import checked, completed
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.inference.choose import require_level
from statespace.inference.latent.quadrature import Quadrature
from statespace.inference.verbs.by_series import by_series
from statespace.inference.verbs.screening import screen


class Latents(NamedTuple):
    """The posterior of each row's latent value, at fixed parameters."""

    mean: np.ndarray
    sd: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def latents(
    model: BaseModel, data: Data | Panel, params: Params | Fit, engine: Quadrature | None = None, *, level: float = 0.95
) -> Any:
    """Estimate each row's latent value in an ``ss.LatentModel``: its posterior given that row, at fixed parameters.

    For the states of a state-space model, see ``ss.smooth``.

    Args:
        model: a latent model, with a scalar latent value.
        data: one series, or a panel.
        params: the parameters' values, as a dict by name, or a ``Fit``, whose estimate is used.
        engine: the quadrature; by default ``ss.Quadrature(160)``.
        level: the probability that each interval is to hold.

    Returns:
        A record of the arrays ``mean``, ``sd``, ``median``, ``lower`` and ``upper``, with a value for each row. For a
            panel, that of each series by its name.

    Examples:
        >>> model, data, truth = ss.examples.overdispersed()
        >>> log_rates = ss.latents(model, data, truth)
        >>> bool(log_rates.mean.argmax() == data.y.argmax())
        True
    """

    def one(model: BaseModel, data: Data, params: Any, *_: Any) -> Latents:
        if not isinstance(model, Latent):
            raise EngineError(
                f"ss.latents needs a LatentModel, which {model.model_name} is not; ss.smooth gives states."
            )
        screen(model, rows := data.bare())
        p, rule = checked(model, rows, params), engine or Quadrature(160)
        return Latents(*jax.device_get(compiled.run(_summarize, model, rows, p, rule, require_level(level))))

    return by_series(one, model, data, params, None, 0)


def _summarize(model: Latent, data: Data, p: Params, engine: Quadrature, level: float) -> tuple[Array, ...]:
    p = completed(model, data, p)
    nodes, chances = engine.place(model, data, p), jnp.array([0.5, (1 - level) / 2, (1 + level) / 2])
    z, weights = nodes.z.astype(float), nodes.weights
    mean, discrete = (weights * z).sum(0), model.latents(p, data).support.is_discrete

    def quantiles(z: Array, weights: Array) -> Array:
        if discrete:
            return z[jnp.searchsorted(weights.cumsum(), chances)]
        return jnp.interp(chances, weights.cumsum() - weights / 2, z)

    return mean, jnp.sqrt((weights * (z - mean) ** 2).sum(0)), *jax.vmap(quantiles, 1, 1)(z, weights)
