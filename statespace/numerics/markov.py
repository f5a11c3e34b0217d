"""A finite Markov chain behind observations: the forward and backward recursions, and Viterbi's.

Everything is given as logarithms. ``moves`` is one matrix (from × to), or one for each row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.numerics import small
from statespace.numerics.batches import any_in_batch

LEAST_MOVE = -200.0
"""If no transition is less likely than this, no probability that matters can underflow, so scaling will do."""


class Hidden(NamedTuple):
    """``moved`` is whether the chain takes a step before each row. It takes none before the first."""

    first: Array
    moves: Array
    emissions: Array
    moved: Array

    @property
    def own_moves(self) -> Array | None:
        return self.moves if self.moves.ndim == 3 else None

    def step(self, own: Array | None, moved: Array) -> Array:
        stay = np.where(np.eye(len(self.first)), 0.0, -np.inf)
        return jnp.where(moved, self.moves if own is None else own, stay)


class Posterior(NamedTuple):
    """The log likelihood; each row's probabilities; and those of each pair, summed over rows that share ``moves``."""

    log_likelihood: Array
    states: Array
    pairs: Array


def log_sum(terms: Array, axis: int = -1) -> Array:
    """``logsumexp``, whose derivatives stay finite where every term is minus infinity."""
    top = lax.stop_gradient(terms.max(axis, keepdims=True))
    empty = top == -jnp.inf
    total = jnp.exp(terms - jnp.where(empty, 0.0, top)).sum(axis, keepdims=True)
    return (top + jnp.log(jnp.where(empty, 1.0, total))).squeeze(axis)


def update(predicted: Array, emission: Array) -> tuple[Array, Array]:
    """The log probabilities after a row, and its log density. An impossible row leaves them as they were."""
    total = log_sum(predicted + emission)
    return jnp.where(total == -jnp.inf, predicted, predicted + emission - jnp.where(total == -jnp.inf, 0, total)), total


def filtered(chain: Hidden) -> tuple[Array, Array]:
    """Each row's log probabilities given the rows so far, and its log density given those before."""

    def one_row(before: Array, row: tuple[Any, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        found = update(log_sum(before[:, None] + chain.step(*row[:2]), 0), row[2])
        return found[0], found

    return lax.scan(one_row, chain.first, (chain.own_moves, chain.moved, chain.emissions))[1]


def posterior(chain: Hidden) -> Posterior:
    return lax.cond(any_in_batch(chain.moves.min() < LEAST_MOVE), _by_logarithms, _by_scaling, chain)


@jax.custom_jvp
def log_likelihood(chain: Hidden) -> Array:
    """Its slopes are the posterior's probabilities, so a gradient costs one backward pass whatever the parameters."""
    return lax.cond(
        any_in_batch(chain.moves.min() < LEAST_MOVE),
        lambda: filtered(chain)[1].sum(),
        lambda: _by_scaling(chain).log_likelihood,
    )


@log_likelihood.defjvp
def _(primals: tuple[Hidden], tangents: tuple[Hidden]) -> tuple[Array, Array]:
    found, change = posterior(*primals), tangents[0]
    slopes = zip((found.states[0], found.pairs, found.states), change[:3], strict=True)
    return found.log_likelihood, sum((jnp.vdot(a, jnp.where(a == 0, 0.0, b)) for a, b in slopes), jnp.zeros(()))


def most_probable_path(chain: Hidden) -> Array:
    def advance(best: Array, row: tuple[Any, Array, Array]) -> tuple[Array, Array]:
        scores = best[:, None] + chain.step(*row[:2])
        return scores.max(0) + row[2], scores.argmax(0)

    last, origins = lax.scan(advance, chain.first, (chain.own_moves, chain.moved, chain.emissions))
    return lax.scan(lambda now, origin: (origin[now], now), last.argmax(), origins, reverse=True)[1]


def sample(chain: Hidden, logs: Array, key: Array, count: int) -> Array:
    """Joint draws of the path (draw × row), from the filtered log probabilities."""

    def retreat(weights: Array, row: tuple[Any, Array, Array, Array]) -> tuple[Array, Array]:
        now = jax.random.categorical(jax.random.fold_in(key, row[3]), row[2] + weights)
        return chain.step(*row[:2]).T[now], now

    rows = chain.own_moves, chain.moved, logs, jnp.arange(len(logs))
    return lax.scan(retreat, jnp.zeros((count, logs.shape[1])), rows, reverse=True)[1].T


def stationary(moves: Array) -> Array:
    """The probabilities that one step leaves as they are; NaN if there are several such."""
    size = len(moves)
    found = jnp.linalg.solve(np.eye(size) - jnp.exp(moves).T + 1, jnp.ones(size))
    return jnp.where(found.min() > -1e-9, found.clip(0), jnp.nan)


def _by_logarithms(chain: Hidden) -> Posterior:
    logs, terms = filtered(chain)

    def retreat(carry: tuple[Array, Array], row: tuple[Any, Array, Array]) -> tuple[Any, Any]:
        (now, total), (own, moved, before) = carry, row
        joint = before[:, None] + chain.step(own, moved)
        predicted = log_sum(joint, 0)
        pairs = jnp.exp(joint - jnp.where(predicted == -jnp.inf, 0.0, predicted)) * now
        return (pairs.sum(1), total + moved * pairs), (now, None if own is None else moved * pairs)

    rows = chain.own_moves, chain.moved, jnp.vstack([chain.first, logs[:-1]])
    (_, total), (states, each) = lax.scan(
        retreat, (jnp.exp(logs[-1]), jnp.zeros(chain.moves.shape[-2:])), rows, reverse=True
    )
    return Posterior(terms.sum(), states, total if each is None else each)


def _by_scaling(chain: Hidden) -> Posterior:
    """The first row is taken by logarithms, since its probabilities may be zero."""
    emissions = chain.emissions.at[0].add(chain.first)
    tops = lax.stop_gradient(emissions.max(1))
    scaled, moves = jnp.exp(emissions - jnp.where(tops == -jnp.inf, 0.0, tops)[:, None]), jnp.exp(chain.moves)
    own = moves if moves.ndim == 3 else None

    def advance(before: Array, row: tuple[Any, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        stepped = small.matvec((moves if own is None else row[0]).T, before)
        joint = jnp.where(row[1], stepped, before) * row[2]
        total = joint.sum()
        now = jnp.where(total == 0, before, joint * (1 / total))
        return now, (now, total)

    def retreat(later: Array, row: tuple[Any, Array, Array, Array]) -> tuple[Array, Array]:
        ahead = later * (row[2] * (1 / row[3]))
        return jnp.where(row[1], small.matvec(moves if own is None else row[0], ahead), ahead), later

    ones = jnp.ones(len(chain.first))
    forward, totals = lax.scan(advance, ones, (own, chain.moved, scaled))[1]
    backward = lax.scan(retreat, ones, (own, chain.moved, scaled, totals), reverse=True)[1]
    before, ahead = jnp.roll(forward, 1, 0), backward * scaled * (chain.moved / totals)[:, None]
    pairs = before.T @ ahead if own is None else before[:, :, None] * ahead[:, None, :]
    return Posterior((jnp.log(totals) + tops).sum(), forward * backward, pairs * moves)
