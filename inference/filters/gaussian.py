"""The recursions that all Gaussian filters share. They differ only in how they linearise and update.

The smoother is that of Rauch, Tung and Striebel (1965), in factored form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from statespace.core import distributions
from statespace.core.data import Step
from statespace.core.filter import Filter, Innovation
from statespace.core.system import System
from statespace.numerics import factored, gaussian, small
from statespace.numerics.factored import Factor
from statespace.numerics.gaussian import Gaussian, Linearization

Conditional = Callable[[Array], Distribution]
Carry = TypeVar("Carry")
Kept = TypeVar("Kept")


class Backward(NamedTuple):
    """A state given the next one, ``x``: it has mean ``mean + gain @ (x - predicted)``."""

    mean: Array
    gain: Array
    predicted: Array
    factor: Factor

    def given(self, x: Array) -> Gaussian:
        return Gaussian(self.mean + small.matvec(self.gain, x - self.predicted), self.factor)


def differentiate(conditional: Conditional, x: Array) -> tuple[Array, Array, Array]:
    """The conditional mean at ``x``, its Jacobian, and the covariance there."""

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


class GaussianFilter(Filter):
    """A filter whose belief is one Gaussian. Override ``linearize`` or ``update`` for another of the kind."""

    def linearize(self, conditional: Conditional, belief: Gaussian) -> Linearization:
        return tangent(conditional, belief)

    def update(self, system: System, belief: Gaussian, y: Array, step: Step) -> tuple[Gaussian, Innovation]:
        return linear_update(belief, self.linearize(lambda x: system.observation(x, step), belief), y)

    def predict(self, system: System, belief: Gaussian, step: Step) -> Gaussian:
        def move() -> Gaussian:
            link = self.linearize(lambda x: system.transition(x, step), belief)
            spread = factored.add(Factor(link.image, belief.factor.weights), factored.factorize(link.noise_cov))
            return Gaussian(link.mean, factored.triangularize(spread))

        return lax.cond(step.dt > 0, move, lambda: belief)

    def init(self, system: System, key: Array) -> Gaussian:
        return distributions.as_gaussian(system.initial())

    def step(self, system: System, belief: Gaussian, y: Array, step: Step) -> tuple[Gaussian, Innovation]:
        return self.update(system, self.predict(system, belief, step), y, step)

    def moments(self, belief: Gaussian) -> tuple[Array, Array]:
        return belief.mean, belief.factor.cov

    def sample(self, belief: Gaussian, key: Array, count: int) -> Array:
        return jax.vmap(belief.sample)(jax.random.split(key, count))

    def smooth(self, system: System, beliefs: Any, steps: Step, key: Array) -> tuple[Array, Array]:
        return self.smooth_pairs(system, beliefs, steps)[:2]

    def smooth_pairs(self, system: System, beliefs: Any, steps: Step) -> tuple[Array, Array, Array]:
        """As ``smooth``, with each state's covariance with the next. The last state is its own next."""

        def back(later: Gaussian, kernel: Backward, index: Array) -> tuple[Gaussian, Array]:
            carried = Factor(small.matmul(kernel.gain, later.factor.columns), later.factor.weights)
            factor = factored.triangularize(factored.add(carried, kernel.factor))
            return Gaussian(kernel.given(later.mean).mean, factor), small.matmul(kernel.gain, later.factor.cov)

        def keep(state: Gaussian, cross: Array | None) -> tuple[Array, Array, Array]:
            return state.mean, state.factor.cov, state.factor.cov if cross is None else cross

        last = jax.tree.map(lambda x: x[-1], beliefs)
        return self._backward_pass(system, beliefs, steps, Gaussian(last.mean, last.factor), back, keep)

    def sample_paths(self, system: System, beliefs: Gaussian, steps: Step, key: Array, count: int) -> Array:
        def back(later: Array, kernel: Backward, index: Array) -> tuple[Array, None]:
            keys = jax.random.split(jax.random.fold_in(key, index), count)
            return jax.vmap(lambda x, key: kernel.given(x).sample(key))(later, keys), None

        last = self.sample(jax.tree.map(lambda x: x[-1], beliefs), jax.random.fold_in(key, 0), count)
        return self._backward_pass(system, beliefs, steps, last, back, lambda x, _: x).swapaxes(0, 1)

    def _backward_pass(
        self,
        system: System,
        beliefs: Gaussian,
        steps: Step,
        last: Carry,
        back: Callable[[Carry, Backward, Array], tuple[Carry, Any]],
        keep: Callable[[Carry, Any], Kept],
    ) -> Kept:
        def retreat(later: Carry, row: tuple[Gaussian, Step]) -> tuple[Carry, Kept]:
            belief, step = row

            def move() -> tuple[Carry, Kept]:
                earlier, extra = back(later, self._backward(system, belief, step), step.index)
                return earlier, keep(earlier, extra)

            return lax.cond(step.dt > 0, move, lambda: (later, keep(later, None)))

        return lax.scan(retreat, last, (beliefs, steps.following()), reverse=True)[1]

    def _backward(self, system: System, belief: Gaussian, step: Step) -> Backward:
        link = self.linearize(lambda x: system.transition(x, step), belief)
        noise = factored.factorize(link.noise_cov)
        joint = Factor(
            jnp.block([[link.image, noise.columns], [belief.factor.columns, jnp.zeros_like(noise.columns)]]),
            jnp.hstack([belief.factor.weights, noise.weights]),
        )
        gain, residual = factored.regress(joint, len(link.mean))
        return Backward(belief.mean, gain, link.mean, residual)
