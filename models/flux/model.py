"""Sources whose fluxes follow a broken power law (chapter 5 of Wong, *On some Complex and Massive Data Problems*)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln
from numpyro import distributions as dist

from statespace import Data, Engine, InputError, LatentModel, MaximumLikelihood
from statespace.extend import Params, is_traced, require_count
from statespace.models.flux import segments
from statespace.models.flux.law import TRIES, PowerLaw
from statespace.models.flux.pareto import BrokenPareto
from statespace.models.flux.rule import log_marginal, poisson_rule
from statespace.models.flux.segments import LEAST_RATIO

NODES = 36
"""In each segment of a source's integral."""

CHUNK = 2048
"""Sources integrated at once, which keeps the memory flat."""

STRAY = 1e-3


class SourceCounts(PowerLaw, LatentModel):
    """A broken power law of sources' fluxes, seen through Poisson counts of photons: the logN–logS model.

    ``y`` holds each source's count, whose mean is ``area × flux + background``. Those two are inputs, as in
    ``ss.Data(counts, area=1e19, background=10.0)``. The fluxes are latent, and are integrated out. ``select_pieces``
    fits it with each number of pieces.

    The parameters are the ``slopes`` (β), the ``least_flux`` (τ₁) and the ``ratios`` of each threshold to the one
    before. ``thresholds`` (τ) is derived from them, and ``params_of`` converts the other way. Slopes lie between 0.05
    and 10, and ratios above 1.5.

    Attributes:
        pieces: the number of straight pieces in the plot of log N against log S.
        completeness: for a catalogue that misses faint sources, rows of a flux and the share of the sources there that
            it holds. It is linear in log flux between them, and constant beyond.
        limit: the least count of a source in the catalogue. Give this or a completeness, not both.
    """

    limit: int = eqx.field(default=0, kw_only=True)

    def __check_init__(self) -> None:
        require_count(self.limit, "The limit on the counts", 0)
        if self.limit and self.completeness is not None:
            raise InputError("Give a limit or a completeness curve, not both: each says the whole of what was cut.")

    def default_engine(self) -> Engine:
        return MaximumLikelihood(starts=min(2 * self.pieces - 1, 5))

    def latent(self, p: Params, data: Data) -> BrokenPareto:
        return self.law(p)

    def observation(self, p: Params, z: Array, data: Data) -> dist.Distribution:
        area, background = _instrument(data)
        return dist.Poisson(area * z + background)

    def log_rows(self, p: Params, z: Array, data: Data) -> Array:
        return self._log_counts(p, jnp.log(z), data.y, *_instrument(data))

    def latent_rule(self, p: Params, data: Data, nodes: int) -> tuple[Array, Array]:
        u, log_weights = poisson_rule(self.law(p), data.y, *_instrument(data), nodes // 2)
        return jnp.exp(u), log_weights

    def log_likelihood(self, p: Params, data: Data) -> Array:
        return self.log_sources(p, data).sum()

    def log_sources(self, p: Params, data: Data, nodes: int = NODES) -> Array:
        """Each source's log likelihood."""

        def some(columns: Array) -> Array:
            y, area, background = columns
            marginal = log_marginal(self.law(p), y, area, background, self.completeness, nodes)
            return marginal - self.log_share_found(self.law(p)) - self._log_passing(p, area, background)

        columns = jnp.stack(jnp.broadcast_arrays(data.y, *_instrument(data)), dtype=float)
        if len(data) <= CHUNK:
            return some(columns)
        chunks = jnp.pad(columns, [(0, 0), (0, -len(data) % CHUNK)], "edge").reshape(3, -1, CHUNK).swapaxes(0, 1)
        return lax.map(jax.checkpoint(some), chunks).ravel()[: len(data)]

    def m_step(self, p: Params, z: Array, weights: Array, data: Data) -> Params | None:
        """The least flux rises to where next to no posterior mass lies below it, if that raises the likelihood.

        It can never fall. A catalogue that is cut has no closed form.
        """
        if self.limit or self.completeness is not None:
            return None
        edges, u = jnp.log(p["thresholds"]), jnp.log(z)
        floors = jnp.where(weights.cumsum(0) > STRAY / len(data), u, jnp.inf).min(0)
        floor = jnp.where(u.min(0) < floors, jnp.where(u < floors, u, -jnp.inf).max(0), u.min(0)).min()
        tried = jnp.stack([edges, edges.clip(floor)])
        before, after = lax.map(lambda x: self.log_likelihood(p | {"thresholds": jnp.exp(x)}, data), tried)
        least = jnp.where(after > before, floor, edges[0])
        u, tried = (
            u.clip(least),
            jnp.sort(jnp.append(edges.clip(least), segments.candidates((weights * u).sum(0), least, 128))),
        )
        slopes, edges = segments.best_pieces(u.ravel(), weights.ravel(), tried, self.pieces)
        return self.params_of(slopes, jnp.exp(edges))

    def start(self, data: Data) -> Params:
        return jax.tree.map(lambda x: x[0], self.starts(data, 1))

    def starts(self, data: Data, count: int) -> Params:
        """The best law for the counts taken at face value; then the same with its breaks spread in other ways."""
        area, background = _instrument(data)
        u = jnp.log(jnp.maximum(data.y - background, 0.5 + 0.5 * jnp.sqrt(background)) / area)
        weights = data.inputs.get("sources", jnp.ones(len(data)))
        order = jnp.argsort(u)

        def quantile(share: Any) -> Array:
            return u[order][jnp.searchsorted(weights[order].cumsum(), share * weights.sum()).clip(max=len(u) - 1)]

        def fitted(least: Array, breaks: Array) -> Params:
            slopes, edges = segments.best_pieces(u.clip(least), weights, jnp.append(least, breaks), self.pieces)
            ratios = jnp.maximum(jnp.exp(jnp.diff(edges)), 1.1 * LEAST_RATIO)
            return self.params_of(slopes.clip(0.1, 7.0), jnp.exp(least) * jnp.append(1.0, ratios).cumprod())

        least = quantile(0.04)
        first = fitted(least, segments.candidates(u, least, 64))
        if count == 1:
            return jax.tree.map(lambda x: x[None], first)
        shifts = 1.6 * ((0.618 * np.arange(1, count)[:, None]) % 1 - 0.5)
        breaks = jnp.pad(
            quantile((np.arange(1, self.pieces) + shifts) / self.pieces), [(0, 0), (1, 0)], constant_values=-jnp.inf
        )
        steps = 1.01 * np.log(LEAST_RATIO) * np.arange(self.pieces)
        others = jax.vmap(fitted, (None, 0))(least, (lax.cummax(breaks.clip(least) - steps, axis=1) + steps)[:, 1:])
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, others)

    def simulate(self, p: Params, design: Data, key: Array) -> tuple[Array, Array]:
        if not self.limit and self.completeness is None:
            return LatentModel.simulate(self, p, design, key)
        draw_key, keep_key = jax.random.split(key)
        y, z = jax.vmap(lambda key: LatentModel.simulate(self, p, design, key))(jax.random.split(draw_key, TRIES))
        first = self.first_found(z, y >= self.limit, y, keep_key)
        return y[first].clip(self.limit), z[first]

    def check(self, data: Data) -> None:
        super().check(data)
        if "area" not in data.inputs:
            raise InputError("SourceCounts needs the input area, as in ss.Data(counts, area=1e19, background=10.0).")
        if not is_traced(data):
            area, background = map(np.asarray, _instrument(data))
            check_counts(np.asarray(data.y), area, background, self.limit)

    def _log_counts(self, p: Params, u: Array, y: Array, area: Any, background: Any) -> Array:
        rate = area * jnp.exp(u) + background
        found = self.log_found(u) - self.log_share_found(self.law(p)) - self._log_passing(p, 0 * y + area, background)
        return y * jnp.log(rate) - rate - gammaln(y + 1) + found

    def _log_passing(self, p: Params, area: Array, background: Any) -> Any:
        """The log chance of reaching the limit. By parts, it is an integral of the same kind as a likelihood."""
        if not self.limit:
            return 0.0
        law, below = self.law(p), jnp.full_like(area, self.limit - 1)
        u, log_weights = poisson_rule(law, below, area, background, NODES)
        rate = area * jnp.exp(u) + background
        terms = log_weights + below * jnp.log(rate) - rate - gammaln(self.limit) + jnp.log(area / law.slope_at(u)) + u
        return jnp.log(gammainc(self.limit, area * law.thresholds[0] + background) + jnp.exp(terms).sum(0))


def _instrument(data: Data) -> tuple[Any, Any]:
    return data.inputs["area"] * 1.0, data.inputs.get("background", 0.0) * 1.0


def check_counts(y: np.ndarray, area: np.ndarray, background: np.ndarray, limit: int = 0) -> None:
    if y.ndim != 1 or any(x.shape not in ((), y.shape) for x in (area, background)):
        raise InputError("The counts must be a vector, and the area and the background one number, or one a source.")
    advice = "pass raw counts, with the background apart; for net counts or fluxes, pass fluxes (--flux)"
    for bad, values, problem in (
        (np.isnan(y), y, "count is missing: leave that source out"),
        ((y < 0) | (y != y.round()), y, f"count is negative or fractional: {advice}"),
        (y < limit, y, f"count is below the limit of {limit}: leave that source out"),
        (~(np.isfinite(area) & (area > 0)), area, "area is not a positive number"),
        (~(np.isfinite(background) & (background >= 0)), background, "background is not zero or a positive number"),
    ):
        if bad.any():
            raise InputError(f"At {values[bad].flat[0]:g}, a {problem}.")
