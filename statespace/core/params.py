"""Checking the parameter values that a user passes, and naming the scalars in them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.transforms import Transform

from statespace.core import compiled, distributions
from statespace.core.data import Data, as_array
from statespace.core.errors import InputError, ModelError, listing
from statespace.core.model import BaseModel, Params


class Layout(NamedTuple):
    """The shape of every entry of a prior, in order, and the names of those that are estimated."""

    shapes: dict[str, tuple[int, ...]]
    free: tuple[str, ...]


def layout(model: BaseModel, data: Data) -> Layout:
    return compiled.inspect(_layout, model, data)


def _layout(model: BaseModel, data: Data) -> Layout:
    free = []

    def note(name: str, prior: Distribution) -> Array:
        free.append(name)
        return unknown(data, prior.shape())

    shapes = {name: jnp.shape(value) for name, value in model.walk_prior(note, data).items()}
    return Layout(shapes, tuple(free))


def unknown(data: Data, shape: tuple[int, ...]) -> Array:
    """While tracing for shapes, a stand-in of which no value is known, so that NumPyro checks none."""
    return jnp.full(shape, data.t.sum())


def placeholders(model: BaseModel, data: Data) -> Params:
    """Such a stand-in for every parameter."""
    return {name: unknown(data, shape) for name, shape in layout(model, data).shapes.items()}


def bijection(name: str, prior: Distribution) -> Transform:
    """The map from the real line onto the support of a prior."""
    try:
        return biject_to(prior.support)
    except NotImplementedError:
        raise ModelError(
            f"The parameter {name!r} has a {distributions.name(prior)} prior, but these engines need continuous "
            "parameters: sum it out of the likelihood."
        ) from None


def checked(model: BaseModel, data: Data, params: Any, *, start: bool = False) -> Params:
    """``params`` as arrays, if their names, shapes and values suit the prior. A ``Fit`` gives its own.

    A value may lie on the edge of its support, as a noise of zero does. Starting values may not, but may be few.
    """
    params = getattr(params, "params", params)
    if not isinstance(params, Mapping):
        raise InputError(f"Parameters must be a dict of values by name, not {type(params).__name__}.")
    shapes, free = layout(model, data)
    if strange := [repr(name) for name in params if name not in shapes]:
        raise InputError(f"{model.model_name} has no parameter {listing(strange, 'or')}: it has {listing(shapes)}.")
    if not start and (absent := [repr(name) for name in free if name not in params]):
        raise InputError(f"No value is given for {listing(absent)}, which {model.model_name} needs.")
    values = {name: as_array(value, f"The parameter {name!r}", float) for name, value in params.items()}
    for name, value in values.items():
        if name in free and value.shape != shapes[name]:
            raise InputError(f"The parameter {name!r} must have shape {shapes[name]}, but has {value.shape}.")
    if values and not compiled.is_traced((model, data, values)):
        _require_support(model, data, values, start)
    return values


def _require_support(model: BaseModel, data: Data, values: Params, strictly: bool) -> None:
    inside = np.asarray(compiled.run(_inside, model, data, values, strictly))
    if not inside.all():
        name, what = layout(model, data).free[np.argmin(inside)], "starting value" if strictly else "value"
        shown = np.array2string(values[name], threshold=8).replace("\n", "").rstrip(".")
        raise InputError(f"The {what} {shown} of {name!r} is outside the support of its prior.")


def _inside(model: BaseModel, data: Data, values: Params, strictly: bool) -> Array:
    """For each free parameter, whether its value is allowed. A support that rests on an absent value allows any."""
    inside = []

    def test(name: str, prior: Distribution) -> Array:
        support = prior.support
        value = values.get(name, unknown(data, prior.shape()) * jnp.nan)
        if strictly:
            allowed = jnp.all(support(value)) & jnp.isfinite(bijection(name, prior).inv(value)).all()
        else:
            nudge = 1e-12 * jnp.abs(value) + 1e-300
            allowed = jnp.all(support(value) | support(value + nudge) | support(value - nudge))
        open_ended = jnp.array([jnp.isnan(bound).any() for bound in jax.tree.leaves(support)], bool).any()
        inside.append(allowed | open_ended | (name not in values))
        return value

    model.walk_prior(test, data)
    return jnp.array(inside, bool)


def completed(model: BaseModel, data: Data, params: Params) -> Params:
    """``params`` with the fixed and derived entries that it lacks."""
    return model.walk_prior(lambda name, prior: params[name], data) | params


def labels(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """A name for each scalar: ``scale``, ``slope[0]``, ``slope[1]``."""
    return [
        f"{name}[{', '.join(map(str, index))}]" if shape else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]
