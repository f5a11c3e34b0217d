"""Profile-likelihood intervals from a log likelihood that can only be estimated.

At each trial end, a few passes of IF2 move the other parameters onto the ridge, and the fall is measured. The end is
found by stochastic approximation (Robbins and Monro, 1951; Kesten, 1958). The fall that is sought is raised to allow
for the maximum's Monte Carlo error, as in the Monte Carlo adjusted profile of Ionides et al. (2017).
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
from statespace.inference.iterated.surface import Surface
from statespace.inference.optimize.intervals import profiled, scalars

ROUNDS, PASSES, REPEATS = 5, 4, 2

OPEN = 10.0
"""In standard errors."""

LONGEST_STEP = 0.6
"""In the logarithm of the distance."""


class Profile(NamedTuple):
    """The search for both ends of each quantity's interval (side × quantity).

    Attributes:
        distances: from the maximum, in standard errors.
        asides: how far the ridge lies from the straight line there, in standard scores.
        pushes: the last change that each asked for, in its logarithm.
        turns: how often that has changed its sign.
        falls: of the log likelihood, in the last round.
        variances: of the estimates there, averaged over the rounds.
        least_fall: of any end in any round, which is well below zero only if the maximum was not found.
    """

    round: Array
    distances: Array
    asides: Array
    pushes: Array
    turns: Array
    falls: Array
    variances: Array
    least_fall: Array

    @property
    def is_open(self) -> Array:
        """Whether the log likelihood had not fallen far enough at several times the usual distance."""
        return self.distances > OPEN


def monte_carlo_errors(target: Target, surface: Surface) -> Array:
    slopes = jax.jacfwd(scalars, 1)(target, surface.center)
    return jnp.sqrt(jnp.maximum((slopes @ surface.error * slopes).sum(1), 0.0))


def begin(target: Target, surface: Surface) -> Profile:
    distances = jnp.stack([_directions(target, surface)[1]] * 2)
    zeros = jnp.zeros_like(distances)
    asides = jnp.zeros((*distances.shape, target.size))
    return Profile(jnp.zeros((), int), distances, asides, zeros, zeros, zeros, zeros, jnp.zeros(()))


def trials(target: Target, surface: Surface, profile: Profile) -> tuple[Array, Array]:
    """Each end's position, and the direction in which it lies, a row each."""
    directions = _directions(target, surface)[0]
    return _ends(target, surface, profile).reshape(-1, target.size), jnp.vstack([directions] * 2)


def update(target: Target, surface: Surface, profile: Profile, ridges: Array, values: Array, tops: Array) -> Profile:
    """``values`` are repeated estimates at the trial positions, and at the ``ridges`` that IF2 moved them to.

    The better of the two counts. An unbiased estimate's logarithm is too low by half its variance, which would pass
    for a fall where that grows.
    """
    values, share = values.reshape(REPEATS, 2, *profile.distances.shape), 2 / (profile.round + 2)
    means, spreads = values.mean(0), jnp.minimum(jnp.nan_to_num(values.var(0, ddof=1), nan=0.0), 25.0)
    has_risen = means[1] > means[0]
    variances = profile.variances + share * (jnp.where(has_risen, spreads[1], spreads[0]) - profile.variances)
    falls = tops.mean() + tops.var(ddof=1) / 2 - means.max(0) - variances / 2
    wanted = _directions(target, surface)[1]
    pushes = jnp.clip(jnp.log(wanted) - jnp.log(2 * jnp.maximum(falls, 1e-9)) / 2, -LONGEST_STEP, LONGEST_STEP)
    turns = profile.turns + (pushes * profile.pushes < 0)
    growth = jnp.exp(pushes / (1 + turns))
    moves = jnp.linalg.solve(surface.root, (ridges - trials(target, surface, profile)[0]).T).T
    asides = profile.asides + jnp.where(has_risen[..., None], moves.reshape(profile.asides.shape), 0.0)
    return Profile(
        profile.round + 1,
        profile.distances * growth,
        asides * growth[..., None] ** 1.5,
        pushes,
        turns,
        falls,
        variances,
        jnp.minimum(profile.least_fall, (tops.mean() - means.max(0)).min()),
    )


def intervals(target: Target, surface: Surface, profile: Profile, lower: Params, upper: Params) -> list[Params]:
    """The given ends, with those that were profiled in their place. An open one lies at the edge of the support."""
    places, own = profiled(target), np.arange(profile.distances.shape[1])
    ends = _ends(target, surface, profile)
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


def standard_errors(target: Target, surface: Surface, profile: Profile, sd: Params) -> Params:
    """The given ones, stretched as the profile is. Across a ridge that bends, a quadratic's are too small."""
    stretches = profile.distances / _directions(target, surface)[1]
    closed = jnp.exp(jnp.log(stretches).mean(0, where=~profile.is_open))  # NaN if both ends are open
    flat, unravel = ravel_pytree(sd)
    return unravel(flat.at[profiled(target)].multiply(closed))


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


def _ends(target: Target, surface: Surface, profile: Profile) -> Array:
    along = (profile.distances * np.array([[-1.0], [1.0]]))[..., None] * _directions(target, surface)[0]
    return surface.center + (along + profile.asides) @ surface.root.T
