"""Particle filters, and smoothing by backward simulation."""

import functools
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter, Innovation, Keep
from statespace.core.errors import InputError, listing
from statespace.core.method import Need, count
from statespace.core.model import distributions
from statespace.core.model.system import System
from statespace.core.runtime.inline import vectorized
from statespace.inference.filters import needs, proposals, twisted
from statespace.inference.filters.mixtures import mixture_innovation
from statespace.inference.filters.path_mode import Guide, Path
from statespace.numerics.batches import any_in_batch
from statespace.numerics.resampling import systematic
from statespace.numerics.splitmix import as_light
from statespace.numerics.trees import choose
from statespace.numerics.weights import even_weights, weighted_moments

_NEEDS: dict[str, tuple[Need, ...]] = {
    "bootstrap": (),
    "auxiliary": (needs.CONTINUOUS_STATE, needs.STATE_MOMENTS),
    "guided": (needs.GAUSSIAN_STATE, needs.SMOOTH_OBSERVATION),
    "twisted": (needs.GAUSSIAN_STATE, needs.SMOOTH_OBSERVATION),
}
BACKWARD_MOVES = 3
CHECKED_PATHS = 64


class Cloud(NamedTuple):
    """Particles (particle × state), their normalised log weights, and each one's parent in the cloud before.

    Attributes:
        log_twist: the part of each log weight that stands for the rows still to come.
        lost: how many particles have been lost so far, since the model gave them NaN.
    """

    particles: Array
    log_weights: Array
    parents: Array
    key: Any
    log_twist: Any = None
    lost: Any = None


class ParticleFilter(Filter):
    """The particle filter, or sequential Monte Carlo, for any state-space model.

    Its likelihood is a random, unbiased estimate with no gradient. So fit through it with a Metropolis sampler such as
    ``AdaptiveMH``, which is then particle MCMC, or with ``IteratedFiltering``. It smooths by backward simulation. A
    particle to which the model gives NaN, as its state or its density, is lost: it counts as impossible.

    Attributes:
        particles: how many to carry; 1000 by default. For particle MCMC, ``"auto"`` has ``ss.fit`` take as many as give
            the log likelihood a variance of about one, in the middle of the posterior.
        method: how the particles move. ``"bootstrap"``, the default, moves them by the transition (Gordon, Salmond and
            Smith, 1993). ``"auxiliary"`` resamples with the next observation in view (Pitt and Shephard, 1999).
            ``"guided"`` moves each by a Gaussian fitted to that observation, which is best when the noise is small.
            ``"twisted"`` moves and weights them with all the later rows in view, through ``PathLaplace``'s
            approximation (the ψ-APF of Vihola, Helske and Franks, 2020), and needs the fewest. Its filtered states and
            innovations are the guided ones.
        resample_below: resample, systematically, when the relative effective sample size falls below this; 0.5 by
            default.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> exact = ss.log_likelihood(model, data, truth, ss.Kalman())
        >>> bool(abs(ss.log_likelihood(model, data, truth, ss.ParticleFilter(5000), seed=1) - exact) < 1)
        True
    """

    needs: ClassVar[tuple[Need, ...]] = ()
    random = True

    particles: int = count(1000)
    method: Literal["bootstrap", "auxiliary", "guided", "twisted"] = "bootstrap"
    resample_below: float = 0.5

    def __check_init__(self) -> None:
        if not self.is_automatic:
            self.require_count("particles", 2)
        self.require_between("resample_below", 0.0, 1.0)
        if self.method not in _NEEDS:
            raise InputError(f"ParticleFilter's method is {listing(_NEEDS, 'or')}, not {self.method!r}.")

    def all_needs(self) -> tuple[Need, ...]:
        return _NEEDS[self.method]

    @property
    def looks_ahead(self) -> bool:
        return self.method == "twisted"

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.particles, str) and self.particles == "auto"

    @property
    def counts_losses(self) -> bool:
        """Whether its likelihood is that of ``scan``, whose last cloud has the count."""
        return not self.looks_ahead and type(self).__module__.startswith("statespace.")

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        return self._twisted(system, data, key)[0] if self.looks_ahead else super().log_likelihood(system, data, key)

    def scan(self, system: System, data: Data, key: Array, keep: Keep | None = None) -> tuple[Cloud, Array, Any]:
        last, log_likelihood, kept = super().scan(system, data, key, keep)
        return last, self.log_likelihood(system, data, key) if self.looks_ahead else log_likelihood, kept

    def history(self, system: System, data: Data, key: Array) -> tuple[Cloud, Array, Innovation]:
        if not self.looks_ahead:
            return super().history(system, data, key)
        log_likelihood, clouds = self._twisted(system, data, key)
        return clouds, log_likelihood, super().scan(system, data, key, lambda _, row: row)[2]

    def init(self, system: System, key: Array) -> Cloud:
        first_key, key = jax.random.split(key)
        count = self._count
        particles = vectorized(system.draw_initial)(jax.random.split(as_light(first_key), count))
        return Cloud(particles, even_weights(count), jnp.arange(count, dtype=jnp.int32), key, lost=jnp.zeros((), int))

    def step(self, system: System, belief: Cloud, y: Array, step: Step) -> tuple[Cloud, Innovation]:
        resample_key, move_key, check_key = jax.random.split(jax.random.fold_in(as_light(belief.key), step.index), 3)
        log_chances = belief.log_weights
        if self.method == "auxiliary":
            log_chances = proposals.look_ahead(system, belief.particles, belief.log_weights, y, step)
        before = self._resample(belief, log_chances, resample_key)
        particles, gains = self._propose(system, before.particles, y, step, move_key)
        cloud, log_likelihood = weighed_without_the_lost(before, particles, gains)
        if self.method == "bootstrap":
            predicted = before._replace(particles=jnp.where(step.dt > 0, particles, before.particles))
        else:
            predicted = belief._replace(particles=proposals.moved(system, belief.particles, step, check_key))
        return cloud, _innovation(system, predicted, y, step)._replace(log_likelihood=log_likelihood)

    def details(self, belief: Cloud) -> dict[str, Array]:
        return {} if belief.lost is None else {"lost_particles": belief.lost}

    def smoothed_details(self, system: System, beliefs: Cloud, steps: Step, key: Array) -> dict[str, Array]:
        return self.details(beliefs)

    def moments(self, belief: Cloud) -> tuple[Array, Array]:
        return weighted_moments(belief.particles, jnp.exp(belief.log_weights))

    def sample(self, belief: Cloud, key: Array, count: int) -> Array:
        return belief.particles[_pick(belief, key, count)]

    def smooth(self, system: System, beliefs: Cloud, steps: Step, key: Array) -> tuple[Array, Array]:
        paths = self.sample_paths(system, beliefs, steps, key, self.particles)
        return jax.vmap(weighted_moments, (1, None))(paths, jnp.exp(even_weights(self.particles)))

    def sample_paths(self, system: System, beliefs: Cloud, steps: Step, key: Array, count: int) -> Array:
        """Follow each path back to its parent, then offer it others by Metropolis steps (Bunch and Godsill, 2013).

        The cost is linear in the particles, and a transition that has no density keeps the parents.
        """
        return _backward(system, beliefs, steps, key, count)[0]

    def degenerate(self, system: System, beliefs: Cloud, steps: Step, key: Array) -> Array:
        """Paths come in no order, so the share that equal their neighbour is one over their effective number."""
        is_simulated = not system.structure.transition.has_density
        if system.structure.initial.discrete and not is_simulated:
            return super().degenerate(system, beliefs, steps, key)
        paths, ancestors = _backward(system, beliefs, steps, key, CHECKED_PATHS)
        spread = jnp.ptp(beliefs.particles, axis=1) > 1e-9 * jnp.abs(beliefs.particles).max(1)
        if is_simulated:
            return ((ancestors == jnp.roll(ancestors, 1, 0)).mean(0) > 0.5) & spread.any(1)
        alike = (paths == jnp.roll(paths, 1, 0)).mean(0) > 0.5
        return (alike & (spread.cumsum(0) > 0) & (paths != jnp.round(paths)).any(0)).any(1)

    @property
    def _count(self) -> int:
        if self.is_automatic:
            raise InputError('Only ss.fit chooses a number for particles="auto": give one, or pass the fit itself.')
        return self.particles

    def _propose(self, system: System, particles: Array, y: Array, step: Step, key: Array) -> tuple[Array, Array]:
        if self.method in ("guided", "twisted"):
            return proposals.guided(system, particles, y, step, key)

        def guided_first() -> tuple[Array, Array]:
            return jax.vmap(lambda key: proposals.first(system, y, step, key))(jax.random.split(key, self.particles))

        from_transition = functools.partial(proposals.bootstrap, system, particles, y, step, key)
        return (
            lax.cond(step.index == 0, guided_first, from_transition)
            if proposals.can_guide_first(system)
            else from_transition()
        )

    def _twisted(self, system: System, data: Data, key: Array) -> tuple[Array, Cloud]:
        """The log likelihood, and the stacked clouds."""
        path, (first_key, key) = Path.of(system, data), jax.random.split(as_light(key))
        first, guides = twisted.guides(path)

        def one_row(cloud: Cloud, row: tuple[Guide, Any]) -> tuple[Cloud, tuple[Array, Cloud]]:
            guide, own = row
            resample_key, move_key = jax.random.split(jax.random.fold_in(key, own.observed.index))
            cloud = self._resample(cloud, cloud.log_weights, resample_key)
            particles, gains, log_twist = twisted.move(path, guide, own, cloud.particles, move_key)
            cloud, term = _weighed(cloud, particles, gains + log_twist - cloud.log_twist)
            cloud = cloud._replace(log_twist=log_twist)
            return cloud, (term, cloud)

        particles, gains, log_twist = twisted.start(path, first, self._count, first_key)
        even = Cloud(particles, even_weights(self.particles), jnp.arange(self.particles, dtype=jnp.int32), None)
        cloud, term = _weighed(even, particles, gains + log_twist)
        terms, clouds = lax.scan(one_row, cloud._replace(log_twist=log_twist), (guides, path.rows))[1]
        return term + terms.sum(), clouds

    def _resample(self, cloud: Cloud, log_chances: Array, key: Array) -> Cloud:
        chances = jnp.exp(log_chances)

        def resampled() -> Cloud:
            parents = systematic(key, chances)
            correction = (cloud.log_weights - log_chances)[parents] if self.method == "auxiliary" else 0.0
            particles, log_twist = jax.tree.map(lambda x: x[parents], (cloud.particles, cloud.log_twist))
            return Cloud(
                particles, even_weights(self.particles) + correction, parents, cloud.key, log_twist, cloud.lost
            )

        degenerate = 1 / (chances**2).sum() < self.resample_below * self.particles
        kept = cloud._replace(parents=jnp.arange(self.particles, dtype=jnp.int32))
        return lax.cond(any_in_batch(degenerate), lambda: choose(degenerate, resampled(), kept), lambda: kept)


def _weighed(cloud: Cloud, particles: Array, gains: Array) -> tuple[Cloud, Array]:
    """The cloud at these particles, and the log of the mean gain in weight."""
    log_weights = cloud.log_weights + gains
    total = jax.nn.logsumexp(log_weights)
    # If no particle survives, the log likelihood says so, and the resampler must still get valid weights.
    log_weights = jnp.where(jnp.isfinite(total), log_weights - total, even_weights(len(gains)))
    return cloud._replace(particles=particles, log_weights=log_weights), total


def weighed_without_the_lost(cloud: Cloud, particles: Array, gains: Array) -> tuple[Cloud, Array]:
    """The same. A lost particle gets no weight, and another's state. If all are lost, the log likelihood is NaN."""

    def cleared() -> tuple[Array, Array, Any]:
        broken = jnp.isnan(gains) | ~jnp.isfinite(particles).all(1)
        alive = cloud.log_weights > -jnp.inf
        nothing = jnp.where((alive & ~broken).any(), -jnp.inf, jnp.nan)
        states = jnp.where(broken[:, None], particles[jnp.argmin(broken)], particles)
        lost = None if cloud.lost is None else cloud.lost + (alive & broken).sum()
        return states, jnp.where(broken, nothing, gains), lost

    is_spoiled = jnp.isnan(gains.sum()) | ~jnp.isfinite(particles.ravel().sum())
    particles, gains, lost = lax.cond(any_in_batch(is_spoiled), cleared, lambda: (particles, gains, cloud.lost))
    return _weighed(cloud._replace(lost=lost), particles, gains)


def _backward(system: System, beliefs: Cloud, steps: Step, key: Array, count: int) -> tuple[Array, Array]:
    """Paths (draw × time × state), and which of each cloud's particles they pass through."""

    def retreat(later: tuple[Array, Array], row: tuple[Cloud, Step]) -> tuple[tuple[Array, Array], Any]:
        (states, chosen), (cloud, step) = later, row
        step_key = jax.random.fold_in(key, step.index + 1)
        if system.structure.transition.has_density:
            offer = functools.partial(_rechoose, system, cloud, chosen, states, step, step_key)
            chosen = lax.cond(step.dt > 0, offer, lambda: later[1])
        return (cloud.particles[chosen], cloud.parents[chosen]), (cloud.particles[chosen], chosen)

    last = jax.tree.map(lambda x: x[-1], beliefs)
    chosen = _pick(last, jax.random.fold_in(key, 0), count)
    paths, places = lax.scan(retreat, (last.particles[chosen], chosen), (beliefs, steps.following()), reverse=True)[1]
    return paths.swapaxes(0, 1), places.T


def _pick(cloud: Cloud, key: Array, count: int) -> Array:
    """Independent draws of a particle's index, in no order."""
    return jax.random.choice(key, len(cloud.particles), (count,), p=jnp.exp(cloud.log_weights)).astype(jnp.int32)


def _rechoose(system: System, cloud: Cloud, chosen: Array, later: Array, step: Step, key: Array) -> Array:
    def log_transition(index: Array, to: Array) -> Array:
        shaped = to.reshape(system.structure.transition.shape).astype(float)
        log_density = distributions.log_density(system.transition(cloud.particles[index], step), shaped)
        return log_density if cloud.log_twist is None else log_density - cloud.log_twist[index]

    def move(chosen: Array, key: Array) -> tuple[Array, None]:
        pick_key, accept_key = jax.random.split(key)
        offered = _pick(cloud, pick_key, len(chosen))
        log_ratio = jax.vmap(log_transition)(offered, later) - jax.vmap(log_transition)(chosen, later)
        return jnp.where(jnp.log(jax.random.uniform(accept_key, chosen.shape)) < log_ratio, offered, chosen), None

    return lax.scan(move, chosen, jax.random.split(key, BACKWARD_MOVES))[0]


def _innovation(system: System, predicted: Cloud, y: Array, step: Step) -> Innovation:
    """Compare ``y`` with the cloud as the transition moved it. The compiler drops this if it is not used."""
    if not system.structure.observation.has_moments:
        return Innovation.blank(y)
    y, step = system.as_observed(y, step)
    means, covs = jax.vmap(lambda x: distributions.moments(system.observation(x, step)))(predicted.particles)
    sound = jnp.isfinite(means).all(1) & ~jnp.isnan(covs).reshape(len(covs), -1).any(1)
    means, covs = (jnp.where(sound, x.T, 0.0).T for x in (means, covs))
    return mixture_innovation(y, means, covs, jax.nn.softmax(jnp.where(sound, predicted.log_weights, -jnp.inf)))
