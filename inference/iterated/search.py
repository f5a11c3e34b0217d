"""The iterations of IF2: particle filters in which the parameters take a random walk that dies down.

The walk tunes itself. Its covariance over one pass through the data is a multiple of the swarm's second moment about
its last mean. That grows along a slope, and settles near the inverse of the information at a peak, whatever the units.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.data.panel import Packed
from statespace.core.data.series import Data
from statespace.core.engine.start import candidates
from statespace.core.engine.target import Target
from statespace.core.model import distributions, params
from statespace.core.model.dependence import needed
from statespace.core.model.system import System
from statespace.core.runtime import compiled
from statespace.core.runtime.inline import normal, vectorized
from statespace.inference.kinds.pooled import Pooled
from statespace.inference.sequential import swarm
from statespace.inference.sequential.swarm import Swarm
from statespace.numerics import small
from statespace.numerics.batches import any_in_batch
from statespace.numerics.splitmix import as_light
from statespace.numerics.trees import choose
from statespace.numerics.weights import even_weights, weighted_moments

COOLING = (1.2, 0.25)
"""That multiple, in the first and the last iteration."""

MOST_STEPS = 100
"""Of the walk, along one series. In a longer one it steps every few rows, and further."""

PRIOR_POWER = (1.0, 0.01)
"""The power of the prior by which a pass begins. It keeps the early search off the plateaus at a support's edges."""


class Search(NamedTuple):
    """One start's progress.

    Attributes:
        positions: the swarm.
        spread: its second moment, smoothed over the iterations.
        scale: the prior's spread in each coordinate.
        projection: keeps the walk to a plane, for a profile.
        means, log_likelihoods: after each iteration. The second is that of the model with wandering parameters.
    """

    iteration: Array
    positions: Array
    spread: Array
    scale: Array
    projection: Array
    means: Array
    log_likelihoods: Array


def one_series(target: Target) -> tuple[Any, Data]:
    """The model and its data; for a panel, the model of one series, and the longest."""
    model, data = target.model, target.data
    if isinstance(model, Pooled) and isinstance(data, Packed):
        return model.model, data.one(int(np.argmax(data.lengths)))
    return model, data


def begin(target: Target, particles: int, iterations: int, key: Array) -> Search:
    """The swarm begins as copies of a few draws from the prior, and stays near any starting values."""
    found = candidates(target, key)
    reach = jnp.where(target.bounded, jnp.minimum(found.scale, 1.0), found.scale) / 2
    reach *= np.where(target.coordinates(list(target.start)), 0.2, 1.0)
    positions = found.positions[np.arange(particles) % len(found.positions)]
    blank = jnp.zeros((iterations, target.size)), jnp.zeros(iterations)
    return Search(jnp.zeros((), int), positions, jnp.diag(reach**2), found.scale, jnp.eye(target.size), *blank)


def resumed(like: Search, center: Array, root: Array, direction: Array, passes: int, key: Array) -> Search:
    """For the last few passes of a search that keeps to the plane across ``direction``, in the scores of ``root``."""
    across = root @ (jnp.eye(len(center)) - jnp.outer(direction, direction))
    scores = jax.random.normal(key, like.positions.shape)
    return like._replace(
        iteration=jnp.asarray(max(len(like.means) - passes, 0), int),
        positions=center + (scores - scores.mean(0)) @ across.T,
        spread=root @ root.T,
        projection=across @ jnp.linalg.inv(root),
    )


def iterate(target: Target, search: Search, key: Array) -> Search:
    """One pass through the data; through a panel's series in turn (Bretó, Ionides and King, 2020)."""
    progress = search.iteration / max(len(search.means) - 1, 1)
    cooling, power = (first * (last / first) ** progress for first, last in (COOLING, PRIOR_POWER))
    pass_key, pick_key = jax.random.split(jax.random.fold_in(as_light(key), search.iteration))
    log_weights = swarm.normalized(power * vectorized(target.log_prior)(search.positions))[0]
    cloud, total = _pass(
        target, Swarm(search.positions, None, log_weights), cooling * search.spread, search.projection, pass_key
    )

    mean, cov = weighted_moments(cloud.positions, jnp.exp(cloud.log_weights))
    moved = mean - search.positions.mean(0)
    spread = (search.spread + cov + jnp.outer(moved, moved)) / 2
    widest = jnp.where(target.bounded, 1.0, 3 * jnp.maximum(search.scale, jnp.abs(mean)))
    shrink = jnp.minimum(widest / jnp.sqrt(jnp.diagonal(spread)), 1.0)
    return Search(
        search.iteration + 1,
        swarm.resample(cloud.positions, cloud.log_weights, pick_key),
        spread * jnp.outer(shrink, shrink) * (0.999 + 0.001 * np.eye(target.size)),
        search.scale,
        search.projection,
        search.means.at[search.iteration].set(mean),
        search.log_likelihoods.at[search.iteration].set(total),
    )


def _pass(target: Target, cloud: Swarm, walk: Array, projection: Array, key: Array) -> tuple[Swarm, Array]:
    """A parameter that only the first state reads takes its whole walk before that is drawn."""
    (model, longest), data = one_series(target), target.data
    lengths = data.lengths if isinstance(data, Packed) else (len(data),)
    is_initial = ~target.coordinates(compiled.inspect(_read_after_the_start, model, longest))
    root = projection @ small.cholesky(walk * np.equal.outer(is_initial, is_initial))
    roots = root * is_initial / len(lengths) ** 0.5, root * ~is_initial / len(data) ** 0.5

    def through(carry: tuple[Swarm, Array], place: Array) -> tuple[tuple[Swarm, Array], None]:
        series = data.padded(place[0], place[1], place[2], len(longest)) if isinstance(data, Packed) else data

        def system_at(position: Array) -> System:
            return System(model, series, target.constrain(position))

        cloud, total = _filter(system_at, series, place[2], carry[0], roots, jax.random.fold_in(key, place[0]))
        return (cloud._replace(states=None), carry[1] + total), None

    places = np.c_[np.arange(len(lengths)), np.cumsum((0, *lengths[:-1])), lengths]
    return lax.scan(through, (cloud, jnp.zeros(())), places)[0]


def _filter(
    system_at: Callable[[Array], System], series: Data, length: Array, cloud: Swarm, roots: Any, key: Array
) -> tuple[Swarm, Array]:
    count, rows, stride = len(cloud.positions), series.rows(), -(-len(series) // MOST_STEPS)

    def walked(positions: Array, root: Array, key: Array) -> Array:
        noise = normal(key, (positions.size,)).reshape(positions.shape[::-1])
        return positions + vectorized(lambda own: root @ own)(noise.T)

    def one_row(index: Array, carry: tuple[Swarm, Array]) -> tuple[Swarm, Array]:
        (cloud, total), (y, step) = carry, jax.tree.map(lambda column: column[index], rows)
        pick_key, walk_key, move_key = jax.random.split(jax.random.fold_in(rows_key, index), 3)
        states, gains = swarm.propagate(system_at, cloud, y, step, move_key)
        log_weights, gain, _ = swarm.normalized(cloud.log_weights + gains)
        # A row that no particle explains is passed over, so that the search can still move toward explaining it.
        cloud = Swarm(cloud.positions, states, jnp.where(jnp.isfinite(gain), log_weights, cloud.log_weights))
        is_worn = swarm.relative_ess(cloud.log_weights) < 0.5

        def resampled() -> Swarm:
            fresh = Swarm(*swarm.resample(cloud[:2], cloud.log_weights, pick_key), even_weights(count))
            return choose(is_worn, fresh, cloud)

        kept = lax.cond(any_in_batch(is_worn), resampled, lambda: cloud)
        walk = functools.partial(walked, root=stride**0.5 * roots[1], key=walk_key)
        return kept._replace(positions=lax.cond(index % stride, lambda x: x, walk, kept.positions)), total + gain

    walk_key, first_key, rows_key = jax.random.split(key, 3)
    positions = walked(cloud.positions, roots[0], walk_key)
    states = vectorized(lambda x, key: system_at(x).draw_initial(key))(positions, jax.random.split(first_key, count))
    return lax.fori_loop(0, length, one_row, (Swarm(positions, states, cloud.log_weights), jnp.zeros(())))


def _read_after_the_start(model: Any, series: Data) -> list[str]:
    y, step = jax.tree.map(lambda column: column[0], series.rows())

    def read(free: dict[str, Array]) -> Any:
        system = System(model, series, free)
        x = params.unknown(series, (system.structure.initial.size,)).astype(system.structure.dtype)
        return distributions.arguments(system.transition(x, step)), system.log_observation(x, y, step)

    given = params.placeholders(model, series)
    found = needed(read, {name: given[name] for name in params.layout(model, series).free})
    return [name for name in found if found[name]]
