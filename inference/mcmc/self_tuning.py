"""Random-walk Metropolis, one coordinate at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.engine.sampler import Info
from statespace.core.engine.start import Start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.method import count
from statespace.inference.mcmc.metropolis import Metropolis, refresh, retune, try_move


class CoordinateState(NamedTuple):
    position: Array
    log_density: Array
    step_sizes: Array


class SelfTuningMH(Metropolis):
    """Componentwise random-walk Metropolis, in which each coordinate's step size tunes itself.

    Use it where the parameters are nearly independent. It is Algorithm 5.1 of Cao, *Inference and Characterization of
    Planar Trajectories*. One step here updates as many randomly chosen coordinates as there are. The tuning dies down,
    and stops when warm-up ends.

    Attributes:
        draws: how many draws are kept from each chain; 5000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 1000 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 1 by default.
        target_acceptance: the acceptance rate that each coordinate is tuned to (Cao's α); 0.44 by default.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.SelfTuningMH(chains=2))
        >>> round(fit.params["slope"]), truth["slope"]
        (2, 2.0)
    """

    needs = ()

    warmup: int = count(1000)
    target_acceptance: float = 0.44

    def __check_init__(self) -> None:
        self.require_between("target_acceptance", 0.01, 0.99)

    def init(self, target: Target, start: Start) -> CoordinateState:
        return CoordinateState(start.position, start.log_density, start.scale)

    def step(self, target: Target, state: CoordinateState, key: Array) -> tuple[CoordinateState, Info]:
        def update(state: CoordinateState, key: Array) -> tuple[CoordinateState, Info]:
            pick_key, noise_key, move_key = jax.random.split(key, 3)
            picked = jnp.arange(target.size) == jax.random.randint(pick_key, (), 0, target.size)
            jump = picked * state.step_sizes * jax.random.normal(noise_key)
            state, info = try_move(target, state, state.position + jump, move_key)
            return state, info | {"tried": picked, "accepted": picked & info["acceptance_rate"]}

        state, infos = lax.scan(update, state, jax.random.split(key, target.size))
        return state, {name: values.mean(0, dtype=float) for name, values in infos.items()}

    def adapt(
        self, target: Target, state: CoordinateState, info: Info, iteration: Array, key: Array
    ) -> CoordinateState:
        shrink = target.size * 0.5 / (1 + iteration / 25)  # b in the thesis; the info holds shares, not counts
        step_sizes = retune(state.step_sizes, info["accepted"], info["tried"], self.target_acceptance, shrink)
        return refresh(target, state._replace(step_sizes=step_sizes), key)

    def report(self, mean_info: Info) -> tuple[Info, dict[Status, Any]]:
        rates = {name: mean_info[name] for name in ("acceptance_rate", "nan_rate")}
        return super().report(rates | {"acceptance_by_coordinate": mean_info["accepted"] / mean_info["tried"]})
