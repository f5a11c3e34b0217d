"""The first state of a state-space model: known, diffuse, stationary, in parts of those kinds, or before the data."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist
from numpyro.distributions import Distribution

from statespace.core.errors import ModelError
from statespace.core.method import require_count
from statespace.core.model import distributions
from statespace.core.model.simulator import Simulator
from statespace.core.model.validation import unvalidated
from statespace.numerics import gaussian, small
from statespace.numerics.batches import any_in_batch
from statespace.numerics.trees import choose

DOUBLINGS = 56
"""The sums reach 2⁵⁶ steps back, which is enough for any root that a float can tell from one."""


class _Declared(eqx.Module):
    size: int | None = None

    def __check_init__(self) -> None:
        if self.size is not None:
            require_count(self.size, f"The size of {type(self).__name__}")

    def shape(self) -> tuple[int, ...]:
        return () if self.size is None else (int(self.size),)


class Diffuse(_Declared):
    """A diffuse first state, for ``initial`` to return: nothing is known of these states, so their prior is flat.

    Use it for a level, a trend or a season. The model must be linear-Gaussian, and ``DiffuseKalman`` is then its
    filter. It may be one part of a tuple, as in ``return ss.Diffuse(2), ss.Stationary()``.

    Attributes:
        size: how many states; by default one, and a state of only that is a scalar.
        at: where a simulation starts them, since a flat prior cannot be drawn from; 0 by default.
    """

    at: Any = 0.0


class Stationary(_Declared):
    """A stationary first state, for ``initial`` to return: its distribution is solved from the transition.

    The transition must be linear-Gaussian, or a chain of regimes. It is solved at the first row's inputs, over the
    first gap between the data's times. Other states that these depend on are held at their stationary means. If there
    is no solution, as under a unit root, the likelihood is NaN.

    Attributes:
        size: how many states; by default one, and a state of only that is a scalar.
    """


class Before(eqx.Module):
    """A first state at a time before the data begin, for ``initial`` to return.

    ``transition`` carries it to the first row. The state there stays Gaussian if the transition is Gaussian, and is
    either linear or starts from a ``Delta``. Otherwise it can only be simulated.

    Attributes:
        state: its distribution at that time, or an ``ss.Simulator``.
        t: that time, which may be a parameter.
        by: instead of ``t``, how long that is before the first row, as suits the series of a panel.
    """

    state: Distribution
    t: Any = eqx.field(default=None, kw_only=True)
    by: Any = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.state, Distribution):
            raise ModelError(f"ss.Before takes a distribution or an ss.Simulator, not {type(self.state).__name__}.")
        if (self.t is None) == (self.by is None):
            raise ModelError("ss.Before needs one of t=, the first state's time, and by=, its lead on the first row.")

    def lead(self, first_time: Any) -> Any:
        return self.by if self.t is None else first_time - self.t

    def stays_gaussian(self, moves_linearly: bool, moves_normally: bool) -> bool:
        is_known = isinstance(distributions.innermost(self.state), dist.Delta)
        return distributions.is_gaussian(self.state) and (moves_linearly or (moves_normally and is_known))

    def carried(self, transition: Callable[[Array], Distribution], lead: Array) -> Distribution:
        """The state at the first row, if it stays Gaussian. ``transition`` takes a vector over the lead."""
        mean, cov = distributions.moments(self.state)
        moved, linear, noise = jax.linearize(lambda x: distributions.moments(transition(x)), mean, has_aux=True)
        later = gaussian.as_matrix(noise)
        if not isinstance(distributions.innermost(self.state), dist.Delta):
            slopes = jnp.asarray(jax.vmap(linear, out_axes=1)(np.eye(len(mean))))
            later += slopes @ gaussian.as_matrix(cov) @ slopes.T
        moments = choose(lead > 0, (moved, later), (jnp.where(lead == 0, mean, jnp.nan), gaussian.as_matrix(cov)))
        return _normal(*moments, self.state.shape())

    def simulated(self, move: Callable[[Array, Array], Array], lead: Array, dtype: type) -> Simulator:
        """The same, if it does not. ``move`` takes a vector and a key."""

        def draw(key: Array) -> Array:
            first_key, move_key = jax.random.split(key)
            x = move(distributions.sample(self.state, first_key).astype(dtype), move_key).reshape(self.state.shape())
            return jnp.where(lead >= 0, x, jnp.nan) if dtype is float else x

        return Simulator(draw)


Initial: TypeAlias = Distribution | Before | Diffuse | Stationary | Sequence[Distribution | Diffuse | Stationary]


class Declaration(NamedTuple):
    """For each coordinate of the first state, whether it is diffuse, and whether it is stationary."""

    diffuse: tuple[bool, ...]
    stationary: tuple[bool, ...]


def declaration(given: Initial, where: str) -> Declaration | None:
    """What ``initial`` returned, checked; ``None`` if that is a plain distribution."""
    if isinstance(given, Distribution | Before):
        return None
    parts = _parts(given)
    for part in parts or [given]:
        if not isinstance(part, Distribution | _Declared):
            raise ModelError(
                f"{where} must return a NumPyro distribution, ss.Diffuse(), ss.Stationary() or a tuple of those, but "
                f"returned {type(part).__name__}."
            )
        if isinstance(part, Distribution) and not distributions.is_gaussian(part):
            raise ModelError(f"{where} returns parts, which must be Gaussian, but one is {distributions.name(part)}.")
    kinds = [type(part) for part in parts for _ in range(math.prod(part.shape()))]
    return Declaration(tuple(kind is Diffuse for kind in kinds), tuple(kind is Stationary for kind in kinds))


def solved(given: Initial, transition: Callable[[Array], Distribution] | None) -> Distribution:
    """The first state's distribution, in which a diffuse part has no variance. ``transition`` takes the state."""
    if isinstance(given, Distribution | Before):
        return given.state if isinstance(given, Before) else given
    parts = _parts(given)
    means, covs = zip(*map(_moments, parts), strict=True)
    mean, cov = jnp.concatenate(means), jax.scipy.linalg.block_diag(*map(gaussian.as_matrix, covs))
    shape = parts[0].shape() if len(parts) == 1 else mean.shape
    own = np.flatnonzero([isinstance(part, Stationary) for part in parts for _ in range(math.prod(part.shape()))])
    if len(own) and transition is not None:
        level, spread = _stationary(lambda x: transition(x.reshape(shape)), len(mean), own)
        mean, cov = mean.at[own].set(level), cov.at[np.ix_(own, own)].set(spread)
    return _normal(mean, cov, shape)


def _normal(mean: Array, cov: Array, shape: tuple[int, ...]) -> Distribution:
    with unvalidated():
        if len(mean) == 1:
            return dist.Normal(mean.reshape(shape), small.root(cov.reshape(shape)))
        return dist.MultivariateNormal(mean, cov)


def _parts(given: Any) -> list[Any]:
    return list(given) if isinstance(given, tuple | list) else [given]


def _moments(part: Any) -> tuple[Array, Array]:
    if isinstance(part, Distribution):
        return distributions.moments(part)
    zeros = jnp.zeros(part.shape()).ravel()
    return zeros + (jnp.asarray(part.at, float) if isinstance(part, Diffuse) else 0.0), zeros


def _stationary(transition: Callable[[Array], Distribution], size: int, own: np.ndarray) -> tuple[Array, Array]:
    """The mean and covariance of some coordinates, by doubling the number of steps that are summed (Smith, 1968)."""
    shift, linear, noise = jax.linearize(lambda x: distributions.moments(transition(x)), jnp.zeros(size), has_aux=True)
    whole = jnp.asarray(jax.vmap(linear, out_axes=1)(np.eye(size)))
    inside, block = np.isin(np.arange(size), own), np.ix_(own, own)
    depends = (whole[np.ix_(inside, ~inside)] != 0).any()

    def double(drift: Array, mean: Array, move: Array, cov: Array) -> tuple[Array, ...]:
        carried = small.looped_matmul(small.looped_matmul(move, cov), move.T)
        twice = small.looped_matmul(move, move)
        means = twice if inside.all() else small.looped_matmul(drift, drift), mean + drift @ mean
        return *means, twice, cov + (carried + carried.T) / 2

    def turn(carry: tuple[tuple[Array, ...], Array], _: None) -> tuple[tuple[tuple[Array, ...], Array], None]:
        """One more doubling is taken after the powers have vanished, as their derivatives may not have."""
        sums, alive = carry
        vanished = (jnp.abs(sums[0]) < 1e-12).all() & (jnp.abs(sums[2]) < 1e-12).all()
        doubled = lax.cond(any_in_batch(alive), jax.checkpoint(double, prevent_cse=False), lambda *same: same, *sums)
        return (doubled, ~vanished), None

    # Other states count only if these depend on them: as a rule they have no stationary mean.
    drift = jnp.where(depends | np.outer(inside, inside), whole, 0.0)
    first: tuple[Array, ...] = drift, shift, whole[block], gaussian.as_matrix(noise)[block]
    drift, mean, move, cov = lax.scan(turn, (first, jnp.asarray(True)), length=DOUBLINGS)[0][0]
    sound = (jnp.abs(drift) < 1e-8).all() & (jnp.abs(move) < 1e-8).all()
    return jnp.where(sound, mean[own], jnp.nan), jnp.where(sound, cov, jnp.nan)
