"""The ordinary broken power law, for fluxes that are known exactly."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace import Data, Engine, Estimate, InputError, Model, Need, Target
from statespace.extend import Params, count, is_traced
from statespace.models.flux import segments
from statespace.models.flux.law import TRIES, PowerLaw
from statespace.models.flux.pareto import BrokenPareto
from statespace.models.flux.rounding import Rounding

UNSEEN_ROUNDS = 60
PARTS = 8
"""Of a rounded flux's cell, over which it is spread."""


class KnownFluxes(PowerLaw, Model):
    """A broken power law of fluxes that are measured without error, as in ``ss.Data(fluxes)``.

    Its default engine is ``BestBreaks``. For photon counts, use ``SourceCounts``.

    The parameters are the ``slopes`` (β), the ``least_flux`` (τ₁) and the ``ratios`` of each threshold to the one
    before. ``thresholds`` (τ) is derived from them, and ``params_of`` converts the other way. Slopes lie between 0.05
    and 10, and ratios above 1.5.

    Attributes:
        pieces: the number of straight pieces in the plot of log N against log S.
        completeness: for a catalogue that misses faint sources, rows of a flux and the share of the sources there that
            it holds. It is linear in log flux between them, and constant beyond.
        limit: the least flux of a source in the catalogue, which is then the first threshold.
        rounding: how the fluxes were rounded, so that each is known only to lie in its cell.
    """

    limit: float | None = eqx.field(default=None, kw_only=True)
    rounding: Rounding | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.limit is not None and not 0 < self.limit < np.inf:
            raise InputError(f"The limit must be a positive flux, but is {self.limit!r}.")

    def default_engine(self) -> Engine:
        return BestBreaks()

    def prior(self) -> dict[str, Any]:
        return super().prior() | ({} if self.limit is None else {"least_flux": self.limit})

    def start(self, data: Data) -> Params:
        p = BestBreaks().search(self, data)
        least = {"least_flux": p["least_flux"] * (1 - 1 / (len(data) + 1))} if self.limit is None else {}
        return {name: x for name, x in p.items() if name != "least_flux"} | least

    def observation(self, p: Params, data: Data) -> BrokenPareto:
        return self.law(p)

    def log_likelihood(self, p: Params, data: Data) -> Array:
        law = self.law(p)
        return (self._log_densities(law, data.y) + self.log_found(jnp.log(data.y)) - self.log_share_found(law)).sum()

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        draw_key, keep_key = jax.random.split(key)
        z = self.law(p).sample(draw_key, (1 if self.completeness is None else TRIES, len(design)))
        z = z[self.first_found(z, True, z, keep_key)]
        return z if self.rounding is None else self.rounding.applied(z)

    def _log_densities(self, law: BrokenPareto, y: Array) -> Array:
        """Of a rounded flux, the mean over its cell."""
        if self.rounding is None:
            return law.log_prob(y)
        lower, upper = self.rounding.cells(y)
        below, above = law.hazard(jnp.log(lower)), law.hazard(jnp.log(upper))
        return jnp.log(-jnp.expm1(below - above)) - below - jnp.log(upper - lower)

    def check(self, data: Data) -> None:
        super().check(data)
        if not is_traced(data.y):
            y = np.asarray(data.y)
            if y.ndim != 1 or not ((y > 0) & (y >= (self.limit or 0))).all():
                raise InputError("The fluxes must be a vector of positive numbers, none missing or below the limit.")


class BestBreaks(Engine):
    """Maximum likelihood for ``KnownFluxes``, by trying every set of breaks among some candidates.

    That likelihood jumps whenever a break passes a flux, so an optimiser cannot climb it. This gives no standard
    errors; use ``ss.bootstrap``.

    Attributes:
        candidates: the most fluxes at which a break is tried.
        filter: not used, since the model has no latent states.
    """

    needs = (Need("the model KnownFluxes", lambda t: None if isinstance(t.model, KnownFluxes) else "this is another"),)

    candidates: int = count(600)

    def run(self, target: Target, key: Array) -> Estimate:
        model: Any = target.model
        found = self.search(model, target.data)
        p = model.walk_prior(lambda name, prior: found[name], target.data)
        on_bound = {"slopes": segments.on_bound(p["slopes"])}
        return Estimate(p, log_likelihood=model.log_likelihood(p, target.data), diagnostics={"on_bound": on_bound})

    def search(self, model: KnownFluxes, data: Data) -> Params:
        """Under a completeness curve, the sources that were missed are filled in by EM."""
        if model.rounding is not None:
            return self._over_cells(model, data, model.rounding)
        least = data.y.min() if model.limit is None else jnp.asarray(model.limit, float)
        u, ones = jnp.log(data.y / least), jnp.ones(len(data))
        edges = segments.candidates(u, jnp.zeros(()), self.candidates if model.completeness is None else 128)
        found = segments.best_pieces(u, jnp.exp(-model.log_found(jnp.log(data.y))), edges, model.pieces)
        if model.completeness is not None:

            def refit(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
                places, missed = _unseen(model, BrokenPareto(found[0], jnp.exp(found[1]), validate_args=False), least)
                weights = jnp.append(ones, len(u) * missed)
                return segments.best_pieces(jnp.append(u, places), weights, edges, model.pieces)

            found = lax.fori_loop(0, UNSEEN_ROUNDS, refit, found)
        # A break that lies at a flux must stay on its side of it, whatever the rounding.
        return model.params_of(found[0], least * jnp.exp(found[1] * (1 - 1e-12)))

    def _over_cells(self, model: KnownFluxes, data: Data, rounding: Rounding) -> Params:
        """By EM, which spreads each source over its cell as the law does.

        No break lies in the faintest cell, where the first threshold goes to whatever gives that cell its share.
        """
        lower, upper = rounding.cells(data.y)
        unit = lower.min() if model.limit is None else jnp.asarray(model.limit, float)
        lower, upper = jnp.log(lower / unit), jnp.log(upper / unit)
        first = upper.min()
        tried = segments.candidates(jnp.log(data.y / unit), first, 128)
        missing = jnp.exp(-model.log_found(jnp.log(data.y)))
        above = jnp.log(jnp.maximum(missing @ (upper > first), 0.5) / missing.sum())

        def refit(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            slopes, edges = found
            least = edges[0] if model.limit else jnp.clip(first + above / slopes[0], 0.0, first * (1 - 1e-6))
            law = BrokenPareto(slopes, jnp.exp(edges.at[0].set(least)), validate_args=False)
            bounds = jnp.linspace(jnp.maximum(lower, least), upper, PARTS + 1)
            hazards = law.hazard(bounds)
            masses = -jnp.diff(jnp.exp(hazards[0] - hazards), axis=0)
            u, weights = ((bounds[1:] + bounds[:-1]) / 2).ravel(), (masses / masses.sum(0)).ravel()
            if model.completeness is not None:
                places, missed = _unseen(model, law, unit)
                u, weights = jnp.append(u, jnp.maximum(places, least)), jnp.append(weights, len(data) * missed)
            return segments.best_pieces(u, weights, jnp.append(least, tried), model.pieces)

        start = segments.best_pieces(((lower + upper) / 2).clip(0), missing, jnp.append(0.0, tried), model.pieces)
        slopes, edges = lax.fori_loop(0, UNSEEN_ROUNDS, refit, start)
        return model.params_of(slopes, unit * jnp.exp(edges))


def _unseen(model: KnownFluxes, law: BrokenPareto, unit: Array) -> tuple[Array, Array]:
    """Log fluxes in that unit, and how many sources were missed at each, for every one that was found."""
    reach = jnp.maximum(jnp.log(model.completeness[-1, 0] / unit), 1e-6)
    cells = reach * np.linspace(0, 1, 513)
    masses = -jnp.diff(jnp.exp(-law.hazard(cells)), append=0.0)
    places = jnp.append((cells[1:] + cells[:-1]) / 2, reach + 1 / law.slopes[-1])
    shares = jnp.exp(model.log_found(places + jnp.log(unit)))
    return places, masses * (1 - shares) / (masses @ shares)
