"""Resampling weighted particles."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def systematic(key: Array, weights: Array, count: int | None = None) -> Array:
    """The parent of each of ``count`` new particles, in order, from weights of any positive sum (Kitagawa, 1996).

    A particle of no weight is never picked.
    """
    count = len(weights) if count is None else count
    totals = running_sum(weights)
    ends = jnp.ceil(totals / totals[-1] * count - jax.random.uniform(key)).astype(jnp.int32)
    ends = jnp.where(totals == totals[-1], count, ends)
    return running_sum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True))


def multinomial(key: Array, weights: Array, count: int) -> Array:
    """Independent draws of an index."""
    totals = running_sum(weights)
    marks = totals[-1] * (1 - jax.random.uniform(key, (count,)))
    return jnp.searchsorted(totals, marks, method="compare_all" if len(weights) <= 64 else "scan").astype(jnp.int32)


def running_sum(terms: Array) -> Array:
    """As ``jnp.cumsum``, which on a CPU takes several times as long as a plain loop."""

    def in_turn(terms: Array) -> Array:
        return lax.scan(lambda total, term: (total + term,) * 2, jnp.zeros((), terms.dtype), terms)[1]

    return lax.platform_dependent(terms, cpu=in_turn, default=lambda terms: jnp.cumsum(terms, dtype=terms.dtype))
