"""A forecast and a decomposition from one pass of the smoother, and the errors of rolling forecasts."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace import Data, Fit, MaximumLikelihood
from statespace.extend import Params, quiet_fit, run_compiled
from statespace.models.timeseries.decomposition import Decomposition, decompose
from statespace.models.timeseries.structural import Structural

DRAWS = 4000
ORIGINS = 8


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


def rolling_errors(model: Structural, data: Data, known: int, steps: int, season: int, seed: int) -> np.ndarray | None:
    """The absolute errors of the model and of the seasonal naive forecast (2 × origin × step), where both have one.

    The origins lie in the last third of the ``known`` rows, and the parameters are fitted to the rows before them.
    """
    y, first = np.asarray(data.y), max(known - max(known // 3, 1), 2 * season)
    if first >= known or np.isfinite(y[:first]).sum() < least_rows(model):
        return None

    def until(origin: int) -> Data:
        return data.replace(y=np.where(np.arange(len(y)) < origin, y, np.nan))

    fit, errors = quiet_fit(model, until(first), MaximumLikelihood(), seed), []
    for origin in np.unique(np.linspace(first, max(known - steps, (first + known) // 2), ORIGINS).astype(int)):
        rows = origin + np.arange(steps)
        both = outlook(model, until(origin), fit, rows, 0.95, seed).mean, y[origin - season + np.arange(steps) % season]
        errors.append(np.abs(both - y[rows]))
    found = np.stack(errors, 1)
    return np.where(np.isfinite(found).all(0), found, np.nan)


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
