"""A sampler that is composed of block updates."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.engine.sampler import Info, Sampler
from statespace.core.engine.start import Start
from statespace.core.engine.status import Status
from statespace.core.engine.target import Target
from statespace.core.errors import InputError, listing
from statespace.core.method import Method, Need, count
from statespace.inference.mcmc.metropolis import acceptance_goal, accepts, retune
from statespace.numerics.trees import choose


class Point(NamedTuple):
    """Where a chain is: the position, and the hidden states (time × state) if a block draws them."""

    position: Array
    states: Array | None

    def log_density(self, target: Target) -> Array:
        """Joint with the states if they are drawn, and otherwise with the filter integrating them out."""
        if self.states is None:
            return target.log_density(self.position)
        moves, observations = target.system(self.position).log_path(self.states, target.data)
        return target.log_prior(self.position) + moves.sum() + observations.sum()


class Block(Method):
    """The base of one update in a sweep of ``ss.Gibbs``.

    For a block of your own, write ``update``, and ``parameters`` to name those that it updates. If it tunes itself,
    write ``init`` too. If it draws the hidden states, set ``draws_states = True``.
    """

    draws_states: ClassVar[bool] = False

    def parameters(self) -> tuple[str, ...]:
        """The parameters that it updates."""
        return ()

    def init(self, target: Target, point: Point, start: Start) -> Any:
        """The block's tuning, as a tree of arrays."""
        return None

    @abstractmethod
    def update(self, target: Target, point: Point, tuning: Any, rate: Array, key: Array) -> tuple[Point, Any, Array]:
        """Make a move that leaves ``point.log_density`` invariant.

        Args:
            target: the model and its data, as a log density of the unconstrained parameters.
            point: the chain's ``position``, and its ``states`` if a block draws them.
            tuning: what ``init``, or the last update, returned.
            rate: how fast to tune. It dies down, and is zero after warm-up.
            key: a JAX random key.

        Returns:
            The new point, the new tuning, and the share of the move that was accepted. A share of NaN reports a NaN
                density.
        """


class WalkBlock(Block):
    """Metropolis within Gibbs: a block of ``ss.Gibbs`` that moves some parameters together, by a random walk.

    The length of its steps tunes itself in warm-up.

    Args:
        *names: the names of those parameters.
    """

    names: tuple[str, ...]

    def __init__(self, *names: str) -> None:
        self.names = names

    def parameters(self) -> tuple[str, ...]:
        return self.names

    def init(self, target: Target, point: Point, start: Start) -> Array:
        return start.scale * target.coordinates(self.names)

    def update(self, target: Target, point: Point, tuning: Array, rate: Array, key: Array) -> tuple[Point, Any, Array]:
        jump_key, accept_key = jax.random.split(key)
        moved = point._replace(position=point.position + tuning * jax.random.normal(jump_key, tuning.shape))
        densities = jax.lax.map(
            lambda position: point._replace(position=position).log_density(target),
            jnp.stack([moved.position, point.position]),
        )
        accepted = accepts(densities[0] - densities[1], accept_key)
        goal = acceptance_goal(target.coordinates(self.names).sum())
        share = jnp.where(jnp.isnan(densities[0]), jnp.nan, accepted)
        return choose(accepted, moved, point), retune(tuning, accepted, jnp.ones(()), goal, rate), share


class GibbsState(NamedTuple):
    position: Array
    states: Array | None
    tunings: tuple[Any, ...]
    rate: Array


class Gibbs(Sampler):
    """The Gibbs sampler: it updates blocks of parameters and states in turn, given the rest (Geman and Geman, 1984).

    Use it where you know some full conditionals. Unless a block draws the hidden states, the filter integrates them
    out. The diagnostics hold ``acceptance_by_block``, in the order of the sweep.

    Attributes:
        draws: how many draws are kept from each chain; 5000 by default.
        warmup: the steps that each chain takes first, to tune itself, and discards; 1000 by default.
        chains: the number of independent chains; 4 by default.
        thin: the steps taken for each draw that is kept; 1 by default.
        blocks: the updates of one sweep, in order, such as ``ConditionalBlock``, ``WalkBlock``, ``PathBlock`` and
            ``ParticleGibbsBlock``. Each parameter that none of them names gets a ``WalkBlock``.
        filter: the filter or quadrature that integrates out any hidden values; by default, the best that applies.

    Examples:
        >>> from numpyro import distributions as dist
        >>> def intercept(p, data):
        ...     precision = len(data) + 1 / 10**2
        ...     return dist.Normal((data.y - p["slope"] * data.inputs["x"]).sum() / precision, precision**-0.5)
        >>> model, data, truth = ss.examples.regression()
        >>> fit = ss.fit(model, data, ss.Gibbs(blocks=[ss.ConditionalBlock("intercept", intercept)], chains=2))
        >>> round(fit.params["intercept"]), round(fit.params["slope"])
        (1, 2)
    """

    needs = ()

    blocks: tuple[Block, ...] = eqx.field(default=(), converter=tuple, kw_only=True)
    draws: int = count(5000)

    def __check_init__(self) -> None:
        if strange := [repr(block) for block in self.blocks if not isinstance(block, Block)]:
            raise InputError(f"Gibbs takes blocks such as ss.WalkBlock('name'), not {listing(strange, 'or')}.")

    def all_needs(self) -> tuple[Need, ...]:
        return (
            Need("blocks that name the model's free parameters", self._strange_names),
            Need("an exact likelihood, or a block that draws the states", self._random_likelihood),
            *(need for block in self.blocks for need in block.all_needs()),
        )

    @property
    def trusts_filter(self) -> bool:
        return not self._draws_states

    def init(self, target: Target, start: Start) -> GibbsState:
        point = Point(start.position, None)
        if self._draws_states:
            key = jax.random.key(0)  # a start need not be random
            point = point._replace(states=draw_path(target, point, key))
        tunings = tuple(block.init(target, point, start) for block in self._sweep(target))
        return GibbsState(*point, tunings, jnp.asarray(0.5 * (self.warmup > 0)))

    def step(self, target: Target, state: GibbsState, key: Array) -> tuple[GibbsState, Info]:
        point, tunings, shares = Point(state.position, state.states), [], []
        for number, (block, tuning) in enumerate(zip(self._sweep(target), state.tunings, strict=True)):
            point, tuning, share = block.update(target, point, tuning, state.rate, jax.random.fold_in(key, number))
            tunings.append(tuning)
            shares.append(share)
        accepted = jnp.array(shares, float)
        info = {"acceptance_by_block": jnp.nan_to_num(accepted), "nan_rate": jnp.isnan(accepted).mean(dtype=float)}
        return GibbsState(*point, tuple(tunings), state.rate), info

    def adapt(self, target: Target, state: GibbsState, info: Info, iteration: Array, key: Array) -> GibbsState:
        return state._replace(rate=jnp.where(iteration + 1 < self.warmup, 0.5 / (1 + iteration / 25), 0.0))

    def report(self, mean_info: Info) -> tuple[Info, dict[Status, Any]]:
        return mean_info, {Status.MET_NAN: mean_info["nan_rate"] > 0}

    @property
    def _draws_states(self) -> bool:
        return any(block.draws_states for block in self.blocks)

    @property
    def _named(self) -> list[str]:
        return [name for block in self.blocks for name in block.parameters()]

    def _sweep(self, target: Target) -> tuple[Block, ...]:
        return (*self.blocks, *(WalkBlock(name) for name in target.layout.free if name not in self._named))

    def _strange_names(self, target: Target) -> str | None:
        strange = [repr(name) for name in self._named if name not in target.layout.free]
        return f"{target.model.model_name} has no {listing(strange, 'or')}" if strange else None

    def _random_likelihood(self, target: Target) -> str | None:
        return "a particle filter's is random" if target.random and not self._draws_states else None


def draw_path(target: Target, point: Point, key: Array) -> Array:
    """One path of the states, from the filter's smoother."""
    engine = target.state_filter
    system, (filter_key, draw_key) = target.system(point.position), jax.random.split(key)
    beliefs = engine.beliefs(system, target.data, filter_key)
    return engine.sample_paths(system, beliefs, target.data.steps(), draw_key, 1)[0]
