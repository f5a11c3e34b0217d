"""Profile-likelihood intervals from a log likelihood that can only be estimated.

The other parameters follow the fitted surface's ridge, and the fall along it is measured afresh. Each end is found by
stochastic approximation (Robbins and Monro, 1951; Kesten, 1958). The fall that is sought is raised to allow for the
maximum's Monte Carlo error, as in the Monte Carlo adjusted profile of Ionides et al. (2017).
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from statespace.core.engine.target import Target
from statespace.core.model.base import Params
from statespace.core.model.dependence import varying
from statespace.inference.iterated.surface import Surface

ROUNDS, REPEATS = 4, 3

OPEN = 10.0
"""In standard errors."""

LONGEST_STEP = 0.9
"""In the logarithm of the distance."""


class Profile(NamedTuple):
    """The search for both ends of each quantity's interval (side × quantity).

    Attributes:
        distances: from the maximum, in standard errors.
        pushes: the last change that each asked for, in its logarithm.
        turns: how often that has changed its sign.
        first_falls: of the log likelihood, in the first round.
        variances: of the estimates there, averaged over the rounds.
        least_fall: of any end in any round, which is well below zero only if the maximum was not found.
    """

    round: Array
    distances: Array
    pushes: Array
    turns: Array
    first_falls: Array
    variances: Array
    least_fall: Array

    @property
    def is_open(self) -> Array:
        """Whether the log likelihood had not fallen far enough at several times the usual distance."""
        return self.distances > OPEN


def profiled(target: Target) -> np.ndarray:
    """Among all the parameters' scalars in the order of their names: the free ones, and single derived ones."""
    shapes, free = target.layout
    moves = dict(zip(sorted(shapes), varying(jax.make_jaxpr(target.constrain)(np.zeros(target.size))), strict=True))
    wanted = {name: np.full(shape, name in free or (moves[name] and not shape)) for name, shape in shapes.items()}
    return np.flatnonzero(np.concatenate(jax.tree.leaves(wanted), axis=None))


def scalars(target: Target, position: Array) -> Array:
    return ravel_pytree(target.constrain(position))[0].astype(float)


def monte_carlo_errors(target: Target, surface: Surface) -> Array:
    slopes = jax.jacfwd(scalars, 1)(target, surface.center)
    return jnp.sqrt(jnp.maximum((slopes @ surface.error * slopes).sum(1), 0.0))


def begin(target: Target, surface: Surface) -> Profile:
    distances = jnp.stack([_directions(target, surface)[1]] * 2)
    zeros = jnp.zeros_like(distances)
    return Profile(jnp.zeros((), int), distances, zeros, zeros, zeros, zeros, jnp.zeros(()))


def design(target: Target, surface: Surface, profile: Profile) -> Array:
    """The positions at which to estimate the log likelihood next."""
    return jnp.tile(_ends(target, surface, profile.distances).reshape(-1, target.size), (REPEATS, 1))


def update(target: Target, surface: Surface, profile: Profile, values: Array, tops: Array) -> Profile:
    """An unbiased estimate's logarithm is too low by half its variance, which would pass for a fall where it grows."""
    values, share = values.reshape(REPEATS, 2, -1), 2 / (profile.round + 2)
    spread = jnp.minimum(jnp.nan_to_num(values.var(0, ddof=1), nan=0.0), 25.0)
    variances = profile.variances + share * (spread - profile.variances)
    falls = tops.mean() + tops.var(ddof=1) / 2 - values.mean(0) - variances / 2
    wanted = _directions(target, surface)[1]
    pushes = jnp.clip(jnp.log(wanted) - jnp.log(2 * jnp.maximum(falls, 1e-9)) / 2, -LONGEST_STEP, LONGEST_STEP)
    turns = profile.turns + (pushes * profile.pushes < 0)
    distances = profile.distances * jnp.exp(pushes / (1 + turns))
    first = jnp.where(profile.round == 0, falls, profile.first_falls)
    return Profile(
        profile.round + 1,
        distances,
        pushes,
        turns,
        first,
        variances,
        jnp.minimum(profile.least_fall, (tops.mean() - values.mean(0)).min()),
    )


def intervals(target: Target, surface: Surface, profile: Profile, lower: Params, upper: Params) -> list[Params]:
    """The given ends, with those that were profiled in their place. An open one lies at the edge of the support."""
    places, own = profiled(target), np.arange(profile.distances.shape[1])
    ends = _ends(target, surface, profile.distances)
    offsets = ends - surface.center
    # Far enough along a logarithm or a logit to reach its end, and not so far as to overflow.
    ends = jnp.where(profile.is_open[..., None], surface.center + jnp.clip(1e3 * offsets, -700, 700), ends)
    values = jax.vmap(jax.vmap(lambda position: scalars(target, position)))(ends)[:, own, places]
    estimate, outward = scalars(target, surface.center)[places], np.array([[-1.0], [1.0]])
    is_real = np.isin(places, np.flatnonzero(_is_unbounded(target)))
    values = jnp.where(profile.is_open & (is_real | (jnp.abs(values) > 1e100)), outward * jnp.inf, values)
    values = jnp.where(profile.is_open & (jnp.abs(values) < 1e-100), 0.0, values)
    found = []
    for given, value, sign in zip((lower, upper), values, outward, strict=True):
        flat, unravel = ravel_pytree(given)
        found.append(unravel(flat.at[places].set(jnp.where(sign * (value - estimate) > 0, value, flat[places]))))
    return found


def _is_unbounded(target: Target) -> np.ndarray:
    shapes, free = target.layout
    is_real = {name: name in free and not target.bounded[target.coordinates([name])].any() for name in shapes}
    return np.concatenate([np.full(shapes[name], is_real[name]) for name in sorted(shapes)], axis=None)


def _directions(target: Target, surface: Surface) -> tuple[Array, Array]:
    """For each quantity: where it grows fastest, in standard scores; and the root of twice the fall that is sought."""
    places = profiled(target)
    slopes = jax.jacfwd(scalars, 1)(target, surface.center)[places] @ surface.root
    sd = jnp.maximum(jnp.linalg.norm(slopes, axis=1), 1e-150)
    widening = jnp.sqrt(1 + (monte_carlo_errors(target, surface)[places] / sd) ** 2)
    return slopes / sd[:, None], NormalDist().inv_cdf((1 + target.level) / 2) * widening


def _ends(target: Target, surface: Surface, distances: Array) -> Array:
    def slope(scores: Array) -> Array:
        return jax.grad(lambda scores: surface.polynomial(surface.center + surface.root @ scores))(scores)

    def end(direction: Array, distance: Array) -> Array:
        aside = slope(jnp.clip(distance, -3, 3) * direction) - slope(0 * direction)
        aside -= direction * (direction @ aside)
        aside /= jnp.maximum(jnp.linalg.norm(aside) / 1.5, 1.0)
        return surface.center + surface.root @ (distance * direction + aside)

    each = jax.vmap(jax.vmap(end), (None, 0))
    return each(_directions(target, surface)[0], distances * np.array([[-1.0], [1.0]]))
