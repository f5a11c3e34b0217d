"""The independence sampler."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine.sampler import Info
from statespace.core.engine.start import Start
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.inference.mcmc.adaptive import AdaptiveMH, WalkState
from statespace.inference.mcmc.metropolis import accepts
from statespace.numerics import small
from statespace.numerics.splitmix import as_light
from statespace.numerics.trees import choose

DEGREES = 4
OFFERS = 32


class Offers(NamedTuple):
    """Proposals with their log densities, the t that they came from, and how many have been used."""

    positions: Array
    log_densities: Array
    center: Array
    root: Array
    used: Array
    active: Array

    def log_proposal(self, position: Array) -> Array:
        square = small.total(small.solve_lower(self.root, position - self.center) ** 2)
        return -(DEGREES + len(position)) / 2 * jnp.log1p(square / DEGREES)


class IndependenceMH(AdaptiveMH):
    """Independence Metropolis–Hastings, which proposes from a Student's t fitted in warm-up (Tierney, 1994).

    For a posterior of up to about six parameters with one peak, it is the fastest of the samplers. The proposals do not
    depend on the chain, so their likelihoods are computed 32 at a time, side by side. The first half of warm-up is
    ``AdaptiveMH``'s.

    Attributes:
        draws: how many draws are kept from each chain; 1000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 1000 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 4 by default.
        target_acceptance: the acceptance rate that the random walk of early warm-up is tuned to; by default 0.44 for
            one parameter, falling to 0.234 for many.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.IndependenceMH(chains=2))
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
    """

    needs = ()

    draws: int = count(1000)
    warmup: int = count(1000)
    thin: int = count(4)

    def init(self, target: Target, start: Start) -> WalkState:
        blank = jnp.zeros((OFFERS, target.size)), jnp.zeros(OFFERS), start.position, jnp.diag(start.scale)
        return super().init(target, start)._replace(screen=Offers(*blank, jnp.asarray(OFFERS, int), jnp.asarray(False)))

    def step(self, target: Target, state: WalkState, key: Array) -> tuple[WalkState, Info]:
        walk = super().step
        return lax.cond(state.screen.active, lambda: _jump(target, state, key), lambda: walk(target, state, key))

    def adapt(self, target: Target, state: WalkState, info: Info, iteration: Array, key: Array) -> WalkState:
        state = super().adapt(target, state, info, iteration, key)
        return state._replace(screen=state.screen._replace(active=iteration + 1 >= self.warmup // 2))


def _jump(target: Target, state: WalkState, key: Array) -> tuple[WalkState, Info]:
    offer_key, accept_key = jax.random.split(key)
    offers = lax.cond(state.screen.used < OFFERS, lambda: state.screen, lambda: _offers(target, state, offer_key))
    position, log_density = offers.positions[offers.used], offers.log_densities[offers.used]
    log_ratio = log_density - state.log_density + offers.log_proposal(state.position) - offers.log_proposal(position)
    accepted, state = accepts(log_ratio, accept_key), state._replace(screen=offers._replace(used=offers.used + 1))
    state = choose(accepted, state._replace(position=position, log_density=log_density), state)
    # The t's tails reach where a parameter rounds to the edge of its support, so a NaN that far out is no fault.
    is_near = offers.log_proposal(position) > -2.0 * (DEGREES + target.size) / 2
    return state, {"acceptance_rate": accepted, "nan_rate": jnp.isnan(log_density) & is_near}


def _offers(target: Target, state: WalkState, key: Array) -> Offers:
    noise_key, density_key = jax.random.split(key)
    noise = jax.random.normal(as_light(noise_key), (OFFERS, target.size + DEGREES))
    scores = noise[:, DEGREES:] / jnp.sqrt((noise[:, :DEGREES] ** 2).mean(1, keepdims=True))
    center, root = state.proposal.mean, state.proposal.chol_cov
    positions = center + small.matmul(scores, root.T)
    log_densities = jax.vmap(target.log_density)(positions, jax.random.split(density_key, OFFERS))
    return Offers(positions, log_densities, center, root, jnp.asarray(0, int), state.screen.active)
