"""A simulator's outputs at the field's settings, as a function of its parameters, for a batch of replicates."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from statespace.core import compiled
from statespace.core.errors import InputError
from statespace.models.emulator.base import Solved
from statespace.models.emulator.gp import GaussianProcess
from statespace.models.emulator.surface import Surface

LANES = 256


class Response(Protocol):
    def each(self, x: np.ndarray, thetas: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        """Row × setting, for rows of parameters, each with the number of its replicate. Zero is the real data's."""

    def for_all(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Replicate × setting, or one row if they are all alike."""


@dataclasses.dataclass(frozen=True)
class Known:
    """A Python function of columns of settings and of parameters, all by name."""

    simulator: Callable[..., Any]
    settings: list[str]
    parameters: list[str]

    def each(self, x: np.ndarray, thetas: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(thetas, axis=0, return_inverse=True)
        return np.vstack([self.for_all(x, theta) for theta in distinct])[places.ravel()]

    def for_all(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            y = np.asarray(
                self.simulator(**dict(zip(self.settings + self.parameters, [*x.T, *theta], strict=True))), float
            )
        if y.shape not in ((), (len(x),)):
            raise InputError(f"The simulator must return one value for each of {len(x)} settings, not shape {y.shape}.")
        return np.broadcast_to(y, (1, len(x)))


@dataclasses.dataclass(frozen=True)
class Emulated:
    """An emulator over the settings and then the parameters, with a column of weights for each replicate."""

    surface: Surface

    @staticmethod
    def bootstrapped(surface: Surface, replicates: int, undersmooth: float, random: np.random.Generator) -> "Emulated":
        """Refit the surface, at the same hyperparameters, to its own mean plus resampled residuals."""
        outputs = resampled(surface, replicates, random)
        return Emulated(refitted(surface, outputs, undersmooth))

    def each(self, x: np.ndarray, thetas: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        def some(first: int) -> Array:
            rows = np.arange(first, first + LANES) % len(thetas)
            return compiled.run(_each, self.surface, x, thetas[rows], replicates[rows])

        return np.vstack([some(first) for first in range(0, len(thetas), LANES)])[: len(thetas)]

    def for_all(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(compiled.run(Surface.traced_mean, self.surface, np.c_[x, np.tile(theta, (len(x), 1))])).T


def resampled(surface: Surface, replicates: int, random: np.random.Generator) -> np.ndarray:
    """Run × (1 + replicates): the outputs, and then the fitted values plus residuals that are drawn again.

    The residuals are scaled up to the noise's size, since fitting has shrunk them.
    """
    y, noise_sd = np.asarray(surface.y), float(surface.params["noise_sd"])
    residuals = noise_sd**2 * np.asarray(surface.solved.weights)
    pool = pd.Series(residuals[~np.isnan(y)])
    pool = (pool - pool.mean()) * noise_sd / (pool.std(ddof=0) or 1.0)
    return np.c_[y, (y - residuals)[:, None] + random.choice(pool, (len(y), replicates))]


def refitted(surface: Surface, outputs: np.ndarray, undersmooth: float) -> Surface:
    """The surface with a column of weights for each column of outputs. All but the first get ``undersmooth``."""
    solved = surface.solved
    centered = np.nan_to_num(outputs - float(surface.model.level(surface.params, surface.scales)))
    first = compiled.run(Solved.refit, solved, centered)
    if undersmooth == 1:
        return dataclasses.replace(surface, solved=first)
    params = surface.params | {"noise_sd": surface.params["noise_sd"] * np.sqrt(undersmooth)}
    rough = compiled.run(Solved.refit, surface.with_params(params).solved, centered)
    parts = {name: np.c_[getattr(first, name)[:, :1], getattr(rough, name)[:, 1:]] for name in ("trend", "weights")}
    return dataclasses.replace(surface, solved=solved._replace(**parts))


def _each(surface: Surface, x: Array, thetas: Array, replicates: Array) -> Array:
    model, weights = surface.model, surface.solved.weights.T[replicates]
    if isinstance(model, GaussianProcess) and model.kind == "squared_exponential" and model.active is None:
        # This kernel is a product over the inputs, so the settings' part is worked out once for all the rows.
        is_setting = np.arange(surface.x.shape[1]) < x.shape[1]
        settings, parameters = (
            GaussianProcess(active=mask).gram(surface.params, surface.scales, jnp.pad(points, [(0, 0), pad]), surface.x)
            for mask, points, pad in ((is_setting, x, (0, thetas.shape[1])), (~is_setting, thetas, (x.shape[1], 0)))
        )
        return surface.params["mean"] + (parameters * weights) @ settings.T / surface.params["signal_sd"] ** 2

    def one(row: tuple[Array, Array, Array]) -> Array:
        own = dataclasses.replace(surface, solved=surface.solved._replace(weights=row[1], trend=row[2]))
        return own.traced_mean(jnp.column_stack([x, jnp.tile(row[0], (len(x), 1))]))

    return lax.map(one, (thetas, weights, surface.solved.trend.T[replicates]))
