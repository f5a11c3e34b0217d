"""The protocol of engines that learn a state-space model's states and parameters together, a row at a time."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.base import Engine, Estimate
from statespace.core.engine.sampler import Info
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import Need
from statespace.core.model.base import Params
from statespace.core.model.states import StateSpace
from statespace.core.model.structure import structure
from statespace.numerics.weights import weighted_moments

DRAWS = 2000
FEWEST_DISTINCT = 20


class Mixture(NamedTuple):
    """An on-line engine's joint posterior: weighted values of the parameters, each with a Gaussian for the state.

    Its properties ``mean`` and ``cov`` are the state's, over the whole mixture.

    Attributes:
        weights: each component's weight. They add up to one.
        positions: each component's parameters, as an unconstrained vector.
        means: the state's mean in each (component × state).
        covs: its covariance in each (component × state × state). That of a particle is zero.
    """

    weights: Array
    positions: Array
    means: Array
    covs: Array

    @property
    def mean(self) -> Array:
        return self.weights @ self.means

    @property
    def cov(self) -> Array:
        return (self.weights[:, None, None] * self.covs).sum(0) + weighted_moments(self.means, self.weights)[1]

    def parameters(self, target: Target) -> tuple[Params, Params]:
        """Each parameter's mean and standard deviation."""
        values = jax.vmap(target.constrain)(self.positions)
        mean = {name: x[0] + jnp.tensordot(self.weights, x - x[0], 1) for name, x in values.items()}
        return mean, {name: jnp.tensordot(self.weights, (x - mean[name]) ** 2, 1) ** 0.5 for name, x in values.items()}


class Learner(Engine):
    """The base of every on-line engine, which learns the parameters and the states together, a row at a time.

    For one of your own, write ``init``, ``update`` and ``mixture``. It then works in ``ss.online`` and ``ss.fit``. In
    these methods ``target.data`` holds only the first row, for its shapes.

    Attributes:
        filter: the filter, for an engine that runs one; by default, the best that applies.
    """

    gives_evidence: ClassVar[bool] = True

    def unmet(self, subject: Any) -> str | None:
        return super().unmet(subject) or self.describe_lack(ROW_BY_ROW, subject)

    @abstractmethod
    def init(self, target: Target, key: Array) -> Any:
        """Form the engine's state before any row.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            key: a JAX random key.

        Returns:
            A tree of arrays whose shapes never change.
        """

    @abstractmethod
    def update(self, target: Target, state: Any, y: Array, step: Step, key: Array) -> tuple[Any, Info]:
        """Take in one row.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            state: the engine's state after the row before.
            y: the row's observation, as a vector. NaN is missing.
            step: the row's time, the time since the row before, and its inputs.
            key: a JAX random key.

        Returns:
            The new state, and a dict of the row's predictive ``log_likelihood`` and any other numbers to report.
        """

    @abstractmethod
    def mixture(self, target: Target, state: Any) -> Mixture:
        """Give the present posterior of the parameters and the hidden state.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            state: the engine's state.

        Returns:
            A ``Mixture``.
        """

    @property
    def most_rows(self) -> float:
        """That a stream can take."""
        return float("inf")

    def for_rows(self, rows: int) -> "Learner":
        """The engine for a series of a known length."""
        return self

    def run(self, target: Target, key: Array) -> Estimate:
        engine, (y, steps) = self.for_rows(len(target.data)), target.data.rows()
        first = jax.tree.map(lambda x: x[:1], target.data.replace(inputs=target.data.row_inputs(), latent=None))
        target = Target(target.model, first, target.filter, target.start, target.level)

        def one_row(state: Any, row: tuple[Array, Step]) -> tuple[Any, Any]:
            state, info = engine.update(target, state, *row, row_key(key, row[1].index))
            now = engine.mixture(target, state)
            return state, (info, now.parameters(target)[0], now.mean)

        rows: Any
        last, rows = lax.scan(one_row, engine.init(target, row_key(key, -1)), (y, steps))
        infos, path, states = rows
        now, total = engine.mixture(target, last), infos.pop("log_likelihood").sum()
        picked = jax.random.choice(row_key(key, len(y)), now.positions, (DRAWS,), p=now.weights)
        draws = jax.vmap(target.constrain)(picked)
        lower, upper = [
            {name: jnp.quantile(x, (1 + sign * target.level) / 2, 0) for name, x in draws.items()} for sign in (-1, 1)
        ]
        mean, sd = now.parameters(target)
        distinct = 1 + (jnp.diff(jnp.sort(picked.sum(1))) > 0).sum()
        status = jnp.select([~jnp.isfinite(total), distinct < FEWEST_DISTINCT], [Status.NOT_FINITE, Status.COLLAPSED])
        return Estimate(
            mean,
            sd,
            lower,
            upper,
            status=status,
            draws={name: x[None] for name, x in draws.items()},
            log_evidence=total if self.gives_evidence else None,
            diagnostics={name: x.mean(dtype=float) for name, x in infos.items()} | {"path": path, "state_path": states},
        )


def row_key(key: Array, index: Any) -> Array:
    """The same for a stream and for a fit."""
    return jax.random.fold_in(key, index + 1)


def of_states(need: Need) -> Need:
    """A filter's need, as a fitting engine's."""

    def lack(target: Target) -> str | None:
        if not isinstance(target.model, StateSpace):
            return f"{target.model.model_name} has no hidden states"
        return need.lack(structure(target.model, target.data))

    return Need(need.what, lack)


STATES = of_states(Need("a state-space model", lambda parts: None))
PROPER_START = of_states(Need("a proper first state", lambda s: "part of this one is diffuse" if s.diffuse else None))
EXACT_FILTER = Need("a filter that is not random", lambda t: "a particle filter is" if t.random else None)
ROW_BY_ROW = Need(
    "a filter that takes a row at a time",
    lambda t: f"this {t.filter.name} needs the whole series" if getattr(t.filter, "looks_ahead", False) else None,
)
