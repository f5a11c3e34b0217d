"""A model and its data as a fitting engine sees them: a log density over a vector of real numbers."""

import dataclasses
import math
from collections.abc import Callable, Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.engine.filter import Filter
from statespace.core.errors import ModelError
from statespace.core.model import distributions, params
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.integrator import Integrator
from statespace.core.model.system import System
from statespace.core.runtime import compiled

FEW_PARAMETERS = 5
"""Up to this many, a filter's gradient runs as fast in forward mode, compiles far sooner, and stores nothing."""


class Target(eqx.Module):
    """The target density of a fitting engine: a model and its data, as a log posterior over a vector of real numbers.

    That vector, a *position*, holds all the free parameters, each mapped to the real line; ``size`` is its length. You
    meet a target only when you write an engine.

    Attributes:
        model: the model.
        data: the data set.
        filter: what integrates the model's hidden values out, if it has any.
        start: starting values that the user gave.
        level: the probability that an interval is to hold.
        shortcut: what gives the likelihood in the filter's place; see ``hasty``.
    """

    model: BaseModel
    data: Data
    filter: Integrator | None = None
    start: Params = eqx.field(default_factory=dict)
    level: float = 0.95
    shortcut: Integrator | None = eqx.field(default=None, repr=False)

    def hasty(self) -> "Target":
        """With the filter's shortcut, if it has one, so that the likelihood is NaN wherever the filter is needed."""
        shortcut = self.model.shortcut(self.data, self.filter)
        return self if shortcut is None else dataclasses.replace(self, shortcut=shortcut)

    @property
    def layout(self) -> params.Layout:
        return params.layout(self.model, self.data)

    @property
    def bounded(self) -> np.ndarray:
        """For each coordinate of a position, whether it is a logarithm or the like, and so has no units."""
        return compiled.inspect(_coordinates, self.model, self.data)[1]

    @property
    def size(self) -> int:
        return len(self.bounded)

    @property
    def random(self) -> bool:
        """Whether the likelihood is a random estimate, which needs a key and has no gradient."""
        return self.filter is not None and self.filter.random

    @property
    def state_filter(self) -> Filter:
        """The filter, for an engine that needs a state-space model."""
        assert isinstance(self.filter, Filter)
        return self.filter

    def constrain(self, position: Array) -> Params:
        """Map a position to the parameters, as the model names them.

        Args:
            position: the free parameters, as one unconstrained vector.

        Returns:
            Each entry of the prior by name, the fixed and derived ones included.
        """
        return self._unpack(position)[0]

    def unconstrain(self, p: Params) -> Array:
        """Map the parameters to their position: the inverse of ``constrain``.

        Args:
            p: the parameters' values, by name.

        Returns:
            The free parameters, as one unconstrained vector.
        """
        parts = []

        def give(name: str, prior: Distribution) -> Array:
            parts.append(params.bijection(name, prior).inv(jnp.asarray(p[name])).ravel())
            return jnp.asarray(p[name])

        self.model.walk_prior(give, self.data)
        return jnp.concatenate([jnp.zeros(0), *parts], dtype=float)

    def whose_prior(self, test: Callable[[Distribution], bool]) -> list[str]:
        """The free parameters whose prior passes a test of its kind. No parameter's value is known to it."""
        return compiled.inspect(_whose_prior, self.model, self.data, test)

    @property
    def proper(self) -> bool:
        """Whether the prior can be drawn from."""
        return not self.whose_prior(distributions.cannot_be_drawn)

    @property
    def flat_priors(self) -> list[str]:
        """What has a prior that does not integrate to one, so that there is no evidence."""
        first_state = ["the first state"] * (self.model.diffuse_states(self.data, self.filter) > 0)
        return self.whose_prior(distributions.is_improper) + first_state

    def draw(self, key: Array) -> Array:
        """A position from the prior."""
        keys = iter(jax.random.split(key, len(self.layout.free)))
        return self.unconstrain(self.model.walk_prior(lambda name, prior: prior.sample(next(keys)), self.data))

    def system(self, position: Array) -> System:
        """A state-space model at this position."""
        return System(self.model, self.data, self.constrain(position))  # type: ignore[arg-type]

    def coordinates(self, names: Collection[str]) -> np.ndarray:
        """For each coordinate of a position, whether it belongs to one of these parameters."""
        return np.isin(compiled.inspect(_coordinates, self.model, self.data)[0], list(names))

    def log_prior(self, position: Array, *, jacobian: bool = True) -> Array:
        """Compute the prior's log density at a position.

        Args:
            position: the free parameters, as one unconstrained vector.
            jacobian: whether it is the density of the position. If not, it is that of the parameters.

        Returns:
            A scalar.
        """
        p, log_jacobian = self._unpack(position)
        log_prior = compiled.traced_once(_log_prior, self.model, self.data, p, list(p))
        return log_prior + (log_jacobian if jacobian else 0.0)

    def log_likelihood(self, position: Array, key: Array | None = None) -> Array:
        """Compute the log likelihood at a position, with any hidden values integrated out.

        Args:
            position: the free parameters, as one unconstrained vector.
            key: a JAX random key, which only a random likelihood needs.

        Returns:
            A scalar.
        """
        if isinstance(self.filter, Filter) and not (self.random or self.shortcut) and self.size <= FEW_PARAMETERS:
            return _differentiated_forward(self)(position)
        return compiled.traced_once(_value, self, position, key)

    def log_density(self, position: Array, key: Array | None = None) -> Array:
        """Compute a position's log posterior density, up to the evidence.

        Args:
            position: the free parameters, as one unconstrained vector.
            key: a JAX random key, which only a random likelihood needs.

        Returns:
            The sum of ``log_prior`` and ``log_likelihood``.
        """
        return self.log_prior(position) + self.log_likelihood(position, key)

    def _unpack(self, position: Array) -> tuple[Params, Array]:
        p, log_jacobian = compiled.traced_once(_unpacked, self.model, self.data, position)
        return {name: p[name] for name in self.layout.shapes}, log_jacobian


def _unpacked(model: BaseModel, data: Data, position: Array) -> tuple[Params, Array]:
    used, log_jacobian = 0, jnp.zeros(())

    def take(name: str, prior: Distribution) -> Array:
        nonlocal used, log_jacobian
        transform = params.bijection(name, prior)
        shape = transform.inverse_shape(prior.shape())
        free = position[used : used + math.prod(shape)].reshape(shape)
        value = transform(free)
        used += free.size
        log_jacobian += transform.log_abs_det_jacobian(free, value).sum()
        return value

    return model.walk_prior(take, data), log_jacobian


def log_likelihood(model: BaseModel, data: Data, p: Params, integrator: Integrator | None, key: Array | None) -> Array:
    """The log likelihood of any model, unchecked."""
    if reason := model.why_no_likelihood():
        raise ModelError(f"{model.model_name} {reason}, so there is no likelihood of its parameters alone.")
    key = jax.random.key(0) if key is None else key
    return model.integrated_log_likelihood(params.completed(model, data, p), data, integrator, key)


def _log_prior(model: BaseModel, data: Data, p: Params, order: list[str]) -> Array:
    return model.log_prior({name: p[name] for name in order}, data)


def _value(target: Target, position: Array, key: Array | None = None) -> Array:
    return log_likelihood(target.model, target.data, target.constrain(position), target.shortcut or target.filter, key)


def _gradient_and_value(target: Target, position: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (compiled.traced_once(_value, target, x),) * 2, has_aux=True)(position)


def _differentiated_forward(target: Target) -> Callable[[Array], Array]:
    """The log likelihood, with a gradient that is computed in forward mode however it is asked for."""
    wrapped = jax.custom_jvp(lambda position: compiled.traced_once(_value, target, position))

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        gradient, value = compiled.traced_once(_gradient_and_value, target, *primals)
        return value, jnp.sum(gradient * tangents[0])

    return wrapped


def _whose_prior(model: BaseModel, data: Data, test: Callable[[Distribution], bool]) -> list[str]:
    found = []

    def note(name: str, prior: Distribution) -> Array:
        found.extend([name] * test(prior))
        return params.unknown(data, prior.shape())

    model.walk_prior(note, data)
    return found


def _coordinates(model: BaseModel, data: Data) -> tuple[list[str], np.ndarray]:
    """Each coordinate's parameter, and whether it is bounded."""
    names: list[str] = []
    flags: list[bool] = []

    def note(name: str, prior: Distribution) -> Array:
        size = math.prod(params.bijection(name, prior).inverse_shape(prior.shape()))
        names.extend([name] * size)
        flags.extend([params.is_bounded(prior)] * size)
        return params.unknown(data, prior.shape())

    model.walk_prior(note, data)
    return names, np.array(flags, bool)
