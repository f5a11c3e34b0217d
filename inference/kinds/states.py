"""State-space models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.series import Data, Step, require_time_order
from statespace.core.engine.filter import Filter
from statespace.core.errors import EngineError
from statespace.core.method import refuse, require_kind
from statespace.core.model import distributions
from statespace.core.model.base import Params
from statespace.core.model.integrator import Integrator
from statespace.core.model.states import StateSpace
from statespace.core.model.structure import Structure, require_start_before_data, require_whole_rows, structure
from statespace.core.model.system import System
from statespace.core.runtime import compiled
from statespace.inference.filters import structured_smoother
from statespace.inference.filters.diffuse import DiffuseKalman
from statespace.inference.filters.kalman import Kalman
from statespace.inference.filters.moment_matching import row_filter
from statespace.inference.filters.particle import ParticleFilter
from statespace.inference.filters.rao_blackwell import RaoBlackwellFilter
from statespace.inference.filters.regimes import RegimeFilter, differ_by_labels, hidden_chain
from statespace.inference.filters.structured import Shortcut
from statespace.inference.filters.unscented import UKF
from statespace.numerics import markov


class StateSpaceModel(StateSpace):
    """The base of a state-space model: a hidden Markov process that is observed with noise.

    Write ``prior``, ``initial``, ``transition`` and ``observation``. States and observations are scalars or vectors.
    The model names no algorithm: the filter is chosen from what these methods compute. Rows with the same time observe
    the same state, so ``transition`` only ever moves the state over a positive ``step.dt``.

    Two attributes are optional. ``state_names`` names the state's coordinates in frames and plots. ``accumulators``
    names, or numbers, those that restart from zero after each row, such as a total of new cases.

    Examples:
        >>> from numpyro import distributions as dist
        >>> class LocalLevel(ss.StateSpaceModel):
        ...     def prior(self):
        ...         return {"level_sd": dist.HalfNormal(2.0), "noise_sd": dist.HalfNormal(2.0)}
        ...     def initial(self, p):
        ...         return dist.Normal(0.0, 3.0)
        ...     def transition(self, p, x, step):
        ...         return dist.Normal(x, p["level_sd"] * step.dt**0.5)
        ...     def observation(self, p, x, step):
        ...         return dist.Normal(x, p["noise_sd"])
        >>> ss.filter(LocalLevel(), ss.Data([0.3, 1.1, 0.8]), {"level_sd": 0.5, "noise_sd": 1.0}).engine
        'Kalman'
    """

    sequential = True

    def check(self, data: Data) -> None:
        super().check(data)
        require_time_order(data)
        require_whole_rows(self, data)
        require_start_before_data(self, data)

    def check_design(self, design: Data) -> None:
        require_time_order(design)
        require_start_before_data(self, design)

    def choose_integrator(self, data: Data, named: Any) -> Filter:
        """The named filter if it fits; else the model's own; else the best that applies."""
        if named is not None:
            require_kind(named, Filter, "a filter")
        chosen = compiled.inspect(_suited_filter, self, data, named)
        return chosen if named is None else named

    def shortcut(self, data: Data, integrator: Integrator | None) -> Integrator | None:
        return integrator.shortcut(structure(self, data), data) if integrator and _is_plain(self) else None

    def counting_losses(self, p: Params, data: Data, integrator: Any, key: Array) -> tuple[Array, Any]:
        if not (_is_plain(self) and isinstance(integrator, ParticleFilter) and integrator.counts_losses):
            return super().counting_losses(p, data, integrator, key)
        last, log_likelihood, _ = integrator.scan(System(self, data, p), data, key)
        return log_likelihood, last.lost

    def pointwise_terms(self, p: Params, data: Data, integrator: Any, key: Array) -> Array:
        """Each row's log density given the rows before. One that only settles a diffuse start has none.

        Through a filter's shortcut, all are NaN if the filter itself is needed.
        """
        if not _is_plain(self):
            return jnp.full(len(data), jnp.nan)
        system, is_lost = System(self, data, p), jnp.asarray(False)
        if isinstance(integrator, Shortcut):
            found = structured_smoother.smooth(system, data, integrator.flat, integrator.even, key, 0)
            rows, is_lost, flat = found.innovations, found.lost, integrator.flat
        else:
            rows = Filter.scan(integrator, system, data, key, lambda _, row: row)[2]
            flat = integrator.diffuse_in(system.structure)
        seen = ~jnp.isnan(self.counted_y(p, data)).reshape(len(data), -1)
        counted = seen.any(1) & ~is_lost
        if any(flat):
            counted &= ~(seen & jnp.isinf(jnp.diagonal(rows.cov, axis1=1, axis2=2))).any(1)
        return jnp.where(counted, rows.log_likelihood, jnp.nan)

    def unbiased_integrators(self, data: Data, integrator: Integrator | None, particles: int) -> list[Integrator]:
        parts = structure(self, data)
        if not isinstance(integrator, Filter) or integrator.random or integrator.exact or parts.linear_gaussian:
            return []
        both = ParticleFilter(particles, "twisted"), ParticleFilter(particles)
        return [engine for engine in both if not engine.unmet(parts)]

    def differ_by_labels(self, data: Data, integrator: Integrator | None, chains: Params) -> bool:
        is_exact = isinstance(integrator, RegimeFilter)
        return is_exact and differ_by_labels(np.asarray(compiled.run(_regime_probabilities, self, data, chains)))

    def diffuse_states(self, data: Data, integrator: Integrator | None) -> int:
        return sum(integrator.diffuse_in(structure(self, data))) if isinstance(integrator, Filter) else 0

    def draw_data(self, p: Params, design: Data, key: Array) -> tuple[Array, Array]:
        system, steps = System(self, design, p), design.steps()
        first_key, walk_key, observe_key = jax.random.split(key, 3)
        states = system.walk(system.draw_initial(first_key), steps, walk_key)
        return system.observe(states, steps, observe_key), states

    def counted_y(self, p: Params, data: Data) -> Array:
        if not structure(self, data).observation.masked:
            return data.y
        return jax.vmap(System(self, data, p).as_observed)(*data.rows())[0].reshape(data.y.shape)

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        system, own = System(self, data, p), data.steps()
        x = distributions.any_value(system.initial()).ravel()
        x = x.astype(system.structure.dtype)

        def row(y: Array | None, step: Step) -> Any:
            move = [jnp.where(step.dt > 0, leaf, 0) for leaf in distributions.arguments(system.transition(x, step))]
            if y is None:
                return move, distributions.arguments(system.observation(x, step))
            y, step = system.as_observed(y, step)
            return move, distributions.log_vector(system.observation(x, step), y, on_support=True)

        steps = own if steps is None else Step(steps.t, steps.dt, steps.index, own.inputs)
        return jax.vmap(row)(None if data.y is None else data.y.reshape(len(data), -1), steps)


def _is_plain(model: StateSpaceModel) -> bool:
    """Whether its likelihood is its filter's."""
    return type(model).integrated_log_likelihood is StateSpace.integrated_log_likelihood


def _regime_probabilities(model: StateSpaceModel, data: Data, chains: Params) -> Array:
    return jax.lax.map(lambda p: markov.posterior(hidden_chain(System(model, data, p), data)).states, chains)


def _suited_filter(model: StateSpaceModel, data: Data, named: Filter | None) -> Any:
    parts = structure(model, data)
    if parts.diffuse and not parts.linear_gaussian:
        raise EngineError(
            f"Only a linear-Gaussian model can start diffuse, which {model.model_name} is not: give its first state a "
            "wide normal distribution."
        )
    chosen = named or model.default_filter() or _best_filter(parts)
    if problem := chosen.unmet(parts):
        raise refuse(problem, Filter, parts)
    return chosen


def _best_filter(parts: Structure) -> Filter:
    if parts.linear_gaussian:
        return DiffuseKalman() if parts.diffuse else Kalman()
    if parts.finite:
        return RegimeFilter()
    if not RaoBlackwellFilter().unmet(parts):
        return RaoBlackwellFilter()
    if parts.initial.gaussian and parts.transition.gaussian:
        if parts.observation.gaussian and parts.observation.constant_noise:
            return UKF()
        if parts.observation.smooth:
            return row_filter(parts)
    return ParticleFilter()
