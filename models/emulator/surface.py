"""An emulator given its runs: means, variances and joint draws."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular

from statespace import Checks, Data, InputError
from statespace.extend import Params, as_array, checked, run_compiled
from statespace.models.emulator.regression import JITTER, Scales, Solved, inputs_of
from statespace.models.emulator.residuals import as_checks, fitted_count, in_turn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHUNK = 512


class Surface(eqx.Module):
    """A fitted emulator: the posterior of the surface, without the noise. ``emulate`` returns one.

    Its methods take points as rows of inputs, in the runs' own units. It holds the hyperparameters fixed. An input that
    the runs never vary has no effect on the mean.

    Attributes:
        model: the ``Emulator``.
        params: its hyperparameters.
        x: the runs' inputs, run × input. Rows may have been added to pad them to a usual size.
        y: their outputs, which are NaN in those rows.
        solved: the factors of the runs' covariance.
    """

    model: Any
    params: Params
    x: Array
    y: Array
    solved: Solved

    @staticmethod
    def of(model: Any, params: Any, data: Data) -> "Surface":
        model.check(data)
        params = checked(model, data, params)
        params = params if model.known_noise is None else {"noise_sd": jnp.asarray(model.known_noise)} | params
        model = dataclasses.replace(model, scales=run_compiled(type(model).scales_for, model, data))
        return Surface(model, params, inputs_of(data), data.y, run_compiled(type(model).solved, model, params, data))

    @property
    def scales(self) -> Scales:
        assert self.model.scales is not None
        return self.model.scales

    def with_params(self, params: Params) -> "Surface":
        """The surface of the same runs, under other hyperparameters."""
        return Surface.of(self.model, params, Data(self.y, x=self.x))

    def mean(self, x: Any) -> np.ndarray:
        """Predict the output.

        Args:
            x: point × input.

        Returns:
            The posterior mean at each point.
        """
        return self.in_chunks(Surface.traced_mean, x)

    def variance(self, x: Any) -> np.ndarray:
        """Give the uncertainty of the prediction. For a new noisy run, add the square of ``params["noise_sd"]``.

        Args:
            x: point × input.

        Returns:
            The posterior variance at each point.
        """
        return self.in_chunks(Surface._variance, x)

    def covariance(self, a: Any, b: Any = None) -> np.ndarray:
        """Give the posterior covariance between points.

        Args:
            a: point × input.
            b: other points; by default the same.

        Returns:
            A matrix with a row for each of ``a`` and a column for each of ``b``.
        """
        a, b = self.points(a), self.points(a if b is None else b)
        size = 1 if len(b) == 1 else CHUNK
        padded = b[np.arange(-(-len(b) // size) * size) % len(b)].reshape(-1, size, b.shape[1])
        return np.hstack([self.in_chunks(Surface.traced_covariance, a, part) for part in padded])[:, : len(b)]

    def sample(self, x: Any, draws: int = 1, seed: Any = 0) -> np.ndarray:
        """Draw the surface at several points jointly.

        Args:
            x: point × input.
            draws: how many.
            seed: of the random numbers.

        Returns:
            Draw × point.
        """
        x = self.points(x)
        root = robust_cholesky(self.covariance(x), self.jitter)
        return self.mean(x) + np.random.default_rng(seed).standard_normal((draws, len(x))) @ root.T

    def leave_one_out(self) -> pd.DataFrame:
        """Predict each run from all the others, at the same hyperparameters.

        Returns:
            For each run: its ``y``, the prediction's ``mean`` and ``sd``, and the standardised residual ``z``.
        """
        diagonal, y = np.diagonal(run_compiled(Solved.precision, self.solved)), np.asarray(self.y)
        error, sd = np.asarray(self.solved.weights) / diagonal, np.abs(diagonal) ** -0.5
        return (
            pd.DataFrame({"y": y, "mean": y - error, "sd": sd, "z": error / sd}).dropna(subset="y").rename_axis("run")
        )

    def check(self) -> Checks:
        """Check the emulator by the standardised error with which each run is predicted from those before it.

        Returns:
            ``ss.Checks``, whose ``summary()`` is the table of tests and whose ``plot()`` is the figure.
        """
        return as_checks({"output": in_turn(self.solved, self.y)}, fitted_count(self.solved, self.params))

    def shares(self, names: Any = None) -> pd.Series:
        """Split the variance of the mean among the terms (Sobol indices), for inputs uniform over their ranges.

        Args:
            names: those of the inputs.

        Returns:
            Each term's share; for a Gaussian process, those of the main effects and of the rest.
        """
        from statespace.models.emulator.effects import variance_shares

        return variance_shares(self, names)

    def plot(self, names: Any = None) -> "Figure":
        """Draw each input's main effect, and the leave-one-out predictions.

        Args:
            names: those of the inputs.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.emulator.plots import plot_surface

        return plot_surface(self, names)

    @property
    def jitter(self) -> float:
        """The variance that rounding leaves uncertain."""
        prior = np.where(np.isnan(self.y), 0.0, np.diagonal(self.solved.chol) ** 2).max()
        return float(JITTER * prior)

    def points(self, x: Any) -> np.ndarray:
        x, inputs = as_array(x, "The points", float), self.x.shape[1]
        x = x.reshape(-1, 1) if inputs == 1 and x.ndim < 2 else np.atleast_2d(x)
        if x.ndim != 2 or x.shape[1] != inputs or not len(x):
            raise InputError(f"The points must be rows of {inputs} inputs, but have shape {x.shape}.")
        return x

    def in_chunks(self, function: Callable[..., Array], x: Any, *rest: Any) -> np.ndarray:
        """Stack ``function(surface, points, *rest)`` over chunks of one size, so that it compiles once."""
        x = self.points(x)
        parts = (x[np.arange(first, first + CHUNK) % len(x)] for first in range(0, len(x), CHUNK))
        return np.concatenate([run_compiled(function, self, part, *rest) for part in parts])[: len(x)]

    def pinned(self, x: Array, columns: slice = slice(None)) -> Array:
        """The points, with each input that the runs never vary at its value there: nothing is known of its effect."""
        return jnp.where(jnp.ptp(self.x, axis=0)[columns] == 0, self.x[0, columns], x)

    def traced_mean(self, x: Array) -> Array:
        """As ``mean``, for use inside compiled code."""
        x = self.pinned(x)
        trend = self.model.basis(self.scales, x) @ self.solved.trend
        return self.model.level(self.params, self.scales) + trend + self._cross(x) @ self.solved.weights

    def traced_covariance(self, a: Array, b: Array) -> Array:
        (told_a, trend_a), (told_b, trend_b) = self._parts(a), self._parts(b)
        return self.model.gram(self.params, self.scales, a, b) - told_a.T @ told_b + trend_a.T @ trend_b

    def _variance(self, x: Array) -> Array:
        told, trend = self._parts(x)
        return jnp.maximum(
            self.model.kernel(self.params, self.scales, x, x) - (told**2).sum(0) + (trend**2).sum(0), 0.0
        )

    def _cross(self, x: Array) -> Array:
        return self.model.gram(self.params, self.scales, x, self.x) * ~jnp.isnan(self.y)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """The roots of the variance that the runs explain, and of that which the trend's error adds."""
        told = solve_triangular(self.solved.chol, self._cross(x).T, lower=True)
        left = self.model.basis(self.scales, x).T - self.solved.whitened.T @ told
        return told, jax.scipy.linalg.solve_triangular(self.solved.trend_chol, left, lower=True) if left.size else left


def robust_cholesky(cov: np.ndarray, jitter: float) -> np.ndarray:
    """The factor of a covariance that rounding may have left indefinite, with as little added as will do."""
    for _ in range(12):
        try:
            return np.linalg.cholesky(cov + jitter * np.eye(len(cov)))
        except np.linalg.LinAlgError:
            jitter *= 30
    raise InputError("The emulator's covariance is not finite at these points.")
