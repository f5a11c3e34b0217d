"""The last rows of a stream, and the parameters' posterior given them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.target import Target
from statespace.numerics import small
from statespace.numerics.gaussian import log_kernel
from statespace.numerics.trees import choose


class Normal(NamedTuple):
    mean: Array
    root: Array

    def log_density(self, x: Array) -> Array:
        return log_kernel(x - self.mean, self.root)

    def refitted(self, draws: Array, moves: Array) -> "Normal":
        """At the draws' mean, with their covariance as far as this many moves can be trusted to show it."""
        mean, share = draws.mean(0), moves / (moves + 20 * len(self.mean))
        cov = share * (draws - mean).T @ (draws - mean) / len(draws) + (1 - share) * self.root @ self.root.T
        return Normal(mean, small.cholesky(cov))


class Window(NamedTuple):
    """The rows, oldest first, after as many empty ones as there is room for.

    Attributes:
        anchor: the belief before the oldest row, filtered at the estimates of the time. It stands for all that went
            before, if ``anchored``; otherwise the model's own start does.
        filled: the rows taken in since the start, or since the last cut.
        earlier: the posterior at the last cut, which is leant on while ``hot``.
    """

    y: Array
    steps: Step
    anchor: Any
    anchored: Array
    filled: Array
    earlier: Normal
    hot: Array

    @staticmethod
    def empty(target: Target, length: int, guess: Normal) -> "Window":
        engine = target.state_filter
        y, steps = jax.tree.map(lambda x: jnp.repeat(x[:1], length, 0), target.data.rows())
        anchor, no = engine.init(target.system(guess.mean), jax.random.key(0)), jnp.asarray(False)
        return Window(jnp.nan * y, steps, anchor, no, jnp.zeros((), int), guess, no)

    def start(self, target: Target, position: Array) -> Any:
        engine = target.state_filter
        return choose(self.anchored, self.anchor, engine.init(target.system(position), jax.random.key(0)))

    def slide(self, target: Target, position: Array, y: Array, step: Step) -> "Window":
        engine = target.state_filter
        oldest = jax.tree.map(lambda x: x[0], (self.y, self.steps))
        anchor = engine.step(target.system(position), self.start(target, position), *oldest)[0]
        ys, steps = jax.tree.map(lambda old, new: jnp.roll(old, -1, 0).at[-1].set(new), (self.y, self.steps), (y, step))
        full = self.filled >= len(self.y)
        return Window(ys, steps, anchor, self.anchored | full, self.filled + 1, self.earlier, self.hot & ~full)

    def cut(self, target: Target, position: Array, surrogate: Normal, hot: bool) -> "Window":
        """Move every row into the anchor, so that neither they nor the gap before the last tell on the parameters."""
        anchor = Posterior(target, self).filtered(position)[0]
        steps = dataclasses.replace(self.steps, dt=0 * self.steps.dt)
        return Window(jnp.nan * self.y, steps, anchor, jnp.asarray(True), 0 * self.filled, surrogate, jnp.asarray(hot))


class Posterior(NamedTuple):
    """It serves a sampler as a ``Target`` does."""

    target: Target
    window: Window
    random: bool = False

    @property
    def size(self) -> int:
        return self.target.size

    def filtered(self, position: Array) -> tuple[Any, Array]:
        """The last belief, and the log likelihood."""
        engine = self.target.state_filter
        system, window = self.target.system(position), self.window

        def one_row(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            belief, innovation = engine.step(system, carry[0], *jax.tree.map(lambda x: x[index], window[:2]))
            return belief, carry[1] + innovation.log_likelihood

        first = jnp.maximum(len(window.y) - window.filled, 0)
        return lax.fori_loop(first, len(window.y), one_row, (window.start(self.target, position), jnp.zeros(())))

    def log_density(self, position: Array, key: Array | None = None) -> Array:
        leaning = self.window.hot * (1 - self.window.filled / len(self.window.y))
        earlier = self.window.earlier.log_density(position)
        return (1 - leaning) * self.target.log_prior(position) + leaning * earlier + self.filtered(position)[1]
