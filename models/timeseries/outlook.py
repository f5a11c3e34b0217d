"""A forecast and a decomposition from one pass of the smoother."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace import Data, Fit
from statespace.extend import Params, run_compiled
from statespace.models.timeseries.decomposition import Decomposition, decompose
from statespace.models.timeseries.structural import Structural

DRAWS = 4000


class Outlook(NamedTuple):
    """The predictive mean and interval of ``y`` at some rows, and the parts at all of them."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    parts: Decomposition


def outlook(model: Structural, data: Data, fit: Fit, rows: np.ndarray, level: float, seed: int) -> Outlook:
    """``data`` holds those rows, with ``y`` missing."""
    parts = decompose(model, data, fit, level=level)
    mean, sd = parts.mean["signal"][rows], parts.sd["signal"][rows]
    if model.family == "normal":
        reach = NormalDist().inv_cdf((1 + level) / 2) * np.hypot(sd, fit.params["noise_sd"])
        return Outlook(mean, mean - reach, mean + reach, parts)
    inputs = {name: np.asarray(x)[rows] for name, x in data.inputs.items()}
    means, draws = map(np.asarray, run_compiled(_drawn, model, fit.params, mean, sd, inputs, jax.random.key(seed)))
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    return Outlook(means, lower, upper, parts)


def least_rows(model: Structural) -> int:
    """The fewest values that a fit can do with."""
    return len(model.state_names) + 6


def _drawn(
    model: Structural, p: Params, mean: Array, sd: Array, inputs: dict[str, Array], key: Array
) -> tuple[Array, Array]:
    signal_key, noise_key = jax.random.split(key)
    noise = jax.random.normal(signal_key, (DRAWS // 2, len(mean)))
    found = model.observed(p, mean + sd * jnp.vstack([noise, -noise]), inputs)
    return found.mean.mean(0), found.sample(noise_key)
