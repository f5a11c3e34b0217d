"""A Gaussian Markov chain that is written backward in time: its marginals, and joint draws of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.numerics import factored, small
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import Gaussian


class Kernel(NamedTuple):
    """The coordinates at one row, given those at the next, ``z``: ``offset + gain @ z`` plus noise."""

    offset: Array
    gain: Array
    noise: Factor

    @staticmethod
    def identity(size: int) -> "Kernel":
        return Kernel(jnp.zeros(size), jnp.eye(size), factored.factorize(jnp.zeros(size)))

    def given(self, z: Array) -> Gaussian:
        return Gaussian(self.offset + small.matvec(self.gain, z), self.noise)


class Chain(NamedTuple):
    """Each row's state is ``mean + loading @ z``, for coordinates ``z`` of its own.

    Attributes:
        kernel: at each row, the way from its coordinates to those of the row before.
        last: the covariance of the last row's coordinates, whose mean is zero.
    """

    mean: Array
    loading: Array
    kernel: Kernel
    last: Factor


class Marginals(NamedTuple):
    """What is known of each row. The last state is its own next.

    Attributes:
        states: its distribution.
        cross: its covariance with the next.
        pairs: its joint covariance with the next, which follows it in the rows.
    """

    states: Any
    cross: Array
    pairs: Factor


def marginals(chain: Chain) -> Marginals:
    def retreat(carry: tuple[Gaussian, Array, Kernel], row: tuple[Array, Array, Kernel]) -> tuple[Any, Marginals]:
        (later, later_loading, kernel), (mean, loading, next_kernel) = carry, row
        columns, weights = later.factor
        spread = factored.add(Factor(small.matmul(kernel.gain, columns), weights), kernel.noise)
        now = Gaussian(kernel.given(later.mean).mean, factored.triangularize(spread))
        factor = Factor(small.matmul(loading, now.factor.columns), now.factor.weights)
        here, there = small.matmul(loading, spread.columns), small.matmul(later_loading, columns)
        cross = small.matmul(here[:, :size] * weights, there.T)
        pair = Factor(jnp.vstack([here, jnp.pad(there, [(0, 0), (0, size)])]), spread.weights)
        return (now, loading, next_kernel), Marginals(
            Gaussian(mean + small.matvec(loading, now.mean), factor), cross, pair
        )

    size = len(chain.last.weights)
    end = Gaussian(jnp.zeros(size), chain.last), chain.loading[-1], Kernel.identity(size)
    return lax.scan(retreat, end, chain[:3], reverse=True)[1]


def sample(chain: Chain, key: Array, count: int) -> Array:
    """Joint draws of all the states (draw × time × state)."""
    rows, size = len(chain.mean), len(chain.last.weights)

    def noise(number: Array | int) -> Array:
        return jax.random.normal(jax.random.fold_in(key, number), (count, size))

    def retreat(z: Array, row: tuple[Array, Array, Kernel, Array]) -> tuple[Array, Array]:
        mean, loading, kernel, number = row
        earlier = jax.vmap(lambda z, noise: kernel.given(z).at(noise))(z, noise(number))
        return earlier, mean + small.matmul(z, loading.T)

    end = jax.vmap(Gaussian(jnp.zeros(size), chain.last).at)(noise(rows))
    return lax.scan(retreat, end, (*chain[:3], jnp.arange(rows)), reverse=True)[1].swapaxes(0, 1)
