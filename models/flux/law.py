"""What the models of fluxes share: a broken power law, and the share of its sources that are found."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import BaseModel, InputError
from statespace.extend import Params, as_array, count, is_traced, require_count
from statespace.models.flux.pareto import BrokenPareto
from statespace.models.flux.rule import share_found
from statespace.models.flux.segments import LEAST_RATIO, LEAST_SLOPE, MOST_SLOPE

TRIES = 200
"""A simulated source is the first of this many that is detected."""


def _as_curve(curve: Any) -> Any:
    if curve is None or is_traced(curve):
        return curve
    points = as_array(curve, "The completeness", float)
    shaped = points.ndim == 2 and points.shape[1] == 2 and len(points) > 1
    if not shaped or not ((points > 0).all() and (points[:, 1] <= 1).all() and (np.diff(points[:, 0]) > 0).all()):
        raise InputError(
            "The completeness must be rows of a rising flux and the share found there, above 0 and up to 1."
        )
    return points


class PowerLaw(BaseModel):
    """The parameters are the ``slopes`` (β), the ``least_flux`` (τ₁) and the ``ratios`` of each threshold to the last.

    ``thresholds`` (τ) is derived from them. Slopes lie between 0.05 and 10, and ratios above 1.5.

    Attributes:
        pieces: B.
        completeness: rows of a flux and the share of the sources there that the catalogue holds. It is linear in log
            flux between them, and constant beyond.
    """

    pieces: int = count(1)
    completeness: Any = eqx.field(default=None, converter=_as_curve, kw_only=True)

    def __check_init__(self) -> None:
        require_count(self.pieces, "The number of pieces")

    def prior(self) -> dict[str, Any]:
        """The least flux's is vague enough for any unit."""
        entries = {
            "slopes": dist.Uniform(LEAST_SLOPE, jnp.full(self.pieces, MOST_SLOPE)),
            "least_flux": dist.LogNormal(0.0, 40.0),
        }
        if self.pieces > 1:
            entries["ratios"] = dist.Pareto(LEAST_RATIO, jnp.full(self.pieces - 1, 0.3))
        return entries | {
            "thresholds": lambda p: p["least_flux"] * jnp.append(1.0, p.get("ratios", jnp.ones(0))).cumprod()
        }

    def params_of(self, slopes: Any, thresholds: Any) -> Params:
        """Convert a law to the model's parameters.

        Args:
            slopes: one for each piece.
            thresholds: the flux at which each piece begins, in rising order.

        Returns:
            A dict of ``slopes``, ``least_flux`` and, with several pieces, ``ratios``.
        """
        tau = jnp.atleast_1d(jnp.asarray(thresholds, float))
        ratios = {"ratios": tau[1:] / tau[:-1]} if self.pieces > 1 else {}
        return {"slopes": jnp.atleast_1d(jnp.asarray(slopes, float)), "least_flux": tau[0]} | ratios

    def law(self, p: Params) -> BrokenPareto:
        return BrokenPareto(p["slopes"], p["thresholds"], validate_args=False)

    def log_found(self, u: Any) -> Array:
        """The log completeness, at log fluxes."""
        return jnp.log(share_found(self.completeness, u)) + jnp.zeros_like(u)

    def log_share_found(self, law: BrokenPareto) -> Array:
        """By parts: the curve's first value, plus the survival function summed against its rise."""
        if self.completeness is None:
            return jnp.zeros(())
        knots, shares = jnp.log(self.completeness[:, 0]), self.completeness[:, 1]
        u = knots[:-1] + jnp.diff(knots) * (np.arange(256)[:, None] + 0.5) / 256
        return jnp.log(shares[0] + jnp.exp(-law.hazard(u)).mean(0) @ jnp.diff(shares))

    def first_found(self, fluxes: Array, passing: Any, fallback: Array, key: Array) -> tuple[Array, Array]:
        """The index of each source's first try (try × source) that is detected, or else of its greatest fallback."""
        found = passing & (jnp.log(jax.random.uniform(key, fluxes.shape)) < self.log_found(jnp.log(fluxes)))
        return jnp.where(found.any(0), found.argmax(0), fallback.argmax(0)), jnp.arange(fluxes.shape[1])
