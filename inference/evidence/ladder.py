"""The log evidence, from the log likelihood at each rung of a ladder of temperatures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Evidence(NamedTuple):
    """The stepping-stone estimate (Xie et al., 2011) and the corrected trapezoid (Friel, Hurn and Wyse, 2014).

    The standard errors are from a jackknife over independent ladders. The trapezoid's leaves out the error of the rule
    itself, which is large if the log likelihood has a very heavy tail under the prior.
    """

    log_evidence: Array
    se: Array
    trapezoid: Array
    trapezoid_se: Array


class Tally(NamedTuple):
    """Running sums over draws, each rung × term: the terms of the log likelihood are independent of each other."""

    total: Array
    squares: Array
    log_ratios: Array

    @staticmethod
    def empty(like: Array) -> "Tally":
        return Tally(jnp.zeros_like(like), jnp.zeros_like(like), jnp.full_like(like, -jnp.inf))

    def add(self, log_likelihood: Array, temperatures: Array) -> "Tally":
        gaps = jnp.diff(temperatures, append=1.0)[:, None]
        ratios = jnp.where(gaps > 0, gaps * log_likelihood, 0.0)
        return Tally(
            self.total + log_likelihood, self.squares + log_likelihood**2, jnp.logaddexp(self.log_ratios, ratios)
        )


def estimate(tallies: Tally, draws: int, temperatures: Array) -> Evidence:
    """From the tallies of some independent ladders, stacked."""
    gaps, ladders = jnp.diff(temperatures)[:, None], len(tallies.total)

    def without(left_out: Array) -> Array:
        used = (jnp.arange(ladders) != left_out)[:, None, None]
        count = used.sum() * draws
        stones = jax.nn.logsumexp(tallies.log_ratios, axis=0, where=used) - jnp.log(count)
        mean, square = (jnp.where(used, x, 0.0).sum(0) / count for x in tallies[:2])
        trapezoid = gaps * (mean[1:] + mean[:-1]) / 2 - gaps**2 * jnp.diff(square - mean**2, axis=0) / 12
        return jnp.array([stones.sum(), trapezoid.sum()])

    whole, *_ = found = jax.lax.map(without, jnp.arange(-1, ladders))
    value = ladders * whole - (ladders - 1) * found[1:].mean(0)  # takes out the bias of a logarithm of a mean
    errors = found[1:].std(0) * (ladders - 1) ** 0.5
    return Evidence(value[0], errors[0], value[1], errors[1])


def swap_order(log_likelihood: Array, temperatures: Array, number: Array, key: Array) -> Array:
    """Where each rung takes its state from, after neighbours have been offered each other's: rung × term."""
    rungs = jnp.arange(len(temperatures))
    partner = (rungs + jnp.where((rungs + number) % 2 == 0, 1, -1)).clip(0, len(rungs) - 1)
    log_ratio = (temperatures - temperatures[partner])[:, None] * (log_likelihood[partner] - log_likelihood)
    thresholds = jnp.log(jax.random.uniform(key, log_likelihood.shape))[jnp.minimum(rungs, partner)]
    return jnp.where(thresholds < log_ratio, partner[:, None], rungs[:, None])
