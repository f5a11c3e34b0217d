"""The No-U-Turn sampler, on BlackJAX's kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine.base import GRADIENT, Estimate
from statespace.core.engine.sampler import Info, Sampler
from statespace.core.engine.start import Start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.core.runtime.late import blackjax
from statespace.numerics.splitmix import as_light

MOST_DENSE = 30


class NutsState(NamedTuple):
    point: Any
    step_size: Array
    inverse_mass: Array
    averaging: Any
    moments: Any

    @property
    def position(self) -> Array:
        return self.point.position


class NUTS(Sampler):
    """The No-U-Turn sampler: Hamiltonian Monte Carlo that picks its own path lengths (Hoffman and Gelman, 2014).

    It is the default of ``ss.fit`` where the likelihood has a gradient. Warm-up follows Stan's windows. The mass matrix
    starts from the prior's spread, and is shrunk toward its own diagonal and not the identity, so that nothing depends
    on the parameters' units.

    The fit's diagnostics count the ``divergences``. Its ``sample_stats`` hold, for each draw, ``diverging``,
    ``energy``, ``tree_depth``, ``n_steps``, ``step_size``, ``acceptance_rate`` and ``lp``.

    Attributes:
        draws: how many draws are kept from each chain; 1000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 1000 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 1 by default.
        target_acceptance: the acceptance rate that the step size is tuned to; 0.85 by default. Raise it toward 1 if
            trajectories diverge.
        max_depth: a trajectory has at most ``2 ** max_depth`` steps; 10 by default.
        dense: whether the mass matrix learns the correlations; by default it does for up to 30 parameters.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.NUTS(chains=2))
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
        >>> fit.sample_stats["diverging"].shape  # chain × draw
        (2, 1000)
    """

    needs = (GRADIENT,)
    not_averaged = ("energy", "tree_depth")

    target_acceptance: float = 0.85
    max_depth: int = count(10)
    dense: bool | None = None

    def __check_init__(self) -> None:
        self.require_between("target_acceptance", 0.01, 0.9999)
        self.require_count("max_depth")

    def run_alone(self, target: Target, key: Array) -> Estimate:
        """A filter's fallback is compiled, and the chains run again, only if a trajectory after warm-up needed it."""
        hasty = target.hasty() if type(self) is NUTS else target
        if hasty is not target:
            found = super().run_alone(hasty, key)
            if not found.diagnostics.pop("nan_rate") and found.status != Status.NO_START:
                return found
        return super().run_alone(target, key)

    def init(self, target: Target, start: Start) -> NutsState:
        dense = target.size <= MOST_DENSE if self.dense is None else self.dense
        inverse_mass = jnp.diag(start.scale**2) if dense else start.scale**2
        return self._new_window(
            blackjax.nuts.init(start.position, target.log_density), jnp.asarray(0.1, float), inverse_mass
        )

    def step(self, target: Target, state: NutsState, key: Array) -> tuple[NutsState, Info]:
        point, info = blackjax.nuts.build_kernel()(
            as_light(key), state.point, target.log_density, state.step_size, state.inverse_mass, self.max_depth
        )
        ends = info.trajectory_leftmost_state.logdensity + info.trajectory_rightmost_state.logdensity
        return state._replace(point=point), {
            "acceptance_rate": info.acceptance_rate,
            "divergence_rate": info.is_divergent,
            "leapfrog_steps": info.num_integration_steps,
            "step_size": state.step_size,
            "energy": info.energy,
            "tree_depth": info.num_trajectory_expansions,
        } | ({"nan_rate": jnp.isnan(ends)} if target.shortcut else {})

    def adapt(self, target: Target, state: NutsState, info: Info, iteration: Array, key: Array) -> NutsState:
        _, average, settle = blackjax.adaptation.step_size.dual_averaging_adaptation(self.target_acceptance)
        _, accumulate, _ = blackjax.adaptation.mass_matrix.welford_algorithm(state.inverse_mass.ndim == 1)
        learning, window_ends = (
            jnp.asarray(blackjax.adaptation.window_adaptation.build_schedule(max(self.warmup, 1)))[iteration] > 0
        )
        averaging = average(state.averaging, info["acceptance_rate"])
        state = state._replace(
            step_size=jnp.where(iteration + 1 == self.warmup, settle(averaging), jnp.exp(averaging.log_step_size)),
            averaging=averaging,
            moments=lax.cond(learning, lambda: accumulate(state.moments, state.position), lambda: state.moments),
        )
        return lax.cond(
            window_ends,
            lambda: self._new_window(state.point, settle(averaging), _learned_mass(state)),
            lambda: state,
        )

    def sample_stats(self, state: NutsState, info: Info) -> Info:
        same = {name: info[name] for name in ("acceptance_rate", "step_size", "energy", "tree_depth")}
        return same | {
            "lp": state.point.logdensity,
            "diverging": info["divergence_rate"],
            "n_steps": info["leapfrog_steps"],
        }

    def report(self, mean_info: Info) -> tuple[Info, dict[Status, Any]]:
        rate = mean_info["divergence_rate"]
        divergences = (rate * self.chains * self.draws * self.thin).round().astype(int)
        return mean_info | {"divergences": divergences}, {Status.DIVERGED: rate > 0.01}

    def _new_window(self, point: Any, step_size: Array, inverse_mass: Array) -> NutsState:
        averaging = blackjax.adaptation.step_size.dual_averaging_adaptation(self.target_acceptance)[0](step_size)
        moments = blackjax.adaptation.mass_matrix.welford_algorithm(inverse_mass.ndim == 1)[0](len(inverse_mass))
        return jax.tree.map(jnp.asarray, NutsState(point, step_size, inverse_mass, averaging, moments))


def _learned_mass(state: NutsState) -> Array:
    cov, draws, _ = blackjax.adaptation.mass_matrix.welford_algorithm(state.inverse_mass.ndim == 1)[2](state.moments)
    variances = cov if cov.ndim == 1 else jnp.diagonal(cov)
    if cov.ndim == 2:
        trust = draws / (draws + 0.1 + len(cov) ** 2 / 5)
        cov = trust * cov + (1 - trust) * jnp.diag(variances)
    return jnp.where((variances > 0).all(), cov, state.inverse_mass)
