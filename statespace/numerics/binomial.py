"""Exact binomial draws, for many particles at once.

Under ``vmap``, JAX's own samplers run both of their methods for every draw, and split a key in each turn of their
loops. Here a method runs only if some draw needs it.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.numerics.batches import any_in_batch
from statespace.numerics.elementary import stirling_error

FEW = 80.0
"""Below this mean, the distribution function is searched from zero."""

POISSON_TRIALS = 2.0**52
"""A double cannot tell a binomial of so many trials from a Poisson."""

_TERMS, _MOST_TERMS = 8, 240
_SMALL_ERRORS = {x: math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2 for x in range(1, 8)}


def binomial(key: Array, count: Array, chance: Array) -> Array:
    """As floats, which are NaN where the count is not a whole number from zero up, or the chance is no probability."""
    count, chance = jnp.broadcast_arrays(jnp.asarray(count, float), jnp.asarray(chance, float))
    valid = (count >= 0) & (count < jnp.inf) & (count == jnp.floor(count)) & (chance >= 0) & (chance <= 1)
    n, p = jnp.where(valid, count, 0.0), jnp.where(valid, jnp.minimum(chance, 1 - chance), 0.0)
    few, (search_key, reject_key) = n * p < FEW, jax.random.split(key)
    found = _by_inversion(search_key, jnp.where(few, n, 0.0), p)
    found = lax.cond(any_in_batch(~few.all()), lambda: _by_rejection(reject_key, n, p, found, few), lambda: found)
    return jnp.where(valid, jnp.where(chance > 0.5, n - found, found), jnp.nan)


def in_turn(key: Array, counts: Array, chances: Array, begins: Sequence[bool]) -> Array:
    """Binomials along the first axis, in one loop. One that does not begin anew draws from what the last left over."""

    def draw(left: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        key, count, chance, is_new = row
        left = jnp.where(is_new, count, left)
        taken = binomial(key, left, chance)
        return left - taken, taken

    return lax.scan(draw, counts[0], (jax.random.split(key, len(counts)), counts, chances, jnp.array(begins)))[1]


def _by_inversion(key: Array, n: Array, p: Array) -> Array:
    odds, first = p / (1 - p), jnp.exp(n * jnp.log1p(-p))

    def search(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        value, mass, rest, found = carry
        for _ in range(_TERMS):
            found, value = found + (rest > 0), value + 1
            mass *= odds * (n + 1 - value) * (1 / value)
            rest -= mass
        return value, mass, rest, found

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return any_in_batch((carry[2] > 0).any()) & (carry[0] < _MOST_TERMS)

    start: tuple[Array, ...] = jnp.zeros(()), first, jax.random.uniform(key, n.shape) - first, jnp.zeros_like(n)
    return jnp.minimum(lax.while_loop(unfinished, search, start)[3], n)


def _by_rejection(key: Array, n: Array, p: Array, found: Array, done: Array) -> Array:
    """Transformed rejection, with the constants of Hörmann's (1993) algorithm BTRS."""
    sd, mode = jnp.sqrt(n * p * (1 - p)), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * sd
    a, height = -0.0873 + 0.0248 * b + 0.01 * p, (2.83 + 5.1 / b) * sd
    slope = jnp.log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))
    at_mode = _stirling_error(mode + 1) + _stirling_error(n - mode + 1)

    def log_mass_ratio(k: Array) -> Array:
        """Of ``k`` to the mode, by Stirling's formula, so that nothing large cancels."""
        past, below, above = k - mode, k + 1, n - k + 1
        logs = (below - 0.5) * jnp.log1p(-past / below) + (above - 0.5) * jnp.log1p(past / above)
        return logs + past * slope + at_mode - _stirling_error(below) - _stirling_error(above)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, found = carry
        u, v = (jax.random.uniform(jax.random.fold_in(key, 2 * turn + i), n.shape) for i in (0, 1))
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        accepted = (k >= 0) & (k <= n) & (jnp.log(v * height / (a / edge**2 + b)) <= log_mass_ratio(k))
        return turn + 1, jnp.where((found < 0) & accepted, k, found)

    start = jnp.zeros((), jnp.int32), jnp.where(done, found, -1.0)
    return lax.while_loop(lambda carry: any_in_batch((carry[1] < 0).any()), attempt, start)[1]


def _stirling_error(whole: Array) -> Array:
    error = stirling_error(whole)
    for value, exact in _SMALL_ERRORS.items():
        error = jnp.where(whole == value, exact, error)
    return error
