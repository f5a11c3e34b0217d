"""The broken power law with its number of pieces unknown, for reversible jump."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import ComponentModel, Data, Group, InputError
from statespace.extend import Params, count, is_traced
from statespace.models.flux.known import KnownFluxes
from statespace.models.flux.model import SourceCounts
from statespace.models.flux.segments import LEAST_SLOPE, MOST_SLOPE


class UnknownPieces(ComponentModel):
    """A broken power law whose number of pieces is unknown, for reversible-jump MCMC.

    Each component is a piece, with a ``threshold`` and a ``slope``, so the draws of ``count`` are the posterior of the
    number of pieces. The data are counts with an ``area`` and a ``background``, as for ``SourceCounts``, or else exact
    fluxes.

    Attributes:
        low: the least flux that a threshold may have. Their prior is log-uniform.
        high: the greatest.
        max_components: the most pieces. Each further one is half as likely beforehand.
    """

    low: float
    high: float
    max_components: int = count(4)

    def __check_init__(self) -> None:
        if not 0 < self.low < self.high < np.inf:
            raise InputError(f"The thresholds need a rising pair of positive bounds, not {self.low} and {self.high}.")

    def count(self, p: Params) -> dist.Distribution:
        """Each further piece is half as likely."""
        return dist.Categorical(logits=jnp.append(-jnp.inf, -np.log(2) * jnp.arange(self.max_components)))

    def component(self, p: Params) -> dict[str, Any]:
        return {"threshold": dist.LogUniform(self.low, self.high), "slope": dist.LogUniform(LEAST_SLOPE, MOST_SLOPE)}

    def law(self, components: Params, active: Array) -> Params:
        """The slopes and thresholds in order. Each empty slot repeats the last slope, far above every flux."""
        spare = self.high * 1e6 * (1 + jnp.arange(self.max_components))
        thresholds = jnp.where(active, components["threshold"], spare)
        order = jnp.argsort(thresholds)
        last = jnp.minimum(jnp.arange(self.max_components), active.sum() - 1)
        return {"slopes": components["slope"][order[last]], "thresholds": thresholds[order]}

    def log_likelihood(self, p: Params, components: Params, active: Array, data: Data) -> Array:
        return self._fixed(data).log_likelihood(self.law(components, active), data)

    def simulate(self, p: Params, components: Params, active: Array, design: Data, key: Array) -> Array:
        made = self._fixed(design).simulate(self.law(components, active), design, key)
        return made[0] if "area" in design.inputs else made

    def start_components(self, data: Data) -> Group:
        """One shallow piece, from below the faintest source."""
        fluxes = (
            (data.y - data.inputs.get("background", 0.0)).clip(1.0) / data.inputs["area"]
            if "area" in data.inputs
            else data.y
        )
        least = jnp.clip(0.99 * fluxes.min(keepdims=True), 1.001 * self.low, 0.999 * self.high)
        return Group({"threshold": least, "slope": jnp.array([0.5])}, jnp.array([True]))

    def check(self, data: Data) -> None:
        super().check(data)
        self._fixed(data).check(data)
        if "area" not in data.inputs and not is_traced(data) and data.y.min() <= self.low:
            raise InputError(
                f"The flux {data.y.min():g} is not above the least threshold that is allowed, {self.low:g}."
            )

    def _fixed(self, data: Data) -> Any:
        return (SourceCounts if "area" in data.inputs else KnownFluxes)(self.max_components)
