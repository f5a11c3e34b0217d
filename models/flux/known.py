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

UNSEEN_ROUNDS = 60


class KnownFluxes(PowerLaw, Model):
    """``y`` holds the fluxes.

    Attributes:
        limit: the least flux of a source in the catalogue, which is then the first threshold.
    """

    limit: float | None = eqx.field(default=None, kw_only=True)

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
        return (law.log_prob(data.y) + self.log_found(jnp.log(data.y)) - self.log_share_found(law)).sum()

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        draw_key, keep_key = jax.random.split(key)
        z = self.law(p).sample(draw_key, (1 if self.completeness is None else TRIES, len(design)))
        return z[self.first_found(z, True, z, keep_key)]

    def check(self, data: Data) -> None:
        super().check(data)
        if not is_traced(data.y):
            y = np.asarray(data.y)
            if y.ndim != 1 or not ((y > 0) & (y >= (self.limit or 0))).all():
                raise InputError("The fluxes must be a vector of positive numbers, none missing or below the limit.")


class BestBreaks(Engine):
    """Maximum likelihood for ``KnownFluxes``, whose likelihood jumps whenever a break passes a flux.

    It tries every set of breaks among the candidates. It gives no standard errors; use ``ss.bootstrap``.

    Attributes:
        candidates: the most fluxes at which a break is tried.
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
        least = data.y.min() if model.limit is None else jnp.asarray(model.limit, float)
        u, ones = jnp.log(data.y / least), jnp.ones(len(data))
        edges = segments.candidates(u, jnp.zeros(()), self.candidates if model.completeness is None else 128)
        found = segments.best_pieces(u, jnp.exp(-model.log_found(jnp.log(data.y))), edges, model.pieces)
        if model.completeness is not None:
            reach = jnp.maximum(jnp.log(model.completeness[-1, 0] / least), 1e-6)
            cells = reach * np.linspace(0, 1, 513)

            def refit(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
                law = BrokenPareto(found[0], jnp.exp(found[1]), validate_args=False)
                masses = -jnp.diff(jnp.exp(-law.hazard(cells)), append=0.0)
                places = jnp.append((cells[1:] + cells[:-1]) / 2, reach + 1 / found[0][-1])
                shares = jnp.exp(model.log_found(places + jnp.log(least)))
                missed = len(u) * masses * (1 - shares) / (masses @ shares)
                return segments.best_pieces(jnp.append(u, places), jnp.append(ones, missed), edges, model.pieces)

            found = lax.fori_loop(0, UNSEEN_ROUNDS, refit, found)
        # A break that lies at a flux must stay on its side of it, whatever the rounding.
        return model.params_of(found[0], least * jnp.exp(found[1] * (1 - 1e-12)))
