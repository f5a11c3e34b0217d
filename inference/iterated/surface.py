"""The peak of a log likelihood that can only be estimated, by regression on its estimates round the peak.

This is the response-surface method (Box and Wilson, 1951). Each round scatters points round the present guess, fits a
polynomial to all the points near it, and moves the guess to that polynomial's maximum.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_CUBIC = 8
"""Up to this many parameters the polynomial is cubic, and beyond quadratic."""

SETTLED_ROUNDS, MOST_ROUNDS = 3, 12

SHORTFALL = 0.04
"""The rounds go on while the Monte Carlo error is expected to cost more log likelihood than this."""

WIDEST = 2.0
"""The most that a standard error of a logarithm or a logit is taken to be."""

CURVATURES = (1 / 9, 25.0)
"""The least and the most that one round may multiply a curvature by."""


class Surface(NamedTuple):
    """What is known of the peak.

    Attributes:
        round, settled: how many rounds there have been, and how many of them changed little.
        center, root: the maximum, and a root of the inverse of the curvature there.
        error: the covariance of that maximum's Monte Carlo error.
        shortfall: what that error is expected to cost in log likelihood.
        gain: by how much the last round's move raised the polynomial, beyond what noise explains.
        positions, values: of all the rounds (round × point × ...).
    """

    round: Array
    settled: Array
    center: Array
    root: Array
    error: Array
    shortfall: Array
    gain: Array
    positions: Array
    values: Array

    @property
    def unfinished(self) -> Array:
        return ((self.settled < SETTLED_ROUNDS) | (self.shortfall > SHORTFALL)) & (self.round < MOST_ROUNDS)


def begin(center: Array, cov: Array) -> Surface:
    size, root, none = len(center), jnp.linalg.cholesky(cov), jnp.zeros((), int)
    terms = len(_monomials(size))
    points = 2 * max(20, (terms + 1) // 2)
    blank = jnp.zeros((MOST_ROUNDS, points, size)), jnp.zeros((MOST_ROUNDS, points))
    return Surface(none, none, center, root, 0 * cov, jnp.zeros(()), jnp.zeros(()), *blank)


def design(surface: Surface, noise: Array, key: Array) -> Array:
    """The next round's positions, in opposite pairs."""
    _, points, size = surface.positions.shape
    scores = jax.random.normal(jax.random.fold_in(key, surface.round), (points // 2, size))
    return surface.center + _radius(size, noise) * jnp.vstack([scores, -scores]) @ surface.root.T


def update(surface: Surface, positions: Array, values: Array, noise: Array, bounded: Array) -> Surface:
    """After a round. ``noise`` is the standard deviation of a value."""
    size, radius = len(surface.center), _radius(len(surface.center), noise)
    surface = surface._replace(
        positions=surface.positions.at[surface.round].set(positions),
        values=surface.values.at[surface.round].set(values),
    )
    inverse = jnp.linalg.inv(surface.root)
    coefficients, cov = _regress(surface, inverse, noise)

    def height(scores: Array, coefficients: Array = coefficients) -> Array:
        return _features(scores / radius) @ coefficients

    def curvature(scores: Array) -> tuple[Array, Array]:
        sizes, axes = jnp.linalg.eigh(-jax.hessian(height)(scores))
        return jnp.clip(sizes, *CURVATURES), axes

    def newton(_: Array, scores: Array) -> Array:
        sizes, axes = curvature(scores)
        scores += axes @ (jax.grad(height)(scores) @ axes / jnp.maximum(sizes, 0.5))
        return scores / jnp.maximum(jnp.linalg.norm(scores) / (radius * (size**0.5 + 1)), 1.0)

    best = lax.fori_loop(0, 3, newton, jnp.zeros(size))
    sizes, axes = curvature(best)
    root = _capped(surface.root @ axes / jnp.sqrt(sizes), bounded)
    slopes = jax.jacfwd(lambda scores: _features(scores / radius))(best)
    error = root @ root.T @ inverse.T @ slopes.T
    error = error @ cov @ error.T
    shortfall = jnp.trace(jnp.linalg.solve(root, jnp.linalg.solve(root, error).T)) / 2
    gain = height(best) - height(0 * best) - 6 * shortfall
    is_settled = (gain < 1.0) & (jnp.abs(jnp.log(jnp.linalg.svdvals(inverse @ root))).mean() < 0.45)
    return surface._replace(
        round=surface.round + 1,
        settled=surface.settled + is_settled,
        center=surface.center + surface.root @ best,
        root=root,
        error=error,
        shortfall=shortfall,
        gain=gain,
    )


def _radius(size: int, noise: Array) -> Array:
    """The points' spread in standard errors: enough for the fall to stand out from the noise, and no more."""
    return jnp.sqrt(jnp.clip(jnp.maximum(4 / size, noise), 0.5, 3.0))


def _regress(surface: Surface, inverse: Array, noise: Array) -> tuple[Array, Array]:
    """The coefficients, and their covariance. A point counts less, the further it is from the peak or below it."""
    rounds, points, size = surface.positions.shape
    radius, orders = _radius(size, noise), (_monomials(size) > 0).sum(1)
    scores = (surface.positions.reshape(-1, size) - surface.center) @ inverse.T
    near = (jnp.arange(rounds * points) // points <= surface.round) & (
        jnp.linalg.norm(scores, axis=1) < radius * (size**0.5 + 3)
    )
    values = jnp.nan_to_num(surface.values.ravel(), nan=-jnp.inf, neginf=-jnp.inf)
    top = jnp.sort(jnp.where(near, values, -jnp.inf))[-3]
    falls = jnp.where(near, jnp.minimum(jnp.nan_to_num(top - values, nan=1e4), 1e4), 0.0)
    misfit = 0.1 * jnp.maximum((scores**2).sum(1) / 2, falls - 3 * noise)
    weights = jnp.where(near, 1 / (noise**2 + misfit**2), 0.0)
    features = jax.vmap(_features)(jnp.where(near[:, None], scores, 0.0) / radius)

    # Where the points say little, the curvature stays as it was and the cubic terms stay small.
    is_square = (orders == 2) & (_monomials(size)[:, 1] == _monomials(size)[:, 2])
    expected = -(radius**2) / 2 * is_square
    precisions = (np.array([1e4, 1e2, 4.0, 0.15])[orders] * radius**orders) ** -2.0
    cov = jnp.linalg.inv(features.T * weights @ features + jnp.diag(precisions))
    coefficients = cov @ (precisions * expected - features.T @ (weights * falls))
    dispersion = weights @ (features @ coefficients + falls) ** 2 / jnp.maximum(near.sum() - len(orders), 5)
    return coefficients, cov * jnp.maximum(dispersion, 0.5)


def _capped(root: Array, bounded: Array) -> Array:
    units = jnp.where(bounded, WIDEST, 1e3 * jnp.linalg.norm(root, axis=1))[:, None]
    axes, lengths, _ = jnp.linalg.svd(root / units)
    return units * axes * jnp.minimum(lengths, 1.0)


@functools.cache
def _monomials(size: int) -> np.ndarray:
    """Each term's three factors, of which number zero is the constant one."""
    terms = np.array(list(itertools.combinations_with_replacement(range(size + 1), 3)))
    return terms if size <= MOST_CUBIC else terms[terms[:, 0] == 0]


def _features(scores: Array) -> Array:
    first, second, third = jnp.concatenate([jnp.ones(1), scores])[_monomials(len(scores)).T]
    return first * second * third
