"""The time-dynamic kernel density estimate at one time. Points are stored a coordinate to a row, oldest first."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.numerics import small
from statespace.numerics.gaussian import LOG_TWO_PI

TIME_KERNELS = {
    "biweight": lambda u: (1 - u**2) ** 2,
    "epanechnikov": lambda u: 1 - u**2,
    "uniform": jnp.ones_like,
    "linear": lambda u: 4 - 6 * u,
}
"""Weights by age, as a share of the window. The last is the paper's, and is negative for the oldest third."""

FOCUS = 0.5
"""A point counts toward the velocity and the spread as this power of its normal density (Basu et al., 1998)."""

REFITS = 3

BACKGROUND = 0.01
"""The share of a prediction that is heavy-tailed, so that no point is impossible."""


class Past(NamedTuple):
    """The latest points (coordinate × point) and their ages. An age of infinity marks an empty place."""

    points: Any
    ages: Any

    @property
    def present(self) -> Array:
        return jnp.isfinite(self.ages)

    def roughness(self) -> Array:
        """A variance for each coordinate from the steps between points, which no drift or outlier inflates."""
        steps = jnp.abs(jnp.diff(self.points))
        counted = self.present[:-1] & (steps > 0)
        mean_log = jnp.log(jnp.where(counted, steps, 1.0)).sum(1) / jnp.maximum(counted.sum(1), 1)
        return 1.78 * jnp.exp(2 * mean_log)  # unbiased for normal points


class Snapshot(NamedTuple):
    """A weighted sum of normal kernels, in coordinates ``z`` where each is standard: ``x = center + root @ z``."""

    points: Array
    weights: Array
    center: Array
    root: Array
    velocity: Array

    def whiten(self, x: Array) -> Array:
        return small.solve_lower(self.root, x - self.center)

    def locate(self, z: Array) -> Array:
        return self.center + small.matvec(self.root, z)

    def kernels(self, z: Array, variance: float = 1.0) -> Array:
        """Each point's kernel at ``z``, as a share of its peak."""
        return jnp.exp(-sum((row - at) ** 2 for row, at in zip(self.points, z, strict=True)) / (2 * variance))

    def height(self, z: Array) -> Array:
        return (self.weights * self.kernels(z)).sum()

    @property
    def log_peak(self) -> Array:
        return -len(self.center) * LOG_TWO_PI / 2 - jnp.log(jnp.diagonal(self.root)).sum()

    def density(self, x: Array) -> Array:
        return self.height(self.whiten(x)) * jnp.exp(self.log_peak)

    def log_predictive(self, x: Array, ahead: Array) -> Array:
        """The log density of a point this long after the newest one, with a Cauchy background."""
        z, size = self.whiten(x - self.velocity * ahead), len(x)
        constant = jax.scipy.special.gammaln((size + 1) / 2) - (size + 1) / 2 * jnp.log(jnp.pi) - size * jnp.log(2.0)
        tail = constant + size * LOG_TWO_PI / 2 - (size + 1) / 2 * jnp.log1p((z**2).sum() / 4)
        return self.log_peak + jnp.log((1 - BACKGROUND) * jnp.maximum(self.height(z), 0) + BACKGROUND * jnp.exp(tail))

    def draw(self, ahead: Array, key: Array) -> Array:
        """From the predictive density, if no weight is negative."""
        pick_key, noise_key, tail_key, scale_key = jax.random.split(key, 4)
        noise = jax.random.normal(noise_key, self.center.shape)
        near = self.points[:, jax.random.choice(pick_key, len(self.weights), p=self.weights)] + noise
        far = 2 * noise / jnp.abs(jax.random.normal(scale_key))
        return self.locate(jnp.where(jax.random.bernoulli(tail_key, BACKGROUND), far, near)) + self.velocity * ahead


def snapshot(past: Past, roughness: Array, window: Array, bandwidth: Array, kernel: str, drift: bool) -> Snapshot:
    """The estimate at the time of the newest point. ``bandwidth`` multiplies the normal reference rule's."""
    inside = past.ages <= window
    u, size = jnp.where(inside, past.ages, 0.0) / window, len(past.points)
    weights = inside * TIME_KERNELS[kernel](u)
    # Negative weights can cancel when most points are old; the window's points then count alike.
    weights = jnp.where(weights.sum() > 0.1 * jnp.abs(weights).sum(), weights, inside)
    weights /= weights.sum()
    if drift:
        center, slope, cov = _robust_line(past.points, u, jnp.abs(weights), roughness)
        points, count = past.points - slope[:, None] * u, 1 / (weights**2).sum()
        factor = (4 / (size + 4) / count) ** (1 / (size + 6))  # the rule for a gradient, since a mode is its zero
    else:
        center, slope, cov = _line(past.points, 0 * u, 1.0 * inside, roughness)
        points, factor = past.points, inside.sum() ** (-1 / (size + 4))
    root = small.cholesky(cov) * factor * bandwidth
    return Snapshot(inside * small.solve_lower(root, points - center[:, None]), weights, center, root, -slope / window)


def _robust_line(points: Array, u: Array, weights: Array, roughness: Array) -> tuple[Array, Array, Array]:
    """As ``_line``, through the main cluster, and with a slope that is shrunk where it may be noise."""

    def refit(_: Array, line: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        center, slope, cov = line
        z = small.solve_lower(small.cholesky(cov), points - center[:, None] - slope[:, None] * u)
        closeness = jnp.exp(-FOCUS / 2 * jnp.minimum(sum(row**2 for row in z), 1000.0))
        center, slope, cov = _line(points, u, weights * closeness, roughness / (1 + FOCUS))
        return center, slope, cov * (1 + FOCUS)

    center, slope, cov = lax.fori_loop(0, REFITS, refit, _line(points, u, weights, roughness))
    weights = weights / weights.sum()
    middle = weights @ u
    evidence = (small.solve_lower(small.cholesky(cov), slope) ** 2).sum() * (weights @ (u - middle) ** 2)
    kept = slope * evidence / (evidence + len(slope) * (weights**2).sum())
    return center + (slope - kept) * middle, kept, cov


def _line(points: Array, u: Array, weights: Array, roughness: Array) -> tuple[Array, Array, Array]:
    """Weighted least squares on age: the value at age zero, the slope, and the covariance round the line.

    The roughness counts as one more point, so that the covariance of a few points is not singular.
    """
    weights = weights / weights.sum()
    mean, middle, count = small.matvec(points, weights), weights @ u, 1 / (weights**2).sum()
    spread = weights @ (u - middle) ** 2
    slope = small.matvec(points - mean[:, None], weights * (u - middle)) / (spread + 1e-6)
    residuals = points - mean[:, None] - slope[:, None] * (u - middle)
    squares = count * (residuals[:, None] * (residuals * weights)).sum(-1)
    cov = (squares + jnp.diag(roughness + 1e-9 * jnp.diagonal(squares))) / jnp.maximum(
        count - spread / (spread + 1e-6), 1
    )
    return mean - slope * middle, slope, cov
