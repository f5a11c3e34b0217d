"""The protocol of a move, and the moves that need no code from the user."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.method import Method
from statespace.core.model import params
from statespace.core.model.base import Params
from statespace.inference.jump.scene import Scene
from statespace.numerics.trees import choose

MOST_CHANGED = 2


class Change(NamedTuple):
    """What a move of reversible jump proposes: to take out up to two components, and put in up to two.

    Make one with ``Change.of``, which fills in these fields.

    Attributes:
        slots: the slots of the components to take out, padded to two.
        removes: how many of those count.
        added: each entry of the components to put in, padded to two.
        adds: how many of those count.
        fresh: for each entry, whether it is drawn from the model's proposal.
        log_ratio: the log proposal ratio, with the log Jacobian.
        variant: the number of the move's variant that made it.
    """

    slots: Array
    removes: Array
    added: Params
    adds: Array
    fresh: Params
    log_ratio: Array
    variant: Array

    @staticmethod
    def of(
        scene: Scene,
        slots: Sequence[Array],
        added: Sequence[Params],
        log_ratio: Any = 0.0,
        variant: Any = 0,
        fresh: Collection[str] = (),
    ) -> "Change":
        """Propose to replace the components in some slots by others.

        Args:
            scene: the present state of the chain.
            slots: the slots of the components to take out.
            added: the new components. Entries that they leave out are drawn from the model's proposal, and the same
                entries of the old components are scored under it.
            log_ratio: the log chance of proposing the way back, less that of this proposal, plus the log Jacobian. It
                counts the chances of picking components, and leaves out the entries that are drawn afresh.
            variant: which of the move's variants this is.
            fresh: the names of more entries to treat as drawn afresh.

        Returns:
            The ``Change``, for a move's ``propose`` to return.
        """
        blank = scene.at(0)
        renewed = {name: name in fresh or any(name not in new for new in added) for name in blank}
        rows = [blank | new for new in added] + [blank] * (MOST_CHANGED - len(added))
        return Change(
            jnp.array([*slots, *[0] * (MOST_CHANGED - len(slots))], int),
            jnp.asarray(len(slots), int),
            {name: jnp.array([row[name] for row in rows], like.dtype) for name, like in blank.items()},
            jnp.asarray(len(added), int),
            {name: jnp.asarray(flag) for name, flag in renewed.items()},
            jnp.asarray(log_ratio, float),
            jnp.asarray(variant, int),
        )


class Move(Method):
    """The base of every move of reversible jump. A move includes its own reverse, as a birth does a death.

    Subclass it and write ``propose``, if ``SplitMerge`` and ``ChangeKind`` cannot express your move.

    Attributes:
        weight: how often the move is tried, relative to the other moves; 1 by default.
    """

    weight: float = 1.0

    def __check_init__(self) -> None:
        self.require_between("weight", 1e-6, 1e6)

    @abstractmethod
    def propose(self, scene: Scene, step_sizes: Array, key: Array) -> Change:
        """Propose a change to the components.

        Args:
            scene: the present state of the chain.
            step_sizes: one for each variant, which warm-up tunes if it is used.
            key: a JAX random key.

        Returns:
            A ``Change``, made by ``Change.of``.
        """

    def variants(self, scene: Scene) -> tuple[str, ...]:
        """The name under which each variant's acceptance is reported. Those of one name are pooled."""
        return (self.name,)

    def consistent(self, scene: Scene, key: Array) -> Array:
        """A check of the user's code on a scene from the prior, made once before the chains run."""
        return jnp.asarray(True)


class BirthDeath(Move):
    """The birth-and-death move of reversible jump: add a component from the model's proposal, or remove one.

    Attributes:
        weight: how often the move is tried, relative to the other moves; 1 by default.
    """

    def variants(self, scene: Scene) -> tuple[str, ...]:
        return ("birth", "death")

    def propose(self, scene: Scene, step_sizes: Array, key: Array) -> Change:
        way_key, pick_key = jax.random.split(key)
        birth = Change.of(scene, [], [{}], -jnp.log(scene.count + 1))
        death = Change.of(scene, [scene.pick(pick_key)], [], jnp.log(scene.count), 1, fresh=scene.components)
        return choose(jax.random.bernoulli(way_key), birth, death)


class Update(Move):
    """The move of reversible jump that keeps the number of components, and changes one entry of one of them.

    A continuous entry takes a random-walk step, and a discrete one is drawn afresh. The walk is on the unconstrained
    scale, and its steps spread over a factor of a hundred, because some components are known far better than others.

    Attributes:
        weight: how often the move is tried, relative to the other moves; 2 by default.
        names: the entries to change; by default, all.
    """

    weight: float = 2.0
    names: tuple[str, ...] | None = None

    def variants(self, scene: Scene) -> tuple[str, ...]:
        return ("update",) * len(self._names(scene))

    def propose(self, scene: Scene, step_sizes: Array, key: Array) -> Change:
        pick_key, entry_key, size_key, key = jax.random.split(key, 4)
        names, slot = self._names(scene), scene.pick(pick_key)
        variant = (jax.random.uniform(entry_key) * len(names)).astype(int)
        size = step_sizes[variant] * 10 ** jax.random.uniform(size_key, minval=-1, maxval=1)
        picked = {name: variant == names.index(name) if name in names else False for name in scene.components}
        old, rises = scene.at(slot), []

        def moved(name: str, prior: Distribution) -> Array:
            if name not in names or prior.support.is_discrete:
                return old[name]
            transform = params.bijection(name, prior)
            before = transform.inv(old[name])
            after = before + size * jax.random.normal(key, before.shape)
            new = transform(after)
            rise = transform.log_abs_det_jacobian(after, new) - transform.log_abs_det_jacobian(before, old[name])
            rises.append(jnp.where(picked[name], rise.sum(), 0.0))
            return jnp.where(picked[name], new, old[name])

        change = Change.of(scene, [slot], [scene.prior.walk(moved)], sum(rises), variant)
        return change._replace(fresh={name: picked[name] & jnp.asarray(x.dtype != float) for name, x in old.items()})

    def _names(self, scene: Scene) -> tuple[str, ...]:
        return tuple(self.names or scene.components)
