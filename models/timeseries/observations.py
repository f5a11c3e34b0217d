"""How a structural model's signal is observed."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from statespace import InputError
from statespace.extend import Params, listing
from statespace.models.timeseries.scales import Scales

Inputs = dict[str, Any]


class Family(NamedTuple):
    """``linked`` puts ``y`` roughly on the scale of the signal, and ``whole`` is whether it is a count."""

    distribution: Callable[[Params, Array, Inputs], dist.Distribution]
    prior: Callable[[Scales], dict[str, Any]] = lambda scales: {}
    start: Callable[[Scales], Params] = lambda scales: {}
    linked: Callable[[Array, Inputs], Array] = lambda y, inputs: y
    whole: bool = False


def _rate(signal: Array, inputs: Inputs) -> Array:
    return inputs.get("exposure", 1.0) * jnp.exp(signal)


def _log_rate(y: Array, inputs: Inputs) -> Array:
    exposure = inputs.get("exposure", 1.0)
    return jnp.where(exposure > 0, jnp.log((y + 0.5) / exposure), jnp.nan)


def _binomial(p: Params, signal: Array, inputs: Inputs) -> dist.Distribution:
    return dist.Binomial(jnp.asarray(inputs.get("trials", 1)).astype(int), logits=signal)


FAMILIES = {
    "normal": Family(
        lambda p, signal, inputs: dist.Normal(signal, p["noise_sd"]),
        lambda scales: {"noise_sd": dist.HalfNormal(scales.change)},
        lambda scales: {"noise_sd": scales.change / 3},
    ),
    "poisson": Family(lambda p, signal, inputs: dist.Poisson(_rate(signal, inputs)), linked=_log_rate, whole=True),
    "negative_binomial": Family(
        lambda p, signal, inputs: dist.NegativeBinomial2(_rate(signal, inputs), p["dispersion"]),
        lambda scales: {"dispersion": dist.LogNormal(2.0, 2.0)},
        lambda scales: {"dispersion": 10.0},
        _log_rate,
        True,
    ),
    "binomial": Family(
        _binomial, linked=lambda y, inputs: jnp.log((y + 0.5) / (inputs.get("trials", 1) - y + 0.5)), whole=True
    ),
    "student_t": Family(
        lambda p, signal, inputs: dist.StudentT(p["degrees_of_freedom"], signal, p["noise_sd"]),
        lambda scales: {
            "noise_sd": dist.HalfNormal(scales.change),
            "degrees_of_freedom": dist.TransformedDistribution(
                dist.Gamma(2.0, 0.2), dist.transforms.AffineTransform(2.0, 1.0, dist.constraints.positive)
            ),
        },
        lambda scales: {"noise_sd": scales.change / 3, "degrees_of_freedom": 6.0},
    ),
}
_OTHER_NAMES = {"gaussian": "normal", "negbin": "negative_binomial", "bernoulli": "binomial"}
_OTHER_NAMES |= dict.fromkeys(("t", "student", "studentst"), "student_t")


def family_name(given: Any) -> str:
    """Whatever its case, spaces and hyphens."""
    known = {name.replace("_", ""): name for name in FAMILIES} | _OTHER_NAMES
    if (found := known.get(re.sub("[^a-z]", "", str(given).lower()))) is None:
        raise InputError(f"The observation is {listing(FAMILIES, 'or')}, not {given!r}.")
    return found
