"""One voxel's fibers: a non-negative fit, clustering, maximum likelihood and BIC (§2.3 of Wong's thesis).

Signals are in units of the noise. A fiber is four numbers: log τ, and its direction times √(bα).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e, i1e

from statespace.models.diffusion.rician import log_kernel
from statespace.models.diffusion.sphere import ICOSAHEDRON, tessellation
from statespace.numerics import axes, small, sweep
from statespace.numerics.trees import choose

MOST_FIBERS = 4
GRID_SHARPNESS = 2.0
"""bα for every direction of the grid."""

DESCENTS, SELECTED, MOST_STEPS = 40, 12, 30

LEAST_STRENGTH, LEAST_SHARE = 8.0, 0.1
"""In units of σ/√m, and of the strongest. A tensor whose signal varies less with direction is no fiber."""


class Shell(NamedTuple):
    """The gradients of one shell, with each b as a multiple of their mean, and the grid's centered signals on them."""

    vectors: Any
    ratios: Any
    grid: Any
    atoms: Any

    @staticmethod
    def of(bvals: Any, bvecs: Any) -> "Shell":
        grid = jnp.asarray(_grid())
        atoms = jnp.exp(-GRID_SHARPNESS * (grid @ bvecs.T) ** 2)
        return Shell(bvecs, bvals / bvals.mean(), grid, axes.unit(atoms - atoms.mean(1, keepdims=True)))


class Voxel(NamedTuple):
    """The model that BIC chose. ``fibers`` has a row for each of its ``tensors``, the ``count`` real fibers first."""

    fibers: Array
    tensors: Array
    count: Array  # type: ignore[assignment]
    signal: Array


@functools.cache
def _grid() -> np.ndarray:
    return tessellation(ICOSAHEDRON, 3)


def attenuations(fibers: Array, vectors: Array, ratios: Any) -> Array:
    """Fiber × gradient: each term of (2.3), as a share of S₀. An uneven b scales the whole exponent."""
    return jnp.exp(ratios * (fibers[:, :1] - axes.dot(fibers[:, None, 1:], vectors) ** 2))


def starts(y: Array, shell: Shell, gram: Array) -> Array:
    """Number of fibers × fiber × 3: the means of the clusters of the directions that a non-negative fit selects."""

    def descend(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, slopes = state
        steps = jnp.maximum(slopes, -weights)
        best = jnp.argmax(steps * (2 * slopes - steps))
        return weights + steps[best] * (jnp.arange(len(weights)) == best), slopes - steps[best] * gram[best]

    def take(weights: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmax(weights)
        return jnp.where(jnp.arange(len(weights)) == best, -1.0, weights), (shell.grid[best], weights[best])

    slopes = (shell.atoms * jnp.sqrt(jnp.maximum(y * y - 1, 0.0))).sum(1)  # less the floor that the noise adds
    weights, _ = lax.fori_loop(0, DESCENTS, descend, (jnp.zeros_like(slopes), slopes))
    directions, weights = lax.scan(take, weights, length=SELECTED)[1]
    weights = jnp.maximum(weights, 1e-9)
    distances = axes.angle(directions[:, None], directions)

    def means(chosen: Array, count: Array) -> Array:
        mean = jax.vmap(lambda inside, medoid: axes.karcher_mean(directions, inside * weights, directions[medoid], 1))
        return mean(axes.members(distances, chosen, count), chosen)

    return lax.map(lambda row: means(*row), (axes.medoids(distances, weights, MOST_FIBERS), np.arange(MOST_FIBERS) + 1))


def climb(directions: Array, y: Array, s0: Array, shell: Shell) -> tuple[Array, Array]:
    """The fibers of greatest likelihood near these directions, by damped Fisher scoring; and that log likelihood."""
    fibers = jnp.column_stack([jnp.zeros(len(directions)), np.sqrt(GRID_SHARPNESS) * directions])
    level = jnp.maximum(y.mean(), 0.5) / (s0 * attenuations(fibers, shell.vectors, 1.0).sum(0).mean())
    fibers = fibers + jnp.log(level) * np.array([1, 0, 0, 0])
    sharpest = 2 + 5 * jnp.clip(jnp.log(s0 / y.mean()), 0.5, 6)  # or a spike would fit the noise in a few gradients

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tried, fibers, best, score, information, damping, _, turn = state
        value, *slopes = _expand(tried, y, s0, shell)
        better = value > best
        fibers, best, score, information = choose(better, (tried, value, *slopes), (fibers, best, score, information))
        damping = jnp.where(better, damping / 4, damping * 8)
        damped = information + jnp.eye(len(score)) * (damping * jnp.trace(information) / len(score) + 1e-9)
        move = small.matvec(sweep.invert(damped)[0], score)  # a call of LAPACK would halve the speed of the loop
        tried = fibers + jnp.clip(move, -1, 1).reshape(fibers.shape)
        shrink = jnp.sqrt(sharpest / jnp.maximum(_sharpness(tried), sharpest))
        tried = tried * jnp.where(np.arange(4) > 0, shrink[:, None], 1.0)
        return tried, fibers, best, score, information, damping, (move * score).sum(), turn + 1

    blank = jnp.zeros(fibers.size), jnp.zeros((fibers.size,) * 2)
    first: tuple[Any, ...] = fibers, fibers, -jnp.inf, *blank, 0.02, jnp.inf, 0
    return lax.while_loop(lambda state: (state[-2] > 2e-3) & (state[-1] < MOST_STEPS), step, first)[1:3]


def fit_voxel(y: Array, s0: Array, shell: Shell, gram: Array, most: int = MOST_FIBERS) -> Voxel:
    """Beyond two, a further fiber is tried only if the last one won, or the winner so far leaves too much over."""
    size, guesses = len(y), starts(y, shell, gram)
    level = lax.fori_loop(0, 12, lambda _, level: _unbiased(y, level).mean(), y.mean())
    saturated = log_kernel(y, y).sum()

    def score(log_likelihood: Array, tensors: int) -> Array:
        return 2 * (saturated - log_likelihood) + max(4 * tensors, 1) * np.log(size)

    def add(state: tuple[Array, ...], tensors: int) -> tuple[Array, ...]:
        fibers, log_likelihood = climb(guesses[tensors - 1, :tensors], y, s0, shell)
        bic = score(log_likelihood, tensors)
        return choose(bic < state[0], (bic, jnp.concatenate([fibers, state[1][tensors:]]), jnp.array(tensors)), state)

    none = jnp.tile(np.array([-np.inf, 0, 0, 0]), (MOST_FIBERS, 1))
    state = score(log_kernel(y, level).sum(), 0), none, jnp.zeros((), int)
    for tensors in range(1, min(most, (size - 2) // 4) + 1):
        left_over = state[0] - jnp.maximum(4 * state[2], 1) * np.log(size)
        worth = (state[2] == tensors - 1) | (left_over > size + 2 * np.sqrt(2 * size)) | (tensors == 2)
        state = lax.cond(worth, functools.partial(add, tensors=tensors), lambda state: state, state)
    return _chosen(state[1], state[2], level, s0, shell)


def _chosen(fibers: Array, tensors: Array, level: Array, s0: Array, shell: Shell) -> Voxel:
    strength = s0 * jnp.exp(fibers[:, 0]) * -jnp.expm1(-_sharpness(fibers))
    ranks = (strength > strength[:, None]).sum(1) + jnp.tril(strength == strength[:, None], -1).sum(1)
    signal = jnp.where(tensors > 0, s0 * attenuations(fibers, shell.vectors, shell.ratios).sum(0), level)
    least = jnp.maximum(LEAST_STRENGTH / np.sqrt(len(signal)), LEAST_SHARE * strength.max())
    ordered = fibers[(ranks == np.arange(MOST_FIBERS)[:, None]).argmax(1)]
    return Voxel(ordered, tensors, (strength > least).sum(), signal)


def _sharpness(fibers: Array) -> Array:
    return axes.dot(fibers[:, 1:], fibers[:, 1:])


def _unbiased(y: Array, signal: Array) -> Array:
    """The expected part of the measurement that is in phase with the signal."""
    return y * i1e(y * signal) / i0e(y * signal)


def _expand(fibers: Array, y: Array, s0: Array, shell: Shell) -> tuple[Array, Array, Array]:
    """The log likelihood, its gradient, and about its Fisher information."""
    terms = s0 * attenuations(fibers, shell.vectors, shell.ratios)
    along = -2 * axes.dot(fibers[:, None, 1:], shell.vectors)
    factors = jnp.concatenate([jnp.ones_like(along)[:, None], along[:, None] * shell.vectors.T], 1)
    jacobian = ((shell.ratios * terms)[:, None] * factors).reshape(-1, len(y))
    signal = terms.sum(0)
    weighted = jacobian * (signal**2 + 0.2) / (signal**2 + 1)
    score = (jacobian * (_unbiased(y, signal) - signal)).sum(1)
    return log_kernel(y, signal).sum(), score, (weighted[:, None] * jacobian).sum(-1)
