"""Scoring the sites of a traced NumPyro function, and refusing those that no engine here could honour."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist
from numpyro.primitives import Messenger

from statespace.core.errors import InputError, ModelError
from statespace.core.model import distributions

Site = dict[str, Any]


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_observed(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"]


class EveryRow(Messenger):
    """Gives a subsampled plate all of its rows, and notes each ``numpyro.param`` that nothing has given a value."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "plate" and site["value"] is None:
            size = site["args"][0]
            site["args"], site["value"] = (size, None), jnp.arange(size)
        elif site["type"] == "param":
            site["is_given"] = site["value"] is not None


def require_supported(sites: dict[str, Site], model_name: str) -> None:
    for name, site in sites.items():
        if site["type"] == "param" and not site.get("is_given"):
            raise ModelError(
                f"{model_name} declares {name!r} by numpyro.param, which has no prior and would stay at its first "
                "value: use numpyro.sample, with dist.ImproperUniform for a flat prior, or write it as a constant."
            )
        if is_observed(site):
            shapes = jnp.shape(site["value"]), site["fn"].shape()
            if math.prod(_joint_shape(name, *shapes, model_name)) > max(map(math.prod, shapes)):
                raise InputError(
                    f"The site {name!r} of {model_name} observes values of shape {shapes[0]} under a distribution of "
                    f"shape {shapes[1]}, which would pair every row with every other: pass a column as a vector."
                )


def _joint_shape(name: str, given: tuple[int, ...], wanted: tuple[int, ...], model_name: str) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(given, wanted)
    except ValueError:
        raise InputError(
            f"The site {name!r} of {model_name} observes values of shape {given}, but its distribution has {wanted}."
        ) from None


def log_density(site: Site) -> Array:
    """As NumPyro scores it."""
    return jnp.sum(site["fn"].log_prob(site["value"]) * _scale(site))


def log_observed(site: Site, stand_in: Array, most_missing: Any) -> tuple[Array, Array]:
    """The same by its terms, without the values that are missing from the data; and which terms count.

    Args:
        stand_in: the site's value when the data's gaps are filled. A NaN in that was computed, and is not missing.
        most_missing: the number of those gaps. More NaN than that have spread from them, as through a mean.
    """
    d, value = site["fn"], jnp.asarray(site["value"])
    if not value.size:
        terms = d.log_prob(value) * _scale(site)
        return terms, jnp.ones(terms.shape, bool)
    value = value.astype(float)
    missing = jnp.isnan(value)
    shape = jnp.broadcast_shapes(d.shape(), value.shape)
    computed = distributions.mask(d) & (jnp.isnan(stand_in) | (missing & (missing.sum() > most_missing)))
    terms = distributions.log_terms(d, jnp.broadcast_to(jnp.where(missing, jnp.nan, stand_in), shape))
    terms = terms.sum(range(len(shape) - d.event_dim, terms.ndim))
    counted = jnp.broadcast_to(distributions.mask(d) & ~missing, shape).any(tuple(range(-d.event_dim, 0)))
    return terms * _scale(site) + jnp.where(computed.any(), jnp.nan, 0.0), counted


def _scale(site: Site) -> Any:
    return 1.0 if site.get("scale") is None else site["scale"]


def offered(site: Site) -> dist.Distribution:
    """A latent site's prior, for an engine to choose its value by."""
    shape = site["kwargs"].get("sample_shape", ())
    prior = site["fn"].expand_by(shape) if shape else site["fn"]
    return prior if site.get("scale") is None else distributions.Tempered(prior)


def offered_in_advance(site: Site) -> dist.Distribution:
    """That of a site inside ``scan`` or ``cond``, of which only the support is known beforehand."""
    proper = site.get("scale") is None and not distributions.is_improper(site["fn"])
    kind = distributions.SupportOnly if proper else dist.ImproperUniform
    return kind(site["fn"].support, (), jnp.shape(site["value"]))
