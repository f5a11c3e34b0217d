"""Random-walk Metropolis that learns the posterior's covariance."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine.sampler import Info
from statespace.core.engine.start import Start
from statespace.core.engine.target import Target
from statespace.inference.mcmc.metropolis import Metropolis, acceptance_goal, refresh, retune, try_move
from statespace.numerics import small


class Proposal(NamedTuple):
    """A Gaussian fitted to the chain so far, and the multiple of its spread by which to jump.

    While ``coordinate`` is not negative, a jump is in that coordinate alone, by its entry of ``step_sizes``.
    """

    mean: Array
    cov: Array
    chol_cov: Array
    scale: Array
    step_sizes: Array
    coordinate: Array

    def jump(self, key: Array) -> Array:
        noise = jax.random.normal(key, self.mean.shape)
        alone = (jnp.arange(len(noise)) == self.coordinate) * self.step_sizes * noise
        return jnp.where(self.coordinate >= 0, alone, self.scale * small.matvec(self.chol_cov, noise))


class WalkState(NamedTuple):
    """``screen`` is whatever a subclass keeps beside the walk."""

    position: Array
    log_density: Array
    proposal: Proposal
    screen: Any = None


class AdaptiveMH(Metropolis):
    """Adaptive random-walk Metropolis, which learns its covariance (Haario et al., 2001; Andrieu and Thoms, 2008).

    Use it for up to about ten parameters, or where the likelihood has no gradient. With ``filter=ss.ParticleFilter()``
    it is particle marginal Metropolis–Hastings, which is exact.

    The first quarter of warm-up moves one coordinate at a time, which finds scales that are orders of magnitude from
    the prior's. The rest learns the covariance and the length of the jumps.

    Attributes:
        draws: how many draws are kept from each chain; 5000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 2500 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 1 by default.
        target_acceptance: the acceptance rate that the jumps are tuned to; by default 0.44 for one parameter, falling
            to 0.234 for many.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.AdaptiveMH(chains=2))
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
    """

    needs = ()

    target_acceptance: float | None = None

    def __check_init__(self) -> None:
        if self.target_acceptance is not None:
            self.require_between("target_acceptance", 0.01, 0.99)

    def init(self, target: Target, start: Start) -> WalkState:
        scale = jnp.asarray(2.38 / math.sqrt(target.size), float)
        first = jnp.asarray(0 if self._scouting else -1, int)
        proposal = Proposal(start.position, jnp.diag(start.scale**2), jnp.diag(start.scale), scale, start.scale, first)
        return WalkState(start.position, start.log_density, proposal)

    def step(self, target: Target, state: WalkState, key: Array) -> tuple[WalkState, Info]:
        jump_key, move_key = jax.random.split(key)
        return try_move(target, state, state.position + state.proposal.jump(jump_key), move_key)

    def adapt(self, target: Target, state: WalkState, info: Info, iteration: Array, key: Array) -> WalkState:
        accepted = info["acceptance_rate"]
        proposal = lax.cond(
            iteration < self._scouting,
            lambda: self._scout(state, accepted, iteration),
            lambda: self._learn(state, accepted, iteration - self._scouting),
        )
        return refresh(target, state._replace(proposal=proposal), key)

    @property
    def _scouting(self) -> int:
        return self.warmup // 4

    def _acceptance_goal(self, size: int) -> float:
        return self.target_acceptance or acceptance_goal(size)

    def _scout(self, state: WalkState, accepted: Array, iteration: Array) -> Proposal:
        proposal, size = state.proposal, len(state.position)
        tried = jnp.arange(size) == proposal.coordinate
        step_sizes = retune(proposal.step_sizes, tried * accepted, tried, 0.44, 0.5 - 0.4 * iteration / self.warmup * 4)
        sd = step_sizes / 2.38
        following = jnp.where(iteration + 1 < self._scouting, (iteration + 1) % size, -1)
        return Proposal(state.position, jnp.diag(sd**2), jnp.diag(sd), proposal.scale, step_sizes, following)

    def _learn(self, state: WalkState, accepted: Array, iteration: Array) -> Proposal:
        proposal, size = state.proposal, len(state.position)
        # A draw's weight grows as the square of its number, so that the way in from the start is forgotten.
        weight = 3 / (iteration + 30 * size + 2 * size**2)
        offset = state.position - proposal.mean
        cov = (1 - weight) * (proposal.cov + weight * offset[:, None] * offset)
        return proposal._replace(
            mean=proposal.mean + weight * offset,
            cov=cov,
            chol_cov=small.cholesky(cov + 1e-12 * jnp.diag(jnp.diagonal(cov))),
            scale=proposal.scale * jnp.exp((accepted - self._acceptance_goal(size)) / (iteration + 10) ** 0.6),
        )
