"""An emulator's uncertainty between its runs, which resampling their residuals cannot show.

Each replicate gets a draw of the surface's error where the calibration reads it: at the field's settings, for some
parameters near the estimate. Those points join the runs, so that the draw is a smooth function of the parameters
(pathwise conditioning; Wilson et al., 2020). A stationary kernel underrates the error where a simulator changes fast,
so each run also moves by a random multiple of its leave-one-out error, which adds the jackknife's variance.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from statespace.extend import run_compiled
from statespace.models.emulator.regression import Solved
from statespace.models.emulator.surface import Surface, robust_cholesky

POINTS = 256
MOST_SETTINGS = 64
MOST_RUNS = 2560
"""With more, the error between them is left out, as it costs the cube of their number."""

REACH = 0.15
"""How far from the estimate the parameters lie, as a share of their ranges."""


def has_too_many_runs(surface: Surface) -> bool:
    return len(surface.y) > MOST_RUNS


def with_errors(
    replicated: Surface,
    surface: Surface,
    x: np.ndarray,
    theta: np.ndarray,
    bounds: np.ndarray,
    random: np.random.Generator,
) -> Surface:
    """``replicated`` is the ``surface`` with a column of weights for the data, and then for each replicate."""
    if has_too_many_runs(surface) or replicated.solved.weights.shape[1] == 1:
        return replicated
    points = np.asarray(surface.pinned(jnp.asarray(_points(x, theta, bounds, random))))
    exact = surface.with_params(surface.params | {"noise_sd": surface.params["noise_sd"] / 10})
    cov, through = run_compiled(_given_runs, exact, points)
    root = robust_cholesky(np.asarray(cov), max(10 * exact.jitter, 1e-6 * float(np.diagonal(cov).mean())))
    replicates = replicated.solved.weights.shape[1] - 1
    freedom = max(3.0, np.isfinite(surface.y).sum() / 4)  # few runs leave the errors' size in doubt: Student's t
    sizes = np.r_[0.0, np.sqrt(freedom / random.chisquare(freedom, replicates))]
    own = solve_triangular(root, sizes * random.standard_normal((len(points), len(sizes))), lower=True, trans=1)
    moves = _left_out_errors(surface)[:, None] * sizes * random.standard_normal((len(surface.y), len(sizes)))
    wild = run_compiled(Solved.refit, surface.solved, moves)
    solved = replicated.solved._replace(
        weights=jnp.vstack([replicated.solved.weights + wild.weights - through.weights @ own, own]),
        trend=replicated.solved.trend + wild.trend - through.trend @ own,
    )
    longer: dict[str, Any] = {"x": jnp.vstack([surface.x, points]), "y": jnp.append(surface.y, np.zeros(len(points)))}
    return dataclasses.replace(replicated, solved=solved, **longer)


def _points(x: np.ndarray, theta: np.ndarray, bounds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The settings at the estimate, and then again and again at parameters round it."""
    settings = random.permutation(np.unique(x, axis=0) if x.shape[1] else x[:1])[:MOST_SETTINGS]
    steps = random.normal(0, REACH, (POINTS, len(theta))) * (np.arange(POINTS) >= len(settings))[:, None]
    thetas = (theta + steps * np.ptp(bounds, axis=1)).clip(*bounds.T)
    return np.c_[settings[np.arange(POINTS) % len(settings)], thetas]


def _left_out_errors(surface: Surface) -> np.ndarray:
    """Less the noise's share, which the resampled residuals carry."""
    runs, errors = surface.leave_one_out(), np.zeros(len(surface.y))
    errors[runs.index] = runs["z"] * np.sqrt((runs["sd"] ** 2 - float(surface.params["noise_sd"]) ** 2).clip(0))
    return errors


def _given_runs(surface: Surface, points: Array) -> tuple[Array, Solved]:
    """The points' covariance given the runs. With any other point, it is the prior's less the second result's mean."""
    model, solved, seen = surface.model, surface.solved, ~jnp.isnan(surface.y)
    through = solved.refit(model.gram(surface.params, surface.scales, surface.x, points) * seen[:, None])
    if solved.whitened.size:  # the trend's own error
        trend = cho_solve((solved.trend_chol, True), model.basis(surface.scales, points).T)
        weights = solve_triangular(solved.chol, solved.whitened @ trend, lower=True, trans=1)
        through = through._replace(trend=through.trend - trend, weights=through.weights + weights)
    return surface.traced_covariance(points, points), through
