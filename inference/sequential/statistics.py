"""A model's sufficient statistics.

The model declares them. ``transition_statistics(before, x, step)`` and ``observation_statistics(x, y, step)``, either
or both, return dicts of terms that are summed over the rows. ``posterior(statistics)`` returns each free parameter's
distribution given those sums, in the form of a prior.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Step
from statespace.core.engine.target import Target
from statespace.core.errors import ModelError, listing
from statespace.core.method import Need
from statespace.core.model.calls import explained
from statespace.core.model.params import completed
from statespace.core.model.structure import structure


def _undeclared(target: Target) -> str | None:
    model = target.model
    if not (model.defines("transition_statistics") or model.defines("observation_statistics")):
        return f"{model.model_name} has no method transition_statistics or observation_statistics"
    return None if model.defines("posterior") else f"{model.model_name} has no method posterior(statistics)"


STATISTICS = Need("sufficient statistics", _undeclared)


def none(target: Target, x: Array) -> dict[str, Array]:
    """The sums before any row, for states like ``x``."""
    y, step = jax.tree.map(lambda column: column[0], target.data.rows())
    return jax.tree.map(lambda term: jnp.zeros(term.shape), jax.eval_shape(lambda x: terms(target, x, x, y, step), x))


def terms(target: Target, before: Array, x: Array, y: Array, step: Step) -> dict[str, Array]:
    """A move counts only if time passes, and an observation only if some of it is there."""
    model: Any = target.model
    initial, _, observation = structure(model, target.data)
    before, x, y = before.reshape(initial.shape), x.reshape(initial.shape), y.reshape(observation.shape)
    every: dict[str, Array] = {}
    for method, arguments, counts in (
        ("transition_statistics", (before, x), step.dt > 0),
        ("observation_statistics", (x, y), ~jnp.isnan(y).all()),
    ):
        if model.defines(method):
            with explained(f"{model.model_name}.{method}"):
                found = getattr(model, method)(*arguments, step)
                every |= {name: jnp.where(counts, jnp.asarray(term, float), 0.0) for name, term in found.items()}
    return every


def draw(target: Target, sums: dict[str, Array], key: Array) -> Array:
    """A position from the posterior, given these sums."""
    model: Any = target.model
    p: dict[str, Array] = {}
    with explained(f"{model.model_name}.posterior"):
        for number, (name, entry) in enumerate(model.posterior(sums).items()):
            given = entry if isinstance(entry, Distribution) else entry(dict(p))
            p[name] = given.sample(jax.random.fold_in(key, number))
    if absent := [repr(name) for name in target.layout.free if name not in p]:
        raise ModelError(f"{model.model_name}.posterior gives no distribution for {listing(absent)}.")
    return target.unconstrain(completed(model, target.data, p))
