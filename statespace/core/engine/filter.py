"""The protocol that every filter follows."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data, Padded, Step
from statespace.core.errors import EngineError
from statespace.core.model.base import Params
from statespace.core.model.integrator import Integrator
from statespace.core.model.states import StateSpace
from statespace.core.model.structure import Structure
from statespace.core.model.system import System
from statespace.numerics.batches import any_in_batch

PADDED_STRETCHES = 20

Belief = Any
"""What a filter knows of the state at one time, as a tree of arrays."""


class Innovation(NamedTuple):
    """The one-step prediction error of a row, which a filter's ``step`` returns.

    Attributes:
        log_likelihood: the row's log predictive density, given the rows before.
        residual: the observation less its predicted mean.
        cov: the predicted covariance of the observation.
        standardized: the residual made independent, in order, with unit variance.
    """

    log_likelihood: Array
    residual: Array
    cov: Array
    standardized: Array

    @staticmethod
    def blank(y: Array) -> "Innovation":
        """All NaN, for an observation that has no mean and variance."""
        nothing = jnp.full_like(y, jnp.nan)
        return Innovation(jnp.full((), jnp.nan), nothing, nothing[:, None] + nothing, nothing)


Keep = Callable[[Belief, Innovation], Any]


class Filter(Integrator):
    """The base of every filter: an algorithm that integrates out the states of a state-space model, a row at a time.

    For one of your own, write ``init``, ``step`` and ``moments`` as pure functions; ``smooth`` and ``sample_paths`` are
    optional. They pass along a *belief*: any tree of arrays that stands for the state's distribution, such as a mean
    and a covariance, or weighted particles.
    """

    exact: ClassVar[bool] = False
    """Whether its likelihood is exact for every model that it takes. If not, a fit checks it."""

    @property
    def looks_ahead(self) -> bool:
        """Whether its likelihood needs the whole series at once, so that it cannot run on line."""
        return False

    def integrate(self, model: StateSpace, data: Data, p: Params, key: Array) -> Array:
        return self.log_likelihood(System(model, data, p), data, key)

    def diffuse_in(self, parts: Structure) -> tuple[bool, ...]:
        """For each coordinate of a model's first state, whether the filter gives it a flat prior."""
        return (False,) * parts.initial.size

    def unmet(self, subject: Any) -> str | None:
        if subject.diffuse and not any(self.diffuse_in(subject)):
            return f"{self.name} needs a proper first state, but part of this one is diffuse"
        return super().unmet(subject)

    @abstractmethod
    def init(self, system: System, key: Array) -> Belief:
        """Form the belief about the first state, before any observation.

        Args:
            system: the model, with its parameters filled in.
            key: a JAX random key.

        Returns:
            The belief, as a tree of arrays.
        """

    @abstractmethod
    def step(self, system: System, belief: Belief, y: Array, step: Step) -> tuple[Belief, Innovation]:
        """Predict and update: move the belief over ``step.dt``, which may be zero, and take in one row.

        Args:
            system: the model, with its parameters filled in.
            belief: that after the row before.
            y: the row's observation, as a vector. NaN is missing.
            step: the row's time, the time since the row before, and its inputs.

        Returns:
            The new belief, and the row's ``Innovation``.
        """

    @abstractmethod
    def moments(self, belief: Belief) -> tuple[Array, Array]:
        """Summarise a belief by its first two moments.

        Args:
            belief: as ``init`` or ``step`` returns it.

        Returns:
            The state's mean and covariance.
        """

    def details(self, belief: Belief) -> dict[str, Array]:
        """Further fields of ``States``, such as ``probabilities``."""
        return {}

    def smoothed_details(self, system: System, beliefs: Belief, steps: Step, key: Array) -> dict[str, Array]:
        """The same given all the data, from the stacked beliefs."""
        return {}

    def sample(self, belief: Belief, key: Array, count: int) -> Array:
        """Draws of the state (draw × state)."""
        raise EngineError(f"{self.name} cannot draw states: it has no method sample.")

    def smooth(self, system: System, beliefs: Belief, steps: Step, key: Array) -> tuple[Array, Array]:
        """Each state's mean and covariance given all the data, from the stacked beliefs."""
        raise EngineError(f"{self.name} cannot smooth: it has no method smooth.")

    def sample_paths(self, system: System, beliefs: Belief, steps: Step, key: Array, count: int) -> Array:
        """Joint draws of all the states given all the data (draw × time × state)."""
        raise EngineError(f"{self.name} cannot draw paths: it has no method sample_paths.")

    def degenerate(self, system: System, beliefs: Belief, steps: Step, key: Array) -> Array:
        """For each row, whether the smoother's paths have collapsed onto a few values of a state that is not known."""
        return jnp.zeros(len(steps.t), bool)

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        """Override this if the likelihood alone can be had more cheaply than by ``scan``."""
        if not isinstance(data, Padded):
            return self.scan(system, data, key)[1]

        def stretch(belief: Belief, rows: tuple[Array, Step]) -> tuple[Belief, Array]:
            counts = any_in_batch(~jnp.isnan(rows[0]).all() | (rows[1].dt != 0).any())
            return lax.cond(counts, lambda: self.advance(system, belief, rows)[:2], lambda: (belief, jnp.zeros(())))

        return lax.scan(stretch, self.init(system, key), data.stretches(PADDED_STRETCHES))[1].sum()

    def scan(self, system: System, data: Data, key: Array, keep: Keep | None = None) -> tuple[Belief, Array, Any]:
        """Run through the data: the last belief, the log likelihood, and what ``keep`` picks from each step."""
        return self.advance(system, self.init(system, key), data.rows(), keep)

    def beliefs(self, system: System, data: Data, key: Array) -> Belief:
        """The belief after each row, stacked, as ``smooth`` and ``sample_paths`` take them."""
        return self.history(system, data, key)[0]

    def history(self, system: System, data: Data, key: Array) -> tuple[Belief, Array, Innovation]:
        """Those beliefs, the log likelihood, and the stacked innovations. Override it to keep more for the smoother."""
        _, log_likelihood, (beliefs, rows) = self.scan(system, data, key, lambda belief, row: (belief, row))
        return beliefs, log_likelihood, rows

    def advance(
        self, system: System, belief: Belief, rows: tuple[Array, Step], keep: Keep | None = None
    ) -> tuple[Belief, Array, Any]:
        """As ``scan``, onward from a belief."""

        def one_row(carry: tuple[Belief, Array], row: tuple[Array, Step]) -> tuple[tuple[Belief, Array], Any]:
            belief, innovation = self.step(system, carry[0], *row)
            return (belief, carry[1] + innovation.log_likelihood), keep and keep(belief, innovation)

        # A gradient that recomputes each step is faster than one that stores the step's many small results.
        recomputed = jax.checkpoint(one_row, prevent_cse=False)
        (last, log_likelihood), kept = lax.scan(recomputed, (belief, jnp.zeros(())), rows)
        return last, log_likelihood, kept
