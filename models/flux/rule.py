"""Gauss–Legendre nodes in log flux for one source: round its Poisson peak, and split at the breaks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from statespace.models.flux.pareto import BrokenPareto
from statespace.numerics import elementary

DROP = 24.0
"""The nodes reach to where the integrand has fallen by this many nats."""


def poisson_rule(law: BrokenPareto, counts: Array, area: Any, background: Any, nodes: int) -> tuple[Array, Array]:
    """Log fluxes in rising order (node × source), and log weights that integrate against the law.

    There are ``nodes`` in each of one more segment than the law has pieces. One that a source does not reach is empty.
    """
    cuts = _cuts(law, counts, area, background)
    half, center = jnp.diff(cuts, axis=0)[:, None] / 2, (cuts[1:] + cuts[:-1])[:, None] / 2
    x, weights = (column[:, None] for column in np.polynomial.legendre.leggauss(nodes))
    slope, used = law.slope_at(center), half > 0
    level = jnp.where(used, jnp.log(jnp.where(used, half * slope, 1.0)) - law.hazard(center), -jnp.inf)
    return (center + half * x).reshape(-1, len(counts)), (level + np.log(weights) - slope * half * x).reshape(
        -1, len(counts)
    )


def log_marginal(law: BrokenPareto, counts: Array, area: Array, background: Array, curve: Any, nodes: int) -> Array:
    """Each source's log likelihood by the same rule, weighted by any completeness curve. Its derivatives are cheap."""
    cuts = _cuts(law, counts, area, background)
    low, high = cuts[:-1], cuts[1:]
    slope, peak = (
        law.slope_at((low + high) / 2),
        lax.stop_gradient(jnp.maximum(counts, area * law.thresholds[0] + background)),
    )
    integrals = _integrals(low, high, slope, (counts, area, background, peak, curve), nodes)
    hazards = law.hazard(low)
    least = lax.stop_gradient(hazards[0])
    total = (slope * jnp.exp(least - hazards) * integrals).sum(0)
    return jnp.log(total) - least + counts * jnp.log(peak) - peak - gammaln(counts + 1)


def share_found(curve: Any, u: Array) -> Any:
    """The completeness at log fluxes."""
    return 1.0 if curve is None else jnp.interp(u, jnp.log(curve[:, 0]), curve[:, 1])


def _integrand(rise: Array, low: Array, slope: Array, source: Any) -> Array:
    counts, area, background, peak, curve = source
    ratio = (area * jnp.exp(low + rise) + background) / peak
    log_poisson = counts * elementary.log(ratio) - peak * (ratio - 1)  # XLA's logarithm would keep the loop scalar
    return jnp.exp(log_poisson - slope * rise) * share_found(curve, low + rise)


def _moments(low: Array, high: Array, slope: Array, source: Any, nodes: int) -> tuple[Array, Array]:
    """The integral over each segment, and that of the distance from its low end."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    places, length = (x + 1) / 2, high - low
    values = _integrand(length * places[:, None, None], low, slope, source)
    sums = jnp.tensordot(np.array([weights, weights * places]) / 2, values, 1)
    return length * sums[0], length**2 * sums[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _integrals(low: Array, high: Array, slope: Array, source: Any, nodes: int) -> Array:
    return _moments(low, high, slope, source, nodes)[0]


@_integrals.defjvp
def _(nodes: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Leibniz's rule, so that no node is differentiated. The source's own numbers are taken as fixed."""
    low, high, slope, source = primals
    whole, first = _moments(low, high, slope, source, nodes)
    at_low, at_high = _integrand(jnp.stack([0 * low, high - low]), low, slope, source)
    return whole, (slope * whole - at_low) * tangents[0] + at_high * tangents[1] - first * tangents[2]


def _cuts(law: BrokenPareto, counts: Array, area: Any, background: Any) -> Array:
    """The ends of the segments: the window's, its shoulder, and the breaks within it, in rising order."""
    edges = jnp.log(law.thresholds)
    fixed = BrokenPareto(*lax.stop_gradient((law.slopes, law.thresholds)), validate_args=False)
    low, middle, high = lax.optimization_barrier(_window(fixed, counts, area, background))
    ends = _between(jnp.append(edges, jnp.inf)[:, None], low, high)
    return lax.optimization_barrier(jnp.vstack([ends[0], _between(middle, ends[:-1], ends[1:]), high]))


def _between(x: Array, low: Array, high: Array) -> Array:
    """As ``clip``, whose derivative is halved at a tie."""
    return jnp.where(x > high, high, jnp.where(x < low, low, x))


def _window(law: BrokenPareto, counts: Array, area: Any, background: Any) -> tuple[Array, Array, Array]:
    """The log fluxes at which a source's integrand begins, has its shoulder, and ends."""
    least = area * law.thresholds[0] + background
    peak = jnp.maximum(counts, least)

    def log_flux(rate: Array) -> Array:
        return jnp.log(jnp.maximum((rate - background) / area, law.thresholds[0]))

    def fall(rate: Array) -> Array:
        return rate - peak - counts * jnp.log(rate / peak)

    top = peak + DROP + jnp.sqrt(2 * DROP * peak)
    for _ in range(3):  # Newton's steps on a convex function stay outside its root
        top -= (fall(top) - DROP) / (1 - counts / top)
    # Toward low fluxes the law rises, and that must be outweighed too.
    bottom = least
    for _ in range(3):
        drop = DROP + law.hazard(log_flux(peak)) - law.hazard(log_flux(bottom))
        bottom = jnp.maximum(peak - jnp.sqrt(2 * drop * peak), least)
    sd = jnp.sqrt(counts + 1)
    low, high = log_flux(bottom), log_flux(top)
    middle = log_flux(background + jnp.maximum(counts - background - sd, sd / 3))
    return jnp.where(bottom > least, low, -jnp.inf), jnp.maximum(middle, low + (high - low) / 4), high
