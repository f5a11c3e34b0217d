"""The default population of a hierarchical model: normal on a parameter's unconstrained scale."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from statespace.core.model import distributions, params


class _Standardized(constraints.Constraint):
    """A support whose positions are standard scores in a population, so that samplers meet no funnel."""

    def __init__(self, base: Any, transform: Any) -> None:
        self.base, self.transform = base, transform

    @property
    def event_dim(self) -> int:
        return self.base.event_dim

    def __call__(self, value: Array) -> Array:
        return self.base(value)

    def feasible_like(self, prototype: Array) -> Array:
        return self.base.feasible_like(prototype)

    def tree_flatten(self) -> Any:
        return (self.base, self.transform), (("base", "transform"), {})


biject_to.register(_Standardized)(lambda support: support.transform)


class Population(Distribution):
    """Values whose unconstrained positions are normal, round that of ``center`` and with the sd ``spread``."""

    pytree_data_fields = ("_support",)

    def __init__(self, prior: Distribution, center: Array, spread: Array) -> None:
        onto = biject_to(prior.support)
        shift = transforms.AffineTransform(onto.inv(center), spread)
        self._support = _Standardized(prior.support, transforms.ComposeTransform([shift, onto]))
        dimensions = len(prior.shape()) - prior.support.event_dim
        super().__init__(prior.shape()[:dimensions], prior.shape()[dimensions:], validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        transform = self._support.transform
        return transform(jax.random.normal(key, transform.inverse_shape(self.shape(sample_shape))))

    def log_prob(self, value: Array) -> Array:
        transform = self._support.transform
        scores = transform.inv(value)
        terms = dist.Normal().log_prob(scores).sum(range(-transform.domain.event_dim, 0))
        return terms - transform.log_abs_det_jacobian(scores, value)


def spread_prior(name: str, prior: Distribution) -> Distribution:
    """Half-normal, with the scale one on a logarithm or a logit, and otherwise that of the parameter's own prior."""
    ones = jnp.ones(params.bijection(name, prior).inverse_shape(prior.shape()))
    if params.is_bounded(prior):
        return dist.HalfNormal(ones)
    scale = getattr(distributions.innermost(prior), "scale", None)
    if scale is None and distributions.has_moments(prior) and not distributions.cannot_be_drawn(prior):
        scale = jnp.sqrt(prior.variance)
    return dist.HalfCauchy(ones) if scale is None else dist.HalfNormal(ones * scale)
