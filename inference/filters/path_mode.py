"""The most probable path of the states, and the normal approximation round it, in time linear in the rows.

The unknowns are the standardised noises of the transitions, so a state without noise needs no care. Newton's step in
all of them is one backward and one forward pass, as in differential dynamic programming (Mayne, 1966). For a linear
transition that is Durbin and Koopman's iteration of the Kalman smoother.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.model import distributions
from statespace.core.model.sparsity import known_values
from statespace.core.model.system import System
from statespace.inference.filters.laplace import LaplaceFilter
from statespace.inference.filters.moment_matching import row_filter
from statespace.numerics import factored, gaussian, newton, small
from statespace.numerics.trees import choose, frozen


class Row(NamedTuple):
    """``moving`` is the step of the transition, which stands in for ``observed`` where no time passes."""

    y: Array
    observed: Step
    moving: Step


class Point(NamedTuple):
    """A path: the first state and its noise, and then each row's."""

    first: Array
    first_noise: Array
    states: Array
    noises: Array


class Quadratic(NamedTuple):
    """Minus the log density of some rows, as a function of a state's offset from the path."""

    slope: Array
    curvature: Array

    def at(self, offset: Array) -> Array:
        return small.total(offset * (self.slope + small.total(self.curvature * offset) / 2))


class Guide(NamedTuple):
    """A row's noise given the state before and all the data, under the approximation round a path.

    Attributes:
        state, noise: on that path.
        shift, feedback: the noise's mean is ``noise + shift + feedback @ miss``, where ``miss`` is how far from
            ``state`` the transition would land with ``noise``.
        chol_precision: the factor of the noise's precision.
        later: the rows after this one.
    """

    state: Array
    noise: Array
    shift: Array
    feedback: Array
    chol_precision: Array
    later: Quadratic

    def mean(self, landed: Array) -> Array:
        return self.noise + self.shift + small.total(self.feedback * (landed - self.state))


Guides = tuple[Guide, Guide]
"""That of the first state, and those of the rows, stacked."""


class _Search(NamedTuple):
    point: Point
    energy: Array
    damping: Array
    gain: Array
    iteration: Array


class Path(eqx.Module):
    """A model's states on some data, as a function of their noises.

    Attributes:
        sources: the coordinates of the state that may have noise.
    """

    system: System
    data: Data
    rows: Row
    sources: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(system: System, data: Data) -> "Path":
        y, steps = data.rows()
        moving = steps.moving()

        def variances(x: Array, step: Step) -> Array:
            cov = distributions.moments(system.transition(x, step))[1]
            return cov if cov.ndim == 1 else small.diagonal(cov)

        example = jnp.zeros(system.structure.initial.size), jax.tree.map(lambda x: x[0], moving)
        (known,) = known_values(jax.make_jaxpr(variances)(*example))
        return Path(system, data, Row(y, steps, moving), tuple(np.flatnonzero(known != 0).tolist()) or (0,))

    def start(self) -> tuple[Array, Array]:
        """The first state's mean, and the matrix that its noise is multiplied by."""
        first = distributions.as_gaussian(self.system.initial())
        return first.mean, first.factor.root

    def move(self, x: Array, row: Row) -> tuple[Array, Array]:
        """The same for the state that follows ``x``."""
        (mean, cov), own = distributions.moments(self.system.transition(x, row.moving)), np.array(self.sources)
        places = jnp.asarray(np.eye(len(x))[:, own])
        if cov.ndim == 1:
            root = places * small.root(cov)[:, None]
        else:
            root = small.matmul(places, factored.factorize(cov[np.ix_(own, own)]).root)
        return jnp.where(row.observed.dt > 0, mean, x), jnp.where(row.observed.dt > 0, root, 0.0)

    def guides(self, point: Point, damping: Any = 0.0, exact: Any = True) -> tuple[Guides, Array]:
        """The approximation round a path, and twice the fall in energy that its Newton step promises.

        Unless ``exact``, the transition's second derivatives are left out, and a row's curvature is made positive.
        """

        def retreat(carry: tuple[Quadratic, Array], own: tuple[Row, Array, Array, Array]) -> tuple[Any, Guide]:
            (later, gain), (row, before, state, noise) = carry, own
            seen = newton.expand(lambda x: -self.system.log_observation(x, row.y, row.observed), state)
            ahead = Quadratic(later.slope + seen.gradient, later.curvature + _positive_unless(exact, seen.hessian))

            def landing(x: Array) -> tuple[Array, Array]:
                mean, root = self.move(x, row)
                return mean + small.matvec(root, noise), root

            landed, pull, root = jax.vjp(landing, before, has_aux=True)
            guide, left, promised = _stage(ahead, root, landed, state, noise, damping)
            curvature = jax.vmap(pull, 1)(jax.vmap(pull)(left.curvature)[0])[0]
            if not self.system.structure.transition.linear_gaussian:
                bent = jax.hessian(lambda x: small.total(left.slope * landing(x)[0]))(before)
                curvature += jnp.where(exact, bent, 0.0)
            earlier = Quadratic(pull(left.slope)[0], (curvature + curvature.T) / 2)
            return (earlier, gain + promised), guide._replace(later=later)

        size, befores = len(point.first), jnp.vstack([point.first, point.states[:-1]])
        end = Quadratic(jnp.zeros(size), jnp.zeros((size, size))), jnp.zeros(())
        given = self.rows, befores, point.states, point.noises
        (whole, gain), rows = lax.scan(jax.checkpoint(retreat, prevent_cse=False), end, given, reverse=True)
        mean, root = self.start()
        landed = mean + small.matvec(root, point.first_noise)
        first, _, promised = _stage(whole, root, landed, point.first, point.first_noise, damping)
        return (first, rows), gain + promised

    def follow(self, guides: Guides) -> Point:
        """The approximation's mode."""

        def guided(mean: Array, root: Array, guide: Guide) -> tuple[Array, Array]:
            noise = guide.mean(mean + small.matvec(root, guide.noise))
            return mean + small.matvec(root, noise), noise

        def advance(x: Array, own: tuple[Row, Guide]) -> tuple[Array, tuple[Array, Array]]:
            state, noise = guided(*self.move(x, own[0]), own[1])
            return state, (state, noise)

        first = guided(*self.start(), guides[0])
        return Point(*first, *lax.scan(advance, first[0], (self.rows, guides[1]))[1])

    def energy(self, point: Point) -> Array:
        """Minus the log density of the noises and the data, without the noises' constant."""
        seen = jax.vmap(self.system.log_observation)(point.states, self.rows.y, self.rows.observed)
        return ((point.first_noise**2).sum() + (point.noises**2).sum()) / 2 - seen.sum()

    def log_likelihood(self, mode: Point, guides: Guides) -> Array:
        """Laplace's approximation."""
        log_root = sum(jnp.log(jnp.diagonal(x.chol_precision, axis1=-2, axis2=-1)).sum() for x in guides)
        return -self.energy(mode) - log_root

    def search(self, max_iterations: int, tolerance: float) -> tuple[Point, Array, Array]:
        """Damped Newton steps from a filter's means, with no derivative.

        Returns:
            The mode, whether it was reached, and that filter's log likelihood.
        """
        path = frozen(self)
        start, rough = path._filtered()

        def advance(search: _Search) -> _Search:
            guides, gain = path.guides(
                search.point, search.damping, jnp.isfinite(search.energy) & (search.damping == 0)
            )
            trial = path.follow(guides)
            energy = path.energy(trial)
            # Close to the mode, rounding in the energy exceeds the gain, and the step is taken on trust.
            better = ((energy <= search.energy) | (gain < 1e-4)) & jnp.isfinite(energy)
            eased = jnp.where(search.damping > 0.05, search.damping / 4, 0.0)
            return _Search(
                *choose(better, (trial, energy), (search.point, search.energy)),
                jnp.where(better, eased, jnp.maximum(4 * search.damping, 0.1)),
                jnp.where(better & (search.damping == 0), gain, jnp.inf),
                search.iteration + 1,
            )

        def unfinished(search: _Search) -> Array:
            return ~(search.gain < tolerance) & (search.iteration < max_iterations) & (search.damping < 1e12)

        unknown = jnp.full((), jnp.inf)
        first = _Search(start, unknown, jnp.zeros(()), unknown, jnp.zeros((), int))
        last = lax.while_loop(unfinished, advance, first)
        return last.point, last.gain < tolerance, rough

    def mode(self, max_iterations: int, tolerance: float) -> tuple[Point, Array]:
        """The first two, with the derivatives of one Newton step, which at the mode does not feel its start."""
        found, reached, _ = self.search(max_iterations, tolerance)

        def residual(point: Point) -> Point:
            return jax.tree.map(jnp.subtract, point, self.follow(self.guides(point)[0]))

        return lax.custom_root(residual, found, lambda _, point: point, lambda _, change: change), reached

    def _filtered(self) -> tuple[Point, Array]:
        system, size = self.system, self.system.structure.initial.size
        _, transition, observation = system.structure
        is_cheaper = transition.linear_gaussian and (size <= small.UNROLLED or observation.size > size / 2)
        engine = LaplaceFilter(tolerance=0.1) if is_cheaper else row_filter(system.structure)
        _, total, means = engine.scan(system, self.data, jax.random.key(0), lambda x, _: x.mean)
        return Point(means[0], jnp.zeros(size), means, jnp.zeros((len(means), len(self.sources)))), total


def _positive_unless(exact: Any, hessian: Array) -> Array:
    """Made diagonally dominant, if an entry of the diagonal or a minor of two rows shows it to be indefinite."""
    if exact is True:
        return hessian
    own = small.diagonal(hessian)
    indefinite = (own < 0).any() | (hessian**2 > 1.001 * own * own[:, None]).any()
    return hessian + (indefinite & ~exact) * gaussian.as_matrix(jnp.abs(hessian).sum(1) - own)


def _stage(
    ahead: Quadratic, root: Array, landed: Array, state: Array, noise: Array, damping: Any
) -> tuple[Guide, Quadratic, Array]:
    """Minimise over one noise: its guide, what is left as a function of the landing place, and the promised gain."""
    mixed = small.matmul(root.T, ahead.curvature)
    chol = small.cholesky(small.matmul(mixed, root) + (1 + damping) * gaussian.as_matrix(jnp.ones_like(noise)))
    slope = small.solve_lower(chol, noise + small.matvec(root.T, ahead.slope))
    explained, miss = small.solve_lower(chol, mixed), landed - state
    guide = Guide(state, noise, -small.solve_upper(chol.T, slope), -small.solve_upper(chol.T, explained), chol, ahead)
    slope += small.matvec(explained, miss)
    left = Quadratic(
        ahead.slope + small.matvec(ahead.curvature, miss) - small.matvec(explained.T, slope),
        ahead.curvature - small.matmul(explained.T, explained),
    )
    return guide, left, small.total(slope**2)
