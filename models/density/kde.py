"""The time-dynamic kernel density estimate, as a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist

from statespace import AdaptiveMH, Data, Engine, InputError, MaximumLikelihood, Model, ModelError
from statespace.extend import Params, count, is_traced, listing, require_count, require_time_order
from statespace.models.density import kernel
from statespace.models.density.kernel import TIME_KERNELS, Past, Snapshot

GIVEN = 10
"""A point counts in the likelihood once this many came before its time."""


class KernelEstimator(Model):
    """The settings, the estimate and the likelihood of a ``TimeKDE``."""

    drift: bool = True
    time_kernel: str | None = None
    capacity: int = count(1024)
    dimensions: int = count(2)

    def __check_init__(self) -> None:
        require_count(self.capacity, "The capacity", 16)
        require_count(self.dimensions, "The number of dimensions")
        if self.kernel not in TIME_KERNELS:
            raise InputError(f"The time kernel is {listing(TIME_KERNELS, 'or')}, not {self.time_kernel!r}.")

    @property
    def kernel(self) -> str:
        return self.time_kernel or ("biweight" if self.drift else "linear")

    def settings(self) -> dict[str, Any]:
        return {"drift": self.drift, "time_kernel": self.kernel, "capacity": self.capacity}

    def prior(self) -> dict[str, Any]:
        return {"window": dist.LogNormal(0.0, 10.0), "bandwidth": dist.LogNormal(0.0, 0.5)}

    def start(self, data: Data) -> Params:
        span = jnp.ptp(data.t)
        return {"window": span * jnp.maximum(60 / len(data), 3 / jnp.sum(jnp.diff(data.t) > 0)), "bandwidth": 1.0}

    def default_engine(self) -> Engine:
        """The likelihood is smooth in the window only if the weights fade out smoothly."""
        smooth = self.drift and self.kernel == "biweight"
        return MaximumLikelihood() if smooth else AdaptiveMH(draws=600, warmup=400, chains=2)

    def check(self, data: Data) -> None:
        super().check(data)
        require_time_order(data)
        if data.y.ndim > 2:
            raise InputError(f"y must hold one point a row, but has shape {data.y.shape}.")
        if is_traced(data):
            return
        if (holes := np.isnan(data.y).reshape(len(data), -1).any(1)).any():
            raise InputError(f"The point in row {holes.argmax()} has a missing coordinate: leave that row out.")
        if np.searchsorted(data.t, data.t[-1]) < GIVEN:
            raise InputError(f"TimeKDE needs at least {GIVEN} points before the last time.")

    def estimate(self, past: Past, roughness: Array, window: Array, bandwidth: Array) -> Snapshot:
        return kernel.snapshot(past, roughness, window, bandwidth, self.kernel, self.drift)

    def log_likelihood(self, p: Params, data: Data) -> Array:
        y = data.y.reshape(len(data), -1)
        points, earlier = self._stored(y - y[0]), jnp.searchsorted(data.t, data.t)

        def score(row: Array) -> Array:
            estimate, ahead = self._before(p, points, data.t, row, earlier[row])
            return estimate.log_predictive(y[row] - y[0], ahead)

        rows = jnp.arange(len(data))
        return jnp.where(earlier >= GIVEN, lax.map(jax.checkpoint(score), rows), 0.0).sum()

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        """The first few points are standard normal."""
        if self.kernel == "linear":
            raise ModelError("The linear time kernel has negative weights, so nothing can be drawn from it.")
        shape = (len(design), self.dimensions) if design.y is None else design.y.shape
        size, earlier = int(np.prod(shape[1:])), jnp.searchsorted(design.t, design.t)

        def draw(row: Array, points: Array) -> Array:
            estimate, ahead = self._before(p, points, design.t, row, earlier[row])
            own = jax.random.fold_in(key, row)
            point = jnp.where(earlier[row] >= GIVEN, estimate.draw(ahead, own), jax.random.normal(own, (size,)))
            return points.at[:, row - len(design)].set(point)

        points = lax.fori_loop(0, len(design), draw, self._stored(jnp.zeros((len(design), size))))
        return points[:, -len(design) :].T.reshape(shape)

    def _stored(self, y: Array) -> Array:
        return jnp.pad(y.T, [(0, 0), (min(self.capacity, len(y)), 0)])

    def _before(self, p: Params, points: Array, t: Array, row: Array, earlier: Array) -> tuple[Snapshot, Array]:
        """The estimate from the ``earlier`` first points, and the time from the last of them to the row."""
        room, end = points.shape[1] - len(t), jnp.maximum(earlier, 1)
        ages = t[end - 1] - lax.dynamic_slice_in_dim(jnp.pad(t, (room, 0), constant_values=-jnp.inf), end, room)
        past = Past(lax.dynamic_slice_in_dim(points, end, room, axis=1), ages)
        return self.estimate(past, past.roughness(), p["window"], p["bandwidth"]), t[row] - t[end - 1]
