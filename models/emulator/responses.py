"""A simulator's outputs at the field's settings, as a function of its parameters, for a batch of replicates."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace import InputError
from statespace.extend import run_compiled
from statespace.models.emulator.gp import GaussianProcess
from statespace.models.emulator.regression import Solved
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
        """Refit the surface, at the same hyperparameters, to its runs plus resampled residuals.

        Adding them to the fitted values would smooth twice, and shift every replicate along the first fit's bias.
        """
        y = np.asarray(surface.y)[:, None]
        errors = resampled_errors(surface, replicates, random) + smoothing_errors(surface, replicates, random)
        return Emulated(refitted(surface, np.c_[y, y + errors], undersmooth))

    def each(self, x: np.ndarray, thetas: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        def some(first: int) -> Array:
            rows = np.arange(first, first + LANES) % len(thetas)
            return run_compiled(_each, self.surface, x, thetas[rows], replicates[rows])

        return np.vstack([some(first) for first in range(0, len(thetas), LANES)])[: len(thetas)]

    def for_all(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.asarray(run_compiled(Surface.traced_mean, self.surface, np.c_[x, np.tile(theta, (len(x), 1))])).T


def residuals(surface: Surface) -> np.ndarray:
    return float(surface.params["noise_sd"]) ** 2 * np.asarray(surface.solved.weights)


def resampled_errors(surface: Surface, replicates: int, random: np.random.Generator) -> np.ndarray:
    """Run × replicate: residuals that are drawn again, scaled up to the noise's size since fitting has shrunk them."""
    if surface.model.known_noise:
        return random.normal(0, surface.model.known_noise, (len(surface.y), replicates))
    pool = residuals(surface)[~np.isnan(surface.y)]
    pool = (pool - pool.mean()) * float(surface.params["noise_sd"]) / (pool.std() or 1.0)
    return random.choice(pool, (len(surface.y), replicates))


def smoothing_errors(surface: Surface, replicates: int, random: np.random.Generator) -> np.ndarray:
    """Changes to the runs that, once smoothed, vary as smoothing's own bias does under the prior (Wahba, 1983).

    Their covariance is σ⁴K⁻¹ less its part along the trend, so with the noise the refits have the posterior's. A
    hundredth of σ² keeps K invertible.
    """
    noise_sd = float(surface.params["noise_sd"])
    solved = surface.with_params(surface.params | {"noise_sd": noise_sd / 10}).solved
    drawn = np.asarray(solved.chol) @ random.standard_normal((len(solved.chol), replicates))
    return np.nan_to_num(noise_sd**2 * np.asarray(run_compiled(Solved.refit, solved, drawn).weights))


def refitted(surface: Surface, outputs: np.ndarray, undersmooth: float) -> Surface:
    """The surface with a column of weights for each column of outputs. All but the first get ``undersmooth``."""
    solved = surface.solved
    centered = np.nan_to_num(outputs - float(surface.model.level(surface.params, surface.scales)))
    first = run_compiled(Solved.refit, solved, centered)
    if undersmooth == 1:
        return dataclasses.replace(surface, solved=first)
    params = surface.params | {"noise_sd": surface.params["noise_sd"] * np.sqrt(undersmooth)}
    rough = run_compiled(Solved.refit, surface.with_params(params).solved, centered)
    parts = {name: np.c_[getattr(first, name)[:, :1], getattr(rough, name)[:, 1:]] for name in ("trend", "weights")}
    return dataclasses.replace(surface, solved=solved._replace(**parts))


def at_settings(surface: Surface, x: Array, theta: Array) -> Array:
    """The mean at each of the settings, for one vector of parameters."""
    solved = surface.solved._replace(weights=surface.solved.weights[:, None], trend=surface.solved.trend[:, None])
    return _each(dataclasses.replace(surface, solved=solved), x, theta[None], jnp.zeros(1, int))[0]


def _each(surface: Surface, x: Array, thetas: Array, replicates: Array) -> Array:
    model, weights = surface.model, surface.solved.weights.T[replicates]
    x, thetas = surface.pinned(x, slice(x.shape[1])), surface.pinned(thetas, slice(x.shape[1], None))
    if isinstance(model, GaussianProcess) and model.kind == "squared_exponential" and model.active is None:
        return _separated(surface, model, x, thetas, weights)

    def one(row: tuple[Array, Array, Array]) -> Array:
        own = dataclasses.replace(surface, solved=surface.solved._replace(weights=row[1], trend=row[2]))
        return own.traced_mean(jnp.column_stack([x, jnp.tile(row[0], (len(x), 1))]))

    return lax.map(one, (thetas, weights, surface.solved.trend.T[replicates]))


def _separated(surface: Surface, model: GaussianProcess, x: Array, thetas: Array, weights: Array) -> Array:
    """This kernel is a product over the inputs plus a sum, so the settings' part is worked out once for all rows."""
    p, is_setting = surface.params, np.arange(surface.x.shape[1]) < x.shape[1]

    def parts(points: Array, mask: np.ndarray) -> tuple[Array, Array]:
        some, whole = (
            dataclasses.replace(model, active=mask),
            jnp.zeros((len(points), 1, len(mask))).at[:, 0, mask].set(points),
        )
        product = some.correlation(p, whole, surface.x)
        return product, some.main_effects(p, surface.scales, whole, surface.x) + jnp.zeros_like(product)

    (settings, settings_alone), (parameters, parameters_alone) = parts(x, is_setting), parts(thetas, ~is_setting)
    joint = p["signal_sd"] ** 2 * (parameters * weights) @ settings.T
    return p["mean"] + joint + weights @ settings_alone.T + (weights * parameters_alone).sum(1, keepdims=True)
