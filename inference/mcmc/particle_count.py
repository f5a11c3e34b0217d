"""Choosing the number of particles for particle MCMC, from the variance of the log likelihood.

A variance near one costs least for each effective draw (Pitt et al., 2012; Doucet et al., 2015). It is measured in
the middle of a pilot chain, and falls in proportion to the particles once there are enough of them.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from statespace.core.engine.start import find_start
from statespace.core.engine.target import Target
from statespace.core.errors import ConvergenceWarning, warn
from statespace.core.runtime import compiled
from statespace.core.runtime.threads import on_all_cores
from statespace.inference.mcmc.adaptive import AdaptiveMH

VARIANCE = 1.0
FEWEST, FIRST, MOST = 16, 256, 65_536
RUNS, PILOTS = 32, 2
PILOT_STEPS = 200
"""And half as many again for each parameter."""

RELIABLE = 6.0
"""Past this variance the pilot is run again, with more particles."""


def with_chosen_particles(target: Target, key: Array) -> tuple[Target, dict[str, Any]]:
    """The target through a filter of that many ``particles``; and these, with their ``log_likelihood_variance``."""
    automatic: Any = target.filter
    wanted, center, variance = float(FIRST), np.zeros(0), math.inf
    for attempt in range(6):
        particles, own_key = int(float(f"{wanted:.2g}")), jax.random.fold_in(key, 0xA070 + attempt)
        target = dataclasses.replace(target, filter=dataclasses.replace(automatic, particles=particles))
        center = _center(target, own_key) if variance > RELIABLE else center
        values = np.concatenate(_in_parallel(_estimates, target, center, own_key))
        variance = float(values.var(ddof=1)) if np.isfinite(values).all() else math.inf
        wanted = min(max(particles * min(variance / VARIANCE, 8.0), FEWEST), MOST)
        if 2 / 3 < wanted / particles < 3 / 2 or np.isnan(values).all():
            break
    if variance > 3 * VARIANCE and np.isfinite(values).any():
        warn(
            f"With {particles:,} particles the log likelihood of {target.model.model_name} still has a variance of "
            f"{variance:.3g}, so the chains will stick: try another method of ParticleFilter.",
            ConvergenceWarning,
        )
    return target, {"particles": particles, "log_likelihood_variance": variance}


def _in_parallel(function: Any, *arguments: Any) -> list[Any]:
    return on_all_cores(lambda number: compiled.run(function, *arguments, number), np.arange(PILOTS))


def _center(target: Target, key: Array) -> np.ndarray:
    """That of the better pilot's second half."""
    positions, densities = map(np.array, zip(*_in_parallel(_pilot, target, key), strict=True))
    return positions[np.argmax(np.nan_to_num(densities, nan=-np.inf))]


def _pilot(target: Target, key: Array, number: Array) -> tuple[Array, Array]:
    """A chain that is all warm-up, in which the likelihood is estimated afresh at each step, and so cannot stick."""
    steps = PILOT_STEPS * (2 + target.size) // 2
    sampler, (start_key, chain_key) = AdaptiveMH(warmup=steps), jax.random.split(jax.random.fold_in(key, number))

    def advance(state: Any, iteration: Any) -> tuple[Any, tuple[Array, Array]]:
        step_key, adapt_key = jax.random.split(jax.random.fold_in(chain_key, iteration))
        state = sampler.adapt(target, *sampler.step(target, state, step_key), iteration, adapt_key)
        return state, (state.position, state.log_density)

    trace = lax.scan(advance, sampler.init(target, find_start(target, start_key)), np.arange(steps))[1]
    return trace[0][steps // 2 :].mean(0), trace[1][steps // 2 :].mean()


def _estimates(target: Target, position: Array, key: Array, number: Array) -> Array:
    keys = jax.random.split(jax.random.fold_in(key, PILOTS + number), RUNS)
    return lax.map(lambda key: target.log_likelihood(position, key), keys)
