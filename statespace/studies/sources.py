"""Where a replicate's data and random numbers come from."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.panel import Packed
from statespace.core.data.series import Data
from statespace.core.engine.target import Target
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import completed
from statespace.core.runtime import compiled
from statespace.inference.verbs.simulation import draw_data, filled
from statespace.studies.batches import why_untraceable

SIMULATING, FITTING = 0, 1


class Replicate(NamedTuple):
    """A replicate's number, and what its source drew for it; or a batch of them, stacked."""

    index: Any
    drawn: Any = None


class Source(eqx.Module):
    """One cell's data sets. What is alike in all of them stays here, so a batch holds it once.

    Attributes:
        stream: the two words of the cell's random key.
    """

    stream: np.ndarray

    def key(self, index: Any, purpose: int) -> Array:
        return jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(self.stream)), index))[purpose]

    def seed(self, index: Any, purpose: int) -> Any:
        """For a user's function: a whole number that any library takes, and that no other replicate of the cell has."""
        seed = (self.stream[purpose].astype(np.int64) + index) % 2**32
        return seed if compiled.is_traced(seed) else int(seed)

    @abstractmethod
    def draw(self, one: Replicate) -> Any:
        """What differs between replicates."""

    def data(self, drawn: Any) -> Any:
        return drawn

    def shown(self, drawn: Any) -> Any:
        """The data as a user's function takes them."""
        return self.data(drawn)

    def truth(self, drawn: Any) -> Params:
        """All the true values; for a batch, those that differ are stacked."""
        return {}

    def varying(self, drawn: Any) -> Params:
        """The true values that differ between replicates."""
        return {}

    def why_on_host(self) -> str | None:
        """Why the data must be made one set at a time, outside JAX."""
        return None

    def drawn_bytes(self) -> int:
        return compiled.inspect(_drawn_bytes, self, Replicate(np.int64(0)))


class Simulated(Source):
    """Data from a model, at these values or at draws from its prior. ``names`` are the design's labels."""

    model: BaseModel
    values: Params | None
    design: Data
    names: Any = eqx.field(static=True)

    def draw(self, one: Replicate) -> Any:
        key, varying = self.key(one.index, SIMULATING), {}
        if self.values is None:
            key, prior_key = jax.random.split(key)
            target = Target(self.model, self.design)
            varying = target.constrain(target.draw(prior_key))
        data = draw_data(self.model, self.values or varying, self.design, key)
        return {"y": data.y, "latent": data.latent, "varying": varying | self.model.latent_truth(data.latent)}

    def data(self, drawn: Any) -> Data:
        return filled(self.design, drawn["y"], drawn["latent"])

    def shown(self, drawn: Any) -> Any:
        data = self.data(drawn)
        return data.unpacked(self.names) if isinstance(data, Packed) else data.replace(labels=self.names)

    def truth(self, drawn: Any) -> Params:
        return (self.values or {}) | (self.varying(drawn) if drawn else {})

    def varying(self, drawn: Any) -> Params:
        return drawn["varying"]

    @staticmethod
    def at(stream: np.ndarray, model: BaseModel, values: Params | None, design: Data, names: Any) -> "Simulated":
        """With the fixed and derived entries among the values."""
        whole = None if values is None else jax.device_get(compiled.run(completed, model, design, values))
        return Simulated(stream, model, whole, design, names)


class Made(Source):
    """Data of any kind, from the user's ``function(truth, design, seed)``."""

    function: Callable[..., Any]
    values: Params
    design: Any

    def draw(self, one: Replicate) -> Any:
        return self.function(self.values, self.design, self.seed(one.index, SIMULATING))

    def truth(self, drawn: Any) -> Params:
        return self.values

    def why_on_host(self) -> str | None:
        return why_untraceable(_draw_from_seed, self, Replicate(np.arange(1)))


class Given(Source):
    """One data set that was made outside JAX."""

    given: Any
    values: Params

    def draw(self, one: Replicate) -> None:
        return None

    def data(self, drawn: Any) -> Any:
        return self.given

    def truth(self, drawn: Any) -> Params:
        return self.values


def _drawn_bytes(source: Source, one: Replicate) -> int:
    return sum(8 * math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(source.draw(one)))


def _draw_from_seed(source: Made, one: Replicate) -> Any:
    """Refuse a function whose randomness JAX does not see: compiled, it would give every replicate the same data."""
    program, drawn = jax.make_jaxpr(lambda seed: source.function(source.values, source.design, seed)), source.draw(one)
    traced = program(one.index).jaxpr
    if not any(variable is traced.invars[0] for step in traced.eqns for variable in step.invars):
        raise RuntimeError("the seed is not used")
    if not all(map(eqx.is_array, jax.tree.leaves(drawn))):
        raise TypeError("the data hold more than arrays")
    return drawn
