"""The recursions that all Gaussian filters share. They differ only in how they linearise and update.

A filtered state is ``mean + columns @ z``, where ``z`` is independent noise. Predicting rotates that noise, and
updating shrinks it. To smooth, the filter carries the last row's ``z`` through both beside the state, which gives each
``z`` in terms of the next. No predicted covariance is inverted, so rounding does not grow on the way back, however
singular the noise. This is the smoother of de Jong (1989), and his and Shephard's simulation smoother, on factors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter, Innovation
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.numerics import backward, factored, gaussian, small
from statespace.numerics.backward import Chain, Kernel, Marginals
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import Gaussian, Linearization
from statespace.numerics.trees import choose

Conditional = Callable[[Array], Distribution]


class Linked(NamedTuple):
    """A belief, with the way from its noise to that of the belief before. ``unknown`` is a diffuse filter's."""

    mean: Array
    factor: Factor
    unknown: Array | None
    kernel: Kernel

    @staticmethod
    def of(joint: Any, residual: Factor) -> "Linked":
        """From a belief whose later half is the noise of the one before, and what of that its own noise leaves out."""
        size = len(joint.mean) // 2
        kernel = Kernel(joint.mean[size:], joint.factor.columns[size:], factored.triangularize(residual))
        return Linked(*Gaussian(*joint[:2]).first(size), None, kernel)


def differentiate(conditional: Conditional, x: Array) -> tuple[Array, Array, Array]:
    """Linearise a conditional distribution at a point, as the extended Kalman filter does.

    Args:
        conditional: takes a vector, and returns a distribution that has a mean and a variance.
        x: the vector at which to linearise.

    Returns:
        The conditional mean at ``x``, its Jacobian, and the covariance there.
    """

    mean, linear, cov = jax.linearize(lambda x: distributions.moments(conditional(x)), x, has_aux=True)
    return mean, jnp.asarray(jax.vmap(linear, out_axes=1)(np.eye(len(x)))), cov


def tangent(conditional: Conditional, belief: Gaussian) -> Linearization:
    """Linearise by differentiating the conditional mean at the belief's mean."""
    mean, jacobian, cov = differentiate(conditional, belief.mean)
    return Linearization(mean, small.matmul(jacobian, belief.factor.columns), cov)


def linear_update(belief: Gaussian, link: Linearization, y: Array) -> tuple[Gaussian, Innovation]:
    posterior, log_likelihood, standardized = gaussian.condition(belief, link, y, ~jnp.isnan(y))
    cov = Factor(link.image, belief.factor.weights).cov + gaussian.as_matrix(link.noise_cov)
    return posterior, Innovation(log_likelihood, y - link.mean, cov, standardized)


def with_rows(belief: Gaussian, columns: Array) -> Gaussian:
    """The belief, joint with ``columns @ z`` for its own noise ``z``."""
    mean = jnp.hstack([belief.mean, jnp.zeros(len(columns))])
    return Gaussian(mean, Factor(jnp.vstack([belief.factor.columns, columns]), belief.factor.weights))


class GaussianFilter(Filter):
    """A filter whose belief is one Gaussian. Override ``linearize`` or ``update`` for another of the kind."""

    def linearize(self, conditional: Conditional, belief: Gaussian) -> Linearization:
        return tangent(conditional, belief)

    def update(self, system: System, belief: Gaussian, y: Array, step: Step) -> tuple[Gaussian, Innovation]:
        state, (y, step) = belief.first(system.structure.initial.size), system.as_observed(y, step)
        return linear_update(belief, self.linearize(lambda x: system.observation(x, step), state), y)

    def predict(self, system: System, belief: Gaussian, step: Step) -> Gaussian:
        def move() -> Gaussian:
            mean, spread = self._moved(system, belief, step)
            return Gaussian(mean, factored.triangularize(spread))

        return lax.cond(step.dt > 0, move, lambda: belief)

    def init(self, system: System, key: Array) -> Gaussian:
        return distributions.as_gaussian(system.initial())

    def step(self, system: System, belief: Gaussian, y: Array, step: Step) -> tuple[Gaussian, Innovation]:
        return self.update(system, self.predict(system, belief, step), y, step)

    def moments(self, belief: Gaussian) -> tuple[Array, Array]:
        return belief.mean, belief.factor.cov

    def sample(self, belief: Gaussian, key: Array, count: int) -> Array:
        return jax.vmap(Gaussian(*belief[:2]).sample)(jax.random.split(key, count))

    def observed_moments(self, system: System, belief: Any, step: Step) -> tuple[Array, Array]:
        """The mean and the variances of a row of ``y``, which are exact if its mean is linear in the state."""
        link = tangent(lambda x: system.observation(x, step), belief)
        noise = jnp.diagonal(gaussian.as_matrix(link.noise_cov))
        return link.mean, Factor(link.image, belief.factor.weights).variances + noise

    def history(self, system: System, data: Data, key: Array) -> tuple[Any, Array, Innovation]:
        if not self.carries_noise:
            return super().history(system, data, key)
        beliefs, rows = self.linked(system, self.init(system, key), data.rows())
        return beliefs, rows.log_likelihood.sum(), rows

    def linked(self, system: System, first: Any, rows: tuple[Array, Step]) -> tuple[Linked, Innovation]:
        """The stacked beliefs, as the smoother takes them, and the innovations, onward from a belief."""

        def one_row(belief: Any, row: tuple[Array, Step]) -> tuple[Any, tuple[Linked, Innovation]]:
            belief, linked, innovation = self._linked_step(system, belief, *row)
            return belief, (linked, innovation)

        return lax.scan(jax.checkpoint(one_row, prevent_cse=False), first, rows)[1]

    def smooth(self, system: System, beliefs: Any, steps: Step, key: Array) -> tuple[Array, Array]:
        return self.smooth_pairs(system, beliefs, steps)[:2]

    def smooth_pairs(self, system: System, beliefs: Any, steps: Step) -> tuple[Array, Array, Array]:
        """As ``smooth``, with each state's covariance with the next. The last state is its own next."""
        found = self.marginals(system, beliefs, steps)
        return *jax.vmap(self.moments)(found.states), found.cross

    def marginals(self, system: System, beliefs: Any, steps: Step) -> Marginals:
        """The belief about each state given all the data, and how it goes with the next."""
        return backward.marginals(self._chain(system, beliefs, steps))

    def sample_paths(self, system: System, beliefs: Any, steps: Step, key: Array, count: int) -> Array:
        return backward.sample(self._chain(system, beliefs, steps), key, count)

    @property
    def carries_noise(self) -> bool:
        # A subclass's own recursion knows nothing of coordinates beside the state's.
        recursion = (getattr(type(self), method) for method in ("step", "predict", "update"))
        return all(method.__module__.startswith("statespace.") for method in recursion)

    def _moved(self, system: System, belief: Gaussian, step: Step) -> Gaussian:
        """After the transition, with a column more for each source of its noise. Later coordinates stay as they are."""
        size, (columns, weights) = system.structure.initial.size, belief.factor
        link = self.linearize(lambda x: system.transition(x, step), belief.first(size))
        moved = Gaussian(link.mean, factored.add(Factor(link.image, weights), factored.factorize(link.noise_cov)))
        if len(columns) == size:
            return moved
        return with_rows(moved, jnp.pad(columns[size:], [(0, 0), (0, size)]))

    def _predict_jointly(self, system: System, joint: Gaussian, step: Step) -> tuple[Gaussian, Factor]:
        """Also gives the covariance of the later coordinates that the new state's noise does not explain."""
        size = system.structure.initial.size

        def move() -> tuple[Gaussian, Factor]:
            mean, spread = self._moved(system, joint, step)
            explained, residual = factored.eliminate(spread, size)
            return Gaussian(mean, explained), residual

        nothing = Factor(jnp.zeros((len(joint.mean) - size, 2 * size)), jnp.zeros(2 * size))
        return lax.cond(step.dt > 0, move, lambda: (joint, nothing))

    def _linked_step(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Linked, Innovation]:
        joint, residual = self._predict_jointly(system, with_rows(belief, small.identity(len(belief.mean))), step)
        joint, innovation = self.update(system, joint, y, step)
        linked = Linked.of(joint, residual)
        return Gaussian(*linked[:2]), linked, innovation

    def _chain(self, system: System, beliefs: Any, steps: Step) -> Chain:
        last = jax.tree.map(lambda x: x[-1], beliefs.factor)
        if isinstance(beliefs, Linked):
            return Chain(beliefs.mean, beliefs.factor.columns, beliefs.kernel, factored.factorize(last.weights))

        # Beliefs without links are joined by Rauch, Tung and Striebel's regression, which needs noise in every state.
        def kernel(row: tuple[Any, Array, Step]) -> Kernel:
            before, mean, step = row
            predicted, gain, noise = self._regress(system, before, step)
            regressed = Kernel(small.matvec(gain, mean - predicted), gain, noise)
            return choose(step.dt > 0, regressed, Kernel.identity(len(mean))._replace(offset=mean - before.mean))

        kernels = lax.map(kernel, (jax.tree.map(lambda x: jnp.roll(x, 1, 0), beliefs), beliefs.mean, steps))
        return Chain(beliefs.mean, jnp.broadcast_to(jnp.eye(len(last.columns)), kernels.gain.shape), kernels, last)

    def _regress(self, system: System, belief: Any, step: Step) -> tuple[Array, Array, Factor]:
        """The next state's mean, this one's slopes on it, and the residual covariance."""
        size = len(belief.mean)
        mean, spread = self._moved(system, with_rows(belief, belief.factor.columns), step)
        return mean[:size], *factored.regress(spread, size)
