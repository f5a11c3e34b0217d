"""Distributions that a state-space model builds from others: a row of unlike parts, and a state that switches."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import Distribution, constraints

from statespace.core.errors import ModelError
from statespace.core.model import distributions
from statespace.numerics import gaussian
from statespace.numerics.factored import factorize


class Parts(distributions.SideBySide):
    """Independent distributions, each of a scalar or of a vector of independent coordinates, laid end to end."""

    pytree_data_fields = ("parts",)

    def __init__(self, parts: Sequence[Distribution]) -> None:
        self.parts = tuple(parts)
        super().__init__((sum(math.prod(part.shape()) for part in parts),), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.real

    @property
    def mean(self) -> Array:
        return jnp.concatenate([distributions.moments(part)[0] for part in self.parts])

    @property
    def variance(self) -> Array:
        return jnp.concatenate([distributions.moments(part)[1] for part in self.parts])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, len(self.parts))
        drawn = (
            distributions.or_nan(part, part.sample(key, sample_shape))
            for part, key in zip(self.parts, keys, strict=True)
        )
        return jnp.concatenate([x.reshape(*sample_shape, -1) for x in drawn], -1)

    def log_prob(self, value: Array) -> Array:
        return distributions.log_terms(self, value)


def as_one_row(parts: Sequence[Any], where: str) -> Distribution:
    """What a model returned as a tuple."""
    for part in parts:
        if not isinstance(part, Distribution):
            raise ModelError(f"{where} returns parts, which must be distributions, but one is {type(part).__name__}.")
        if distributions.innermost(part).event_shape or len(part.shape()) > 1:
            raise ModelError(
                f"{where} returns parts, whose coordinates must be independent, but one is {distributions.name(part)} "
                f"of shape {part.shape()}."
            )
    masks = [distributions.mask(part) for part in parts]
    row: Distribution = Parts(parts)
    if all(map(distributions.is_gaussian, parts)):
        row = dist.Normal(row.mean, jnp.sqrt(row.variance))
    if all(mask is True for mask in masks):
        return row
    return row.mask(jnp.hstack([jnp.broadcast_to(x, part.shape()) for x, part in zip(masks, parts, strict=True)]))


def value_count(d: Distribution) -> int | None:
    """How many values a discrete scalar can take, if they are 0, 1, ... up to a number that is known."""
    base: Any = distributions.innermost(d)
    if isinstance(base, dist.BernoulliProbs | dist.BernoulliLogits):
        return 2
    if isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits):
        return (base.probs if isinstance(base, dist.CategoricalProbs) else base.logits).shape[-1]
    low, high = (getattr(base.support, end, None) for end in ("lower_bound", "upper_bound"))
    if (
        base.event_shape
        or not base.support.is_discrete
        or not all(isinstance(x, int | np.integer) for x in (low, high))
    ):
        return None
    return int(high) + 1 if low >= 0 else None  # type: ignore[arg-type, operator]


def log_masses(d: Distribution, count: int) -> Array:
    """The log probability of each of ``count`` values, for each coordinate. That of zero leaves gradients finite."""
    base: Any = distributions.innermost(d)
    if isinstance(base, dist.CategoricalProbs | dist.BernoulliProbs):
        masses = base.probs if isinstance(base, dist.CategoricalProbs) else jnp.stack([1 - base.probs, base.probs], -1)
        logs = jnp.where(masses == 0, -jnp.inf, jnp.log(jnp.where(masses == 0, 1.0, masses)))
        total = masses.sum(-1, keepdims=True)  # the probabilities may have been rounded
        logs = jnp.where(jnp.abs(total - 1) < 0.02, logs - jnp.log(total), jnp.nan)
    elif isinstance(base, dist.CategoricalLogits):
        logs = jax.nn.log_softmax(base.logits)
    else:
        values = np.arange(value_count(d) or count).reshape(-1, *[1] * len(d.shape()))
        inside = base.support(values)
        logs = jnp.moveaxis(jnp.where(inside, base.log_prob(jnp.where(inside, values, values[-1])), -jnp.inf), 0, -1)
    logs = jnp.broadcast_to(logs, (*d.shape(), logs.shape[-1]))
    return jnp.pad(logs, [(0, 0)] * len(d.shape()) + [(0, count - logs.shape[-1])], constant_values=-jnp.inf)


class Switching(Distribution):
    """The state of a switching state-space model: a discrete regime, and a Gaussian part that depends on it.

    Return one from ``initial`` and ``transition``. The model's methods are then given the state as the pair
    ``(regime, x)``. In results the regime is the first coordinate.

    Args:
        regime: the distribution of the new regime, such as a ``Categorical``.
        given: a function that takes that regime, and returns the normal distribution of the rest of the state.
    """

    pytree_data_fields = ("log_masses", "means", "covs")
    pytree_aux_fields = ("rest_shape",)

    def __init__(self, regime: Distribution, given: Callable[[Array], Distribution]) -> None:
        count = value_count(regime) if isinstance(regime, Distribution) and not regime.shape() else None
        if count is None:
            raise ModelError("ss.Switching takes first the distribution of one regime, such as a Categorical.")

        def moments(value: Array) -> tuple[Array, Array]:
            if not isinstance(rest := given(value), Distribution) or not distributions.is_gaussian(rest):
                raise ModelError("The function that is given to ss.Switching must return a normal distribution.")
            self.rest_shape = rest.shape()
            return distributions.moments(rest)

        self.log_masses, (self.means, self.covs) = log_masses(regime, count), jax.vmap(moments)(jnp.arange(count))
        super().__init__((), (1 + self.means.shape[1],), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.real_vector

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array) -> Array:
            regime_key, rest_key = jax.random.split(key)
            regime = jax.random.categorical(regime_key, self.log_masses)
            rest = gaussian.Gaussian(self.means[regime], factorize(self.covs[regime])).sample(rest_key)
            return jnp.hstack([regime, rest])

        return jax.vmap(one)(jax.random.split(key, math.prod(sample_shape))).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        regime, rest = value[0].astype(int), value[1:]
        density = gaussian.log_density(rest, self.means[regime], self.covs[regime], jnp.ones(len(rest), bool))
        return self.log_masses[regime] + density
