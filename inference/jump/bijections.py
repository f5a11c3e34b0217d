"""Moves that are declared as auxiliary draws and a bijection (Green, 1995). The Jacobian comes by autodiff."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from statespace.core.data.series import Data
from statespace.core.errors import ModelError
from statespace.core.model.base import Params
from statespace.core.model.calls import explained
from statespace.inference.jump.marks import Marks
from statespace.inference.jump.moves import Change, Move
from statespace.inference.jump.scene import Scene
from statespace.numerics.small import log_abs_det
from statespace.numerics.trees import choose


class SplitMerge(Move):
    """The base of a split–merge move of reversible jump: one component becomes two, or two become one.

    Subclass it, and write ``auxiliary``, ``split`` and ``merge``. The Jacobian comes by automatic differentiation, and
    a ``merge`` that does not undo ``split`` is refused. The new components may leave out entries, which are then drawn
    from the model's proposal.

    Attributes:
        weight: how often the move is tried, relative to the other moves; 1 by default.
    """

    @abstractmethod
    def auxiliary(self, p: Params, component: Params, data: Data) -> dict[str, Any]:
        """Declare the random values ``u`` that a split draws.

        Args:
            p: the parameters' values, by name.
            component: the one to be split, as a dict of its entries.
            data: the data set.

        Returns:
            Their distributions by name, as in a prior.
        """

    @abstractmethod
    def split(self, component: Params, u: Params) -> tuple[Params, ...]:
        """Map a component and the values ``u`` to two components, with no randomness.

        Args:
            component: the one to be split, as a dict of its entries.
            u: the values drawn from ``auxiliary``.

        Returns:
            ``(first, second)``; or ``(first, second, v)``, if a merge draws values too.
        """

    @abstractmethod
    def merge(self, first: Params, second: Params, v: Params) -> tuple[Params, Params]:
        """Map two components to one: the inverse of ``split``.

        Args:
            first: one component, as a dict of its entries.
            second: the other.
            v: the values drawn from ``merge_auxiliary``; by default, none.

        Returns:
            ``(component, u)``, from which ``split`` would give these two again.
        """

    def merge_auxiliary(self, p: Params, first: Params, second: Params, data: Data) -> dict[str, Any]:
        """The distributions of the values ``v`` that a merge draws."""
        return {}

    def affinity(self, first: Params, second: Params) -> Array:
        """A merge picks its first component evenly, and its second in proportion to this."""
        return jnp.ones(())

    def variants(self, scene: Scene) -> tuple[str, ...]:
        return ("split", "merge")

    def propose(self, scene: Scene, step_sizes: Array, key: Array) -> Change:
        way_key, pick_key, partner_key, draw_key = jax.random.split(key, 4)
        splits, slot = jax.random.bernoulli(way_key), scene.pick(pick_key)
        picked = scene.at(slot)
        total, _ = self._walk_partners(scene, picked, slot, slot, jnp.where(splits, 0.0, jnp.inf))
        _, partner = self._walk_partners(scene, picked, slot, slot, total * jax.random.uniform(partner_key))

        whole, u, first, second, v = self._both_sides(scene, splits, slot, partner, draw_key)
        rest, _ = self._walk_partners(scene, first, slot, jnp.where(splits, slot, partner), jnp.inf)
        pull = self.affinity(first, second)
        count = scene.count - ~splits  # with the pair as one
        log_ratio = (
            jnp.log(pull / (pull + rest) * count / (count + 1))
            + self._merge_draws(scene, first, second).log_density(v)
            - self._draws(scene, whole).log_density(u)
            + log_jacobian(self._split, whole, u)
        )
        possible = (pull > 0) & (splits | (total > 0))
        change = choose(
            splits,
            Change.of(scene, [slot], [first, second], log_ratio),
            Change.of(scene, [slot, partner], [whole], -log_ratio, 1),
        )
        return change._replace(log_ratio=jnp.where(possible, change.log_ratio, -jnp.inf))

    def consistent(self, scene: Scene, key: Array) -> Array:
        whole = scene.at(0)
        u = self._draws(scene, whole).draw(key)
        first, second, v = self._split(whole, u)
        return _agree(self._merge(first, second, v), (_only(whole, first), u))

    def _both_sides(self, scene: Scene, splits: Array, slot: Array, partner: Array, key: Array) -> tuple[Params, ...]:
        """``(component, u, first, second, v)``, whichever way the move goes, with only the entries that it maps."""
        picked = scene.at(slot)

        def by_split() -> tuple[Params, ...]:
            u = self._draws(scene, picked).draw(key)
            return picked, u, *self._split(picked, u)

        def by_merge() -> tuple[Params, ...]:
            second = scene.at(partner)
            v = self._merge_draws(scene, picked, second).draw(key)
            return *self._merge(picked, second, v), picked, second, v

        mapped = jax.eval_shape(by_split)[2].keys()

        def only_mapped(way: Callable[[], tuple[Params, ...]]) -> tuple[Params, ...]:
            whole, u, first, second, v = way()
            return _only(whole, mapped), u, _only(first, mapped), _only(second, mapped), v

        return lax.cond(splits, lambda: only_mapped(by_split), lambda: only_mapped(by_merge))

    def _walk_partners(self, scene: Scene, first: Params, skip: Array, too: Array, enough: Any) -> tuple[Array, Array]:
        """Sum the affinities, but for two slots, until they are ``enough``. Returns the sum, and the last slot."""

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            slot = carry[1] + 1
            with explained(f"{self.name}.affinity"):
                pull = self.affinity(first, scene.at(slot))
            return carry[0] + jnp.where((slot == skip) | (slot == too), 0.0, pull), slot

        return lax.while_loop(lambda c: (c[0] < enough) & (c[1] + 1 < scene.count), add, (jnp.zeros(()), jnp.array(-1)))

    def _draws(self, scene: Scene, whole: Params) -> Marks:
        return Marks(self, "auxiliary", scene.p, whole, scene.data)

    def _merge_draws(self, scene: Scene, first: Params, second: Params) -> Marks:
        return Marks(self, "merge_auxiliary", scene.p, first, second, scene.data)

    def _split(self, whole: Params, u: Params) -> tuple[Params, Params, Params]:
        with explained(f"{self.name}.split"):
            first, second, *v = self.split(whole, u)
        return first, second, (v[0] if v else {})

    def _merge(self, first: Params, second: Params, v: Params) -> tuple[Params, Params]:
        with explained(f"{self.name}.merge"):
            return self.merge(first, second, v)


class ChangeKind(Move):
    """The base of a reversible-jump move that turns one component into another, such as one of another kind.

    Subclass it, and write ``auxiliary`` and ``change``. The Jacobian comes by automatic differentiation. The new
    component may leave out entries, which are then drawn from the model's proposal.

    Attributes:
        weight: how often the move is tried, relative to the other moves; 1 by default.
    """

    @abstractmethod
    def auxiliary(self, p: Params, component: Params, data: Data) -> dict[str, Any]:
        """Declare the random values ``u`` that the move draws.

        Args:
            p: the parameters' values, by name.
            component: the one to be changed, as a dict of its entries.
            data: the data set.

        Returns:
            Their distributions by name, as in a prior.
        """

    @abstractmethod
    def change(self, component: Params, u: Params) -> tuple[Params, Params]:
        """Map a component and the values ``u`` to a new component. This function must be its own inverse.

        Args:
            component: the one to be changed, as a dict of its entries.
            u: the values drawn from ``auxiliary``.

        Returns:
            The new component, and the ``u`` that would change it back.
        """

    def propose(self, scene: Scene, step_sizes: Array, key: Array) -> Change:
        pick_key, draw_key = jax.random.split(key)
        slot = scene.pick(pick_key)
        u = self._draws(scene, scene.at(slot)).draw(draw_key)
        new, back = self._change(scene.at(slot), u)
        old = _only(scene.at(slot), new)
        log_ratio = self._draws(scene, new).log_density(back) - self._draws(scene, old).log_density(u)
        return Change.of(scene, [slot], [new], log_ratio + log_jacobian(self._change, old, u))

    def consistent(self, scene: Scene, key: Array) -> Array:
        u = self._draws(scene, scene.at(0)).draw(key)
        new, back = self._change(scene.at(0), u)
        return _agree(self._change(new, back), (_only(scene.at(0), new), u))

    def _draws(self, scene: Scene, component: Params) -> Marks:
        return Marks(self, "auxiliary", scene.p, component, scene.data)

    def _change(self, component: Params, u: Params) -> tuple[Params, Params]:
        with explained(f"{self.name}.change"):
            return self.change(component, u)


def log_jacobian(function: Callable[..., Any], *arguments: Params) -> Array:
    """The log of the absolute determinant of a bijection, over the real numbers among its arguments."""
    leaves, tree = jax.tree.flatten(arguments)
    point, unravel = ravel_pytree(_reals(leaves))

    def flat(point: Array) -> Array:
        reals = iter(unravel(point))
        given = jax.tree.unflatten(tree, [next(reals) if _is_real(leaf) else leaf for leaf in leaves])
        return ravel_pytree(_reals(jax.tree.leaves(function(*given))))[0]

    if (results := jax.eval_shape(flat, point).size) != point.size:
        raise ModelError(
            f"A move maps {point.size} real numbers to {results}, but a bijection needs as many of each: "
            "add or drop auxiliary values."
        )
    return log_abs_det(jax.jacfwd(flat)(point)) if point.size else jnp.zeros(())


def _is_real(leaf: Any) -> bool:
    return jnp.result_type(leaf).kind == "f"


def _reals(leaves: list[Any]) -> list[Any]:
    return [leaf for leaf in leaves if _is_real(leaf)]


def _only(component: Params, names: Any) -> Params:
    return {name: component[name] for name in names}


def _agree(found: Any, expected: Any) -> Array:
    if [set(part) for part in found] != [set(part) for part in expected]:
        return jnp.asarray(False)
    return jnp.allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], rtol=1e-6, atol=1e-9)
