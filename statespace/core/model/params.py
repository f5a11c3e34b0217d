"""Checking the parameter values that a user passes, and naming the scalars in them."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.distributions.transforms import Transform

from statespace.core.data.arrays import as_array
from statespace.core.data.series import Data
from statespace.core.errors import InputError, ModelError, listing
from statespace.core.model import distributions
from statespace.core.model.base import BaseModel, Params, walk
from statespace.core.runtime import compiled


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
    """Check parameter values against a model's prior, and raise an ``ss.InputError`` if they do not suit it.

    Their names, shapes and supports are checked. A value may lie on the edge of its support, as a noise of zero does.

    Args:
        model: the model.
        data: the data set, on which the prior's shapes may depend.
        params: a dict of values, or a ``Fit``, which gives its own.
        start: whether these are starting values, which may leave parameters out, but may not lie on an edge.

    Returns:
        The values as arrays of floats, by name.
    """
    given, params = params, getattr(params, "params", params)
    if not isinstance(params, Mapping):
        raise InputError(f"Parameters must be a dict of values by name, not {type(params).__name__}.")
    shapes, free = layout(model, data)
    if given is not params:  # what was fixed when it was fitted is the model's to say now
        params = {name: value for name, value in params.items() if name in free or name not in shapes}
    if strange := [repr(name) for name in params if name not in shapes]:
        raise InputError(f"{model.model_name} has no parameter {listing(strange, 'or')}: it has {listing(shapes)}.")
    if not start and (absent := [repr(name) for name in free if name not in params]):
        raise InputError(f"No value is given for {listing(absent)}, which {model.model_name} needs.")
    values = {name: as_array(value, f"The parameter {name!r}", float) for name, value in params.items()}
    for name, value in values.items():
        if name in free and value.shape != shapes[name]:
            raise InputError(f"The parameter {name!r} must have shape {shapes[name]}, but has {value.shape}.")
    if not values or compiled.is_traced((model, data, values)):
        return values
    outside = _outside(model, data, values, start)
    if outside and set(free) <= getattr(given, "draws", {}).keys():
        values = within_support(model, data, values, given.draws)
        outside = _outside(model, data, values, start)
    if outside:
        shown = np.array2string(values[outside], threshold=8).replace("\n", "").rstrip(".")
        what = "starting value" if start else "value"
        raise InputError(f"The {what} {shown} of {outside!r} is outside the support of its prior.")
    return values


def _outside(model: BaseModel, data: Data, values: Params, strictly: bool) -> str | None:
    inside = np.asarray(compiled.run(inside_support, model, data, values, strictly))
    return None if inside.all() else layout(model, data).free[np.argmin(inside)]


def is_bounded(prior: Distribution) -> bool:
    """Whether its positions are logarithms or the like, and so have no units."""
    return not isinstance(_plain_support(prior), type(constraints.real) | type(constraints.ordered_vector))


def _plain_support(prior: Distribution) -> Any:
    support = prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def may_exclude_its_mean(prior: Distribution) -> bool:
    """Whether its support is curved, as that of a correlation's factor is, or may move with other parameters."""
    support = _plain_support(prior)
    return isinstance(support, type(constraints.corr_cholesky)) or compiled.is_traced(support)


def within_support(model: BaseModel, data: Data, means: Params, draws: Params) -> Params:
    """The posterior means, with the mean on the unconstrained scale for any that lies outside its support."""
    free = layout(model, data).free
    own = [{name: values[name] for name in free} for values in (means, draws)]
    return means | jax.device_get(compiled.run(_within_support, model, data, *own))


def _within_support(model: BaseModel, data: Data, means: Params, draws: Params) -> Params:
    def choose(name: str, prior: Distribution) -> Array:
        transform = bijection(name, prior)
        positions = jax.vmap(transform.inv)(draws[name].reshape(-1, *prior.shape()))
        center = transform(positions.mean(0, where=jnp.isfinite(positions)))
        return jnp.where(jnp.all(prior.support(means[name])), means[name], center)

    found = model.walk_prior(choose, data)
    return {name: found[name] for name in means}


def inside_support(model: BaseModel, data: Data, values: Params, strictly: bool) -> Array:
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
    """``params`` with the fixed entries that it lacks, and with every derived entry worked out afresh."""

    def give(name: str, prior: Distribution) -> Array:
        return params[name]

    others = params.keys() - set(layout(model, data).free)
    entries = model.prior() if others else {}
    fixed = {name: params[name] for name in others if name in entries and not callable(entries[name])}
    found = walk(entries | fixed, give, f"{model.model_name}.prior") if fixed else model.walk_prior(give, data)
    return found | {name: value for name, value in params.items() if name not in found}


def labels(shapes: Mapping[str, tuple[int, ...]], axes: Mapping[str, Mapping[str, Any]] | None = None) -> list[str]:
    """A name for each scalar: ``scale``, ``slope[0]``, ``slope[1]``; or by the labels of its axes, ``slope[age]``."""
    found = []
    for name, shape in shapes.items():
        known = [list(x) for x in (axes or {}).get(name, {}).values()]
        ticks = itertools.product(*known, *(range(size) for size in shape[len(known) :]))
        found += [f"{name}[{', '.join(map(_tick, index))}]" if shape else name for index in ticks]
    return found


def _tick(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")
