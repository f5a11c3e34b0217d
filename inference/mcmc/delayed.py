"""Delayed-acceptance Metropolis–Hastings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data
from statespace.core.engine.filter import Filter
from statespace.core.engine.sampler import Info
from statespace.core.engine.start import Start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import EngineError, InputError, ModelError
from statespace.core.method import Need, count
from statespace.core.model.base import Params
from statespace.core.model.calls import explained
from statespace.inference.mcmc.adaptive import AdaptiveMH, Proposal, WalkState
from statespace.inference.mcmc.metropolis import accepts
from statespace.numerics.gaussian import log_kernel
from statespace.numerics.trees import choose

UNSCREENED = 0.03
"""The share of proposals that bypass a learned Gaussian, so that a tail heavier than its own cannot trap a chain."""

WIDENING = 1.2
"""A learned Gaussian is made this much wider than the draws, since too narrow a screen costs more than too wide."""


class Screen(NamedTuple):
    """A given surrogate's log density at the chain's position, and whether proposals are being screened yet."""

    log_surrogate: Array
    active: Array


class DelayedAcceptance(AdaptiveMH):
    """Delayed-acceptance Metropolis–Hastings, which screens proposals by a cheap surrogate (Christen and Fox, 2005).

    Use it where the likelihood is costly. Only a proposal that passes is given to the likelihood, and a second test
    corrects for the surrogate, so the chain is exact. Rejections cost little, so the jumps are longer than
    ``AdaptiveMH``'s and the chain is thinned.

    The diagnostics hold ``first_acceptance_rate`` and, of the proposals that passed, ``second_acceptance_rate``. If
    that is under a half, the surrogate is a poor one.

    Attributes:
        draws: how many draws are kept from each chain; 5000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 2500 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 4 by default.
        target_acceptance: the overall acceptance rate that the jumps are tuned to; by default half of ``AdaptiveMH``'s.
        surrogate: ``None``, the default, for a Gaussian learned in warm-up; a cheaper filter; or a function
            ``(p, data)`` that approximates the log likelihood, and is finite wherever that is.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.DelayedAcceptance(chains=2))
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
    """

    needs = ()

    thin: int = count(4)
    surrogate: Filter | Callable[[Params, Data], Array] | None = None

    def __check_init__(self) -> None:
        usable = self.surrogate is None or isinstance(self.surrogate, Filter) or callable(self.surrogate)
        if not usable or isinstance(self.surrogate, type):
            raise InputError(f"A surrogate is a filter such as ss.EKF(), or a function, not {self.surrogate!r}.")

    def all_needs(self) -> tuple[Need, ...]:
        return (Need("a surrogate that fits the model", self._surrogate_lack),)

    def init(self, target: Target, start: Start) -> WalkState:
        log_surrogate = self._log_surrogate(target, start.position, jax.random.key(0))
        return super().init(target, start)._replace(screen=Screen(log_surrogate, jnp.asarray(self._unscreened == 0)))

    def step(self, target: Target, state: WalkState, key: Array) -> tuple[WalkState, Info]:
        jump_key, surrogate_key, bypass_key, first_key, density_key, second_key = jax.random.split(key, 6)
        position = state.position + state.proposal.jump(jump_key)
        screen = state.screen._replace(log_surrogate=self._log_surrogate(target, position, surrogate_key))
        if self.surrogate is None:
            first_ratio = _log_gaussian(state.proposal, position) - _log_gaussian(state.proposal, state.position)
            screened = jax.random.uniform(bypass_key) > UNSCREENED
        else:
            first_ratio = screen.log_surrogate - state.screen.log_surrogate
            screened = jnp.isfinite(state.screen.log_surrogate)
        first_ratio = jnp.where(screened & screen.active, first_ratio, 0.0)

        passed = accepts(first_ratio, first_key)
        log_density = lax.cond(passed, lambda: target.log_density(position, density_key), lambda: -jnp.inf)
        accepted = accepts(log_density - state.log_density - first_ratio, second_key)
        met_nan = jnp.isnan(log_density) | jnp.isnan(first_ratio)
        info = {"acceptance_rate": accepted, "first_acceptance_rate": passed, "nan_rate": met_nan}
        return choose(accepted, WalkState(position, log_density, state.proposal, screen), state), info

    def adapt(self, target: Target, state: WalkState, info: Info, iteration: Array, key: Array) -> WalkState:
        state = super().adapt(target, state, info, iteration, key)
        return state._replace(screen=state.screen._replace(active=iteration + 1 >= self._unscreened))

    def report(self, mean_info: Info) -> tuple[Info, dict[Status, Any]]:
        second = mean_info["acceptance_rate"] / mean_info["first_acceptance_rate"].clip(1e-300)
        return super().report(mean_info | {"second_acceptance_rate": second})

    @property
    def _unscreened(self) -> int:
        """The first steps skip the screen: a Gaussian has yet to be learned, and a surrogate may be poor far out."""
        return self.warmup * 2 // 3 if self.surrogate is None else self._scouting

    def _acceptance_goal(self, size: int) -> float:
        return self.target_acceptance or super()._acceptance_goal(size) / 2

    def _log_surrogate(self, target: Target, position: Array, key: Array) -> Array:
        if self.surrogate is None:
            return jnp.zeros(())
        if isinstance(self.surrogate, Filter):
            return eqx.tree_at(lambda t: t.filter, target, self.surrogate).log_density(position, key)
        with explained("The surrogate"):
            value = jnp.asarray(self.surrogate(target.constrain(position), target.data), float)
        if value.shape != ():
            raise ModelError(f"The surrogate must return one number, but returned shape {value.shape}.")
        return target.log_prior(position) + value

    def _surrogate_lack(self, target: Target) -> str | None:
        if not isinstance(self.surrogate, Filter):
            return None
        try:
            target.model.choose_integrator(target.data, self.surrogate)
        except EngineError as error:
            return str(error).partition(";")[0].rstrip(".")
        return None


def _log_gaussian(proposal: Proposal, position: Array) -> Array:
    return log_kernel(position - proposal.mean, proposal.chol_cov) / WIDENING**2
