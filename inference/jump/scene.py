"""A model's components at one moment of a chain."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data
from statespace.core.model.base import Params
from statespace.core.model.calls import distribution_from, explained, number_from
from statespace.core.model.components import Components, Group
from statespace.core.model.distributions import log_inside
from statespace.inference.jump.marks import Marks


class Scene(eqx.Module):
    """The present state of a reversible-jump chain, as a move sees it.

    Attributes:
        model: the ``ComponentModel``.
        data: the data, with any tables that the model's ``prepare`` added.
        p: the parameters' values, by name.
        components: each entry of the model's ``component``, with a slot along its first axis.
        footprints: the same for the model's ``footprint``.
        count: the number of components. They fill the first slots.
    """

    model: Components
    data: Data
    p: Params
    components: Params
    footprints: Params
    count: Array

    @staticmethod
    def of(model: Components, data: Data, p: Params, components: Params, count: Array) -> "Scene":
        scene = Scene(model, data, p, components, {}, jnp.asarray(count, int))
        return scene.replace(footprints=lax.map(scene.footprint, components))

    def replace(self, **fields: Any) -> "Scene":
        return dataclasses.replace(self, **fields)

    @property
    def active(self) -> Array:
        return jnp.arange(self.model.capacity()) < self.count

    @property
    def group(self) -> Group:
        """The components as the model's methods take them."""
        return Group(self.components | self.footprints, self.active)

    @property
    def interacts(self) -> bool:
        return self.model.defines("log_interaction")

    @property
    def prior(self) -> Marks:
        return Marks(self.model, "component", self.p)

    @property
    def proposal(self) -> Marks:
        return Marks(self.model, "proposal", self.p, self.data).replacing(self.prior)

    def pick(self, key: Array) -> Array:
        """An active slot, each with the same chance."""
        return (jax.random.uniform(key) * self.count).astype(int)

    def at(self, slot: Any) -> Params:
        """The component in a slot."""
        return {name: values[slot] for name, values in self.components.items()}

    def footprint(self, component: Params) -> Params:
        with explained(f"{self.model.model_name}.footprint"):
            return self.model.footprint(component, self.data)

    def log_count(self, count: Array) -> Array:
        """The log prior of a number of components, times the number of their orderings."""
        return log_inside(distribution_from(self.model, "count", self.p), count) + lax.lgamma(count + 1.0)

    def log_likelihood(self) -> Array:
        return number_from(self.model, "log_likelihood", self.p, *self.group, self.data)

    def log_interaction(self) -> Array:
        if not self.interacts:
            return jnp.zeros(())
        return number_from(self.model, "log_interaction", self.p, *self.group, self.data)

    def log_weight(self) -> Array:
        """The log prior of the set of components, given the parameters: up to a normaliser, if they interact."""
        each = jnp.where(self.active, jax.vmap(self.prior.log_density)(self.components), 0.0)
        return self.log_count(self.count) + each.sum() + self.log_interaction()

    def recorded(self) -> Params:
        """The components as floats, with NaN in the empty slots."""
        return {
            name: jnp.where(jnp.expand_dims(self.active, range(1, x.ndim)), x, jnp.nan)
            for name, x in self.components.items()
        }
