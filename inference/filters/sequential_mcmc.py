"""The MCMC-based particle filter: §4.2.6 of Cao, *Inference and Characterization of Planar Trajectories*."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Step
from statespace.core.engine.filter import Innovation
from statespace.core.errors import InputError
from statespace.core.method import Need, count
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.core.runtime.inline import vectorized
from statespace.inference.filters import needs
from statespace.inference.filters.particle import Cloud, ParticleFilter
from statespace.numerics.resampling import systematic
from statespace.numerics.splitmix import as_light
from statespace.numerics.trees import choose
from statespace.numerics.weights import even_weights


class _Link(NamedTuple):
    """Where one chain is: a particle of the last row, a state, and the new row's log density there."""

    parent: Array
    x: Array
    fit: Array


class MCMCFilter(ParticleFilter):
    """Sequential MCMC: a particle filter whose particles at each row are drawn by Markov chains (Pang et al., 2008).

    The chains run on the row's state and the one before, so the transition must have a density. A sweep proposes both
    anew, then the earlier state alone, and then the new one alone. The chains begin at an importance resample, so they
    need no burn-in, and the likelihood stays unbiased. It is slower than ``ParticleFilter``, so try that first.

    Attributes:
        particles: how many draws are kept at each row; 1000 by default.
        chains: how many chains share those draws; 100 by default.
        method: must stay ``"bootstrap"``, since it proposes from the transition.
        resample_below: must stay 1, since it resamples at every row.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> exact = ss.log_likelihood(model, data, truth, ss.Kalman())
        >>> bool(abs(ss.log_likelihood(model, data, truth, ss.MCMCFilter()) - exact) < 3)
        True
    """

    needs = (needs.TRANSITION_DENSITY,)

    resample_below: float = eqx.field(default=1.0, kw_only=True)
    chains: int = count(100)

    def __check_init__(self) -> None:
        self.require_count("chains")
        if self.method != "bootstrap" or self.resample_below != 1.0:
            raise InputError(
                "MCMCFilter proposes from the transition and resamples at every row: it takes no other way."
            )

    def all_needs(self) -> tuple[Need, ...]:
        return self.needs

    def step(self, system: System, belief: Cloud, y: Array, step: Step) -> tuple[Cloud, Innovation]:
        cloud, innovation = super().step(system, belief, y, step)
        key = jax.random.fold_in(as_light(belief.key), ~step.index)
        is_sound = (step.dt > 0) & jnp.isfinite(innovation.log_likelihood)
        return lax.cond(is_sound, lambda: self._sampled(system, belief, cloud, y, step, key), lambda: cloud), innovation

    def _sampled(self, system: System, last: Cloud, cloud: Cloud, y: Array, step: Step, key: Array) -> Cloud:
        chains = min(self.chains, self.particles)
        start_key, sweep_key = jax.random.split(key)
        starts = systematic(start_key, jnp.exp(cloud.log_weights), chains)
        fits = vectorized(lambda x: system.log_observation(x, y, step))(cloud.particles[starts])
        keys = jax.random.split(sweep_key, (-(-self.particles // chains), chains))
        sweep = vectorized(lambda link, key: _sweep(system, last, link, y, step, key))
        first = _Link(cloud.parents[starts], cloud.particles[starts], fits)
        links: Any = lax.scan(lambda links, keys: (sweep(links, keys),) * 2, first, keys)[1]
        parents, particles = (x.reshape(-1, *x.shape[2:])[: self.particles] for x in links[:2])
        return cloud._replace(particles=particles, log_weights=even_weights(self.particles), parents=parents)


def _sweep(system: System, last: Cloud, link: _Link, y: Array, step: Step, key: Array) -> _Link:
    """Each proposal cancels the factors that it is drawn from, which leaves the ratios below."""
    pick_key, joint_key, own_key, angle_key, accept_key = jax.random.split(key, 5)
    others = (jax.random.uniform(pick_key, (2,)) * len(last.particles)).astype(jnp.int32)
    thresholds = jnp.log(jax.random.uniform(accept_key, (3,)))

    def moved(parent: Array) -> Any:
        return system.transition(last.particles[parent], step)

    def linked(parent: Array, x: Array) -> _Link:
        return _Link(parent, x, jnp.where(jnp.isfinite(x).all(), system.log_observation(x, y, step), -jnp.inf))

    def log_link(parent: Array) -> Array:
        return last.log_weights[parent] + distributions.log_vector(moved(parent), link.x)

    both = linked(others[0], distributions.sample(moved(others[0]), joint_key).astype(link.x.dtype))
    gain = both.fit + last.log_weights[both.parent] - link.fit - last.log_weights[link.parent]
    link = choose(thresholds[0] < gain, both, link)
    link = choose(thresholds[1] < log_link(others[1]) - log_link(link.parent), link._replace(parent=others[1]), link)

    x = distributions.sample(moved(link.parent), own_key).astype(link.x.dtype)
    if system.structure.transition.gaussian:  # a Crank–Nicolson step of a random length, which suits sharp rows too
        mean, share = distributions.moments(moved(link.parent))[0], 30.0 ** -jax.random.uniform(angle_key)
        x = mean + jnp.sqrt(1 - share**2) * (link.x - mean) + share * (x - mean)
    alone = linked(link.parent, x)
    return choose(thresholds[2] < alone.fit - link.fit, alone, link)
