"""One voxel's fibers: a non-negative fit, clustering, maximum likelihood and BIC (§2.3 of Wong's thesis).

Signals are in units of the noise. A fiber is four numbers: log τ, and its direction times √(bα). These hold on the
main shell. On any other, α is the same, and the fibers' sum has a gain and an isotropic part of its own, since tissue
does not fade with b as one tensor does.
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
    """The gradients, and the grid's signals on them, centered within each shell.

    Attributes:
        ratios, evenness: each b as a multiple of the main shell's mean, and of its own shell's.
        members: shell × gradient: one where it belongs.
    """

    vectors: Any
    ratios: Any
    grid: Any
    atoms: Any
    evenness: Any
    members: Any

    @staticmethod
    def of(bvals: Any, bvecs: Any, members: Any = None) -> "Shell":
        grid, members = jnp.asarray(_grid()), jnp.ones((1, len(bvals))) if members is None else members
        means = members @ bvals / members.sum(1)
        atoms = jnp.exp(-GRID_SHARPNESS * ((means / means[0]) @ members) * (grid @ bvecs.T) ** 2)
        centered = atoms - (atoms @ members.T / members.sum(1)) @ members
        return Shell(bvecs, bvals / means[0], grid, axes.unit(centered), bvals / (means @ members), members)

    def means(self, values: Array) -> Array:
        """Over each shell."""
        return (self.members * values).sum(1) / self.members.sum(1)

    def spread(self, values: Array) -> Array:
        """A value for each shell, at each of its gradients."""
        return (values[:, None] * self.members).sum(0)

    def parameters(self, tensors: Any, xp: Any = jnp) -> Any:
        """How many a voxel's model has."""
        shells = len(self.members)
        return xp.where(tensors > 0, 4 * tensors + 2 * (shells - 1), shells)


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


def climb(directions: Array, y: Array, s0: Array, shell: Shell) -> tuple[Array, Array, Array]:
    """The fibers of greatest likelihood near these directions, by damped Fisher scoring; that log likelihood; and the
    signal."""
    fibers, means = jnp.column_stack([jnp.zeros(len(directions)), np.sqrt(GRID_SHARPNESS) * directions]), shell.means(y)
    levels = jnp.log(jnp.maximum(means, 0.5) / shell.means(s0 * _terms(fibers, shell).sum(0)))
    others = jnp.concatenate([levels[1:] - levels[0], 0 * levels[1:]])
    start = jnp.concatenate([(fibers + levels[0] * np.array([1, 0, 0, 0])).ravel(), others])
    sharpest = 2 + 5 * jnp.clip(jnp.log(s0 / means[0]), 0.5, 6)  # or a spike would fit the noise in a few gradients

    def split(point: Array) -> tuple[Array, Array]:
        return point[: fibers.size].reshape(fibers.shape), point[fibers.size :].reshape(2, len(levels) - 1)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tried, point, best, score, information, damping, _, turn = state
        value, *slopes = _expand(*split(tried), y, s0, shell)[1:]
        better = value > best
        point, best, score, information = choose(better, (tried, value, *slopes), (point, best, score, information))
        damping = jnp.where(better, damping / 4, damping * 8)
        damped = information + jnp.eye(len(score)) * (damping * jnp.trace(information) / len(score) + 1e-9)
        move = small.matvec(sweep.invert(damped)[0], score)  # a call of LAPACK would halve the speed of the loop
        own, others = split(point + jnp.clip(move, -1, 1))
        shrink = jnp.sqrt(sharpest / jnp.maximum(_sharpness(own), sharpest))
        tried = jnp.concatenate([(own * jnp.where(np.arange(4) > 0, shrink[:, None], 1.0)).ravel(), others.ravel()])
        return tried, point, best, score, information, damping, (move * score).sum(), turn + 1

    blank = jnp.zeros(start.size), jnp.zeros((start.size,) * 2)
    first: tuple[Any, ...] = start, start, -jnp.inf, *blank, 0.02, jnp.inf, 0
    point, best = lax.while_loop(lambda state: (state[-2] > 2e-3) & (state[-1] < MOST_STEPS), step, first)[1:3]
    return split(point)[0], best, _expand(*split(point), y, s0, shell)[0]


def fit_voxel(y: Array, s0: Array, shell: Shell, gram: Array, most: int = MOST_FIBERS) -> Voxel:
    """Beyond two, a further fiber is tried only if the last one won, or the winner so far leaves too much over."""
    size, guesses = len(y), starts(y, shell, gram)
    level = lax.fori_loop(0, 12, lambda _, x: shell.spread(shell.means(_unbiased(y, x))), shell.spread(shell.means(y)))
    saturated = log_kernel(y, y).sum()

    def score(log_likelihood: Array, tensors: int) -> Array:
        return 2 * (saturated - log_likelihood) + shell.parameters(tensors) * np.log(size)

    def add(state: tuple[Array, ...], tensors: int) -> tuple[Array, ...]:
        fibers, log_likelihood, signal = climb(guesses[tensors - 1, :tensors], y, s0, shell)
        bic = score(log_likelihood, tensors)
        tried = bic, jnp.concatenate([fibers, state[1][tensors:]]), jnp.array(tensors), signal
        return choose(bic < state[0], tried, state)

    none = jnp.tile(np.array([-np.inf, 0, 0, 0]), (MOST_FIBERS, 1))
    state = score(log_kernel(y, level).sum(), 0), none, jnp.zeros((), int), level
    for tensors in range(1, min(most, (size - 2 * len(shell.members)) // 4) + 1):
        left_over = state[0] - shell.parameters(state[2]) * np.log(size)
        worth = (state[2] == tensors - 1) | (left_over > size + 2 * np.sqrt(2 * size)) | (tensors == 2)
        state = lax.cond(worth, functools.partial(add, tensors=tensors), lambda state: state, state)
    return _chosen(state[1], state[2], state[3], s0)


def _chosen(fibers: Array, tensors: Array, signal: Array, s0: Array) -> Voxel:
    strength = s0 * jnp.exp(fibers[:, 0]) * -jnp.expm1(-_sharpness(fibers))
    ranks = (strength > strength[:, None]).sum(1) + jnp.tril(strength == strength[:, None], -1).sum(1)
    least = jnp.maximum(LEAST_STRENGTH / np.sqrt(len(signal)), LEAST_SHARE * strength.max())
    ordered = fibers[(ranks == np.arange(MOST_FIBERS)[:, None]).argmax(1)]
    return Voxel(ordered, tensors, (strength > least).sum(), signal)


def _terms(fibers: Array, shell: Shell) -> Array:
    """As ``attenuations``, on several shells, before their gains."""
    return jnp.exp(shell.evenness * fibers[:, :1] - shell.ratios * axes.dot(fibers[:, None, 1:], shell.vectors) ** 2)


def _sharpness(fibers: Array) -> Array:
    return axes.dot(fibers[:, 1:], fibers[:, 1:])


def _unbiased(y: Array, signal: Array) -> Array:
    """The expected part of the measurement that is in phase with the signal."""
    return y * i1e(y * signal) / i0e(y * signal)


def _expand(fibers: Array, others: Array, y: Array, s0: Array, shell: Shell) -> tuple[Array, ...]:
    """The signal, the log likelihood, its gradient, and about its Fisher information.

    ``others`` has a column for each further shell: its log gain, and its isotropic part as a share of its mean.
    """
    terms, further = s0 * _terms(fibers, shell), shell.members[1:]
    if len(further):
        terms *= shell.spread(jnp.exp(jnp.append(0.0, others[0])))
    along = -2 * shell.ratios * axes.dot(fibers[:, None, 1:], shell.vectors)
    factors = jnp.concatenate([(shell.evenness + 0 * along)[:, None], along[:, None] * shell.vectors.T], 1)
    jacobian, signal = (terms[:, None] * factors).reshape(-1, len(y)), terms.sum(0)
    if len(further):
        units = further * shell.means(y)[1:, None]
        jacobian = jnp.concatenate([jacobian, further * signal, units])
        signal = jnp.maximum(signal + (others[1][:, None] * units).sum(0), 0.0)
    weighted = jacobian * (signal**2 + 0.2) / (signal**2 + 1)
    score = (jacobian * (_unbiased(y, signal) - signal)).sum(1)
    return signal, log_kernel(y, signal).sum(), score, (weighted[:, None] * jacobian).sum(-1)
