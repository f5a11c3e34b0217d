"""Accepting or rejecting changes to a scene."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.errors import ModelError
from statespace.core.model.base import Params
from statespace.core.model.calls import explained
from statespace.core.model.components import Group
from statespace.inference.jump.marks import Marks
from statespace.inference.jump.moves import MOST_CHANGED, Change, Move
from statespace.inference.jump.scene import Scene
from statespace.inference.mcmc.metropolis import accepts
from statespace.numerics.splitmix import light_key


class Tally(NamedTuple):
    """For each variant of each move, how often it was tried and accepted; and the ratios that were NaN."""

    tried: Array
    accepted: Array
    nans: Array


def sweep(
    scene: Scene,
    log_likelihood: Array,
    moves: Sequence[Move],
    step_sizes: Array,
    power: Array | None,
    length: Any,
    key: Array,
) -> tuple[Scene, Array, Tally]:
    """Try ``length`` moves, picked at random. With no ``power``, on the prior alone: the data are not looked at."""
    ends = np.cumsum([0, *(len(move.variants(scene)) for move in moves)])
    shares = np.cumsum([move.weight for move in moves])
    key = light_key(key)

    def try_one(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        components, footprints, count, log_likelihood, tally = carry
        now = scene.replace(components=components, footprints=footprints, count=count)
        which_key, move_key, fresh_key, accept_key = jax.random.split(jax.random.fold_in(key, index), 4)

        def propose(number: int) -> Change:
            change = moves[number].propose(now, step_sizes[ends[number] : ends[number + 1]], move_key)
            return change._replace(variant=change.variant + ends[number])

        which = (jax.random.uniform(which_key) * shares[-1] > shares[:-1]).sum()
        change = lax.switch(which, [lambda number=number: propose(number) for number in range(len(moves))])
        change, log_ratio = _weigh_marks(now, change, now.prior if power is None else now.proposal, fresh_key)
        added = change.added | _footprints(now, change)
        rise, tie = _rises(now, change, added, log_ratio > -jnp.inf, None if power is None else log_likelihood)
        tempered = 0.0 if power is None else jnp.where(power > 0, power * rise, 0.0)
        log_ratio = jnp.where(log_ratio == -jnp.inf, log_ratio, log_ratio + tie + tempered)
        accepted = accepts(log_ratio, accept_key)
        now, tried = _apply(now, change, added, accepted), jnp.arange(ends[-1]) == change.variant
        tally = Tally(tally.tried + tried, tally.accepted + (tried & accepted), tally.nans + jnp.isnan(log_ratio))
        return now.components, now.footprints, now.count, log_likelihood + jnp.where(accepted, rise, 0.0), tally

    none = Tally(jnp.zeros(ends[-1]), jnp.zeros(ends[-1]), jnp.zeros(()))
    first = scene.components, scene.footprints, scene.count, log_likelihood, none
    components, footprints, count, log_likelihood, tally = lax.fori_loop(0, length, try_one, first)
    return scene.replace(components=components, footprints=footprints, count=count), log_likelihood, tally


def _weigh_marks(scene: Scene, change: Change, proposal: Marks, key: Array) -> tuple[Change, Array]:
    """Draw the fresh entries. Returns the whole change, and its log ratio but for the likelihood and interaction."""
    both = jax.tree.map(
        lambda new, old: jnp.concatenate([new, _take(old, change.slots)]), change.added, scene.components
    )
    is_new = np.arange(2 * MOST_CHANGED) < MOST_CHANGED
    counted = np.tile(np.arange(MOST_CHANGED), 2) < jnp.where(is_new, change.adds, change.removes)

    def renew(number: Array, carry: tuple[Params, Array]) -> tuple[Params, Array]:
        drawing = number < change.adds
        index = jnp.where(drawing, number, MOST_CHANGED + number - change.adds)
        old = {name: x[index] for name, x in carry[0].items()}
        return jax.tree.map(
            lambda x, new: _put(x, index, new),
            carry,
            proposal.renew(old, change.fresh, drawing, jax.random.fold_in(key, number)),
        )

    turns = jnp.array(list(change.fresh.values())).any() * (change.adds + change.removes)
    both, log_proposals = lax.fori_loop(0, turns, renew, (both, jnp.zeros(len(is_new))))
    log_priors = jax.vmap(scene.prior.log_density)(both)
    count = scene.count + change.adds - change.removes
    counts = jax.vmap(scene.log_count)(jnp.array([count, scene.count]))
    terms = jnp.where(counted, np.where(is_new, 1, -1) * (log_priors - log_proposals), 0.0)
    possible = (change.removes <= scene.count) & (count <= scene.model.capacity()) & (counts[0] > -jnp.inf)
    possible &= ~(counted & is_new & (log_priors == -jnp.inf)).any() & (change.log_ratio != -jnp.inf)
    log_ratio = jnp.where(possible, change.log_ratio + counts[0] - counts[1] + terms.sum(), -jnp.inf)
    return change._replace(added={name: x[:MOST_CHANGED] for name, x in both.items()}), log_ratio


def _footprints(scene: Scene, change: Change) -> Params:
    """Those of the added components, and none for an empty place."""

    def fill(index: Array, found: Params) -> Params:
        footprint = scene.footprint({name: x[index] for name, x in change.added.items()})
        return {name: _put(x, index, footprint[name]) for name, x in found.items()}

    blank = {name: jnp.zeros((MOST_CHANGED, *x.shape[1:]), x.dtype) for name, x in scene.footprints.items()}
    return lax.fori_loop(0, change.adds, fill, blank) if blank else {}


def _rises(scene: Scene, change: Change, added: Params, possible: Array, before: Array | None) -> tuple[Array, Array]:
    """How much the log likelihood rises from ``before``, if that is given, and how much the interaction does."""
    zero = jnp.zeros(())

    def by_whole() -> tuple[Array, Array]:
        after = _apply(scene, change, added, jnp.asarray(True))
        rise = zero if before is None else after.log_likelihood() - before
        return rise, after.log_interaction() - scene.log_interaction()

    def by_part() -> tuple[Array, Array]:
        rise, tie = _local_change(scene, change, added)
        return zero if before is None else rise, tie

    return lax.cond(possible, by_part if scene.model.defines("local_change") else by_whole, lambda: (zero, zero))


def _local_change(scene: Scene, change: Change, added: Params) -> tuple[Array, Array]:
    places, (entries, active) = jnp.arange(MOST_CHANGED), scene.group
    removed = Group({name: _take(x, change.slots) for name, x in entries.items()}, places < change.removes)
    leaving = jnp.where(removed.active, change.slots, -1)
    slots = jnp.arange(len(active))
    kept = Group(entries, active & (slots != leaving[0]) & (slots != leaving[1]))
    where = f"{scene.model.model_name}.local_change"
    with explained(where):
        found = scene.model.local_change(scene.p, kept, removed, Group(added, places < change.adds), scene.data)
    if isinstance(found, tuple) != scene.interacts:
        raise ModelError(f"{where} must return a pair if the model has log_interaction, and else one number.")
    rise, tie = found if scene.interacts else (found, 0.0)
    return jnp.asarray(rise, float), jnp.asarray(tie, float)


def _apply(scene: Scene, change: Change, added: Params, accepted: Array) -> Scene:
    """Write the added components over the removed ones, or at the end, and fill a hole with the last."""

    def write(place: Array, entries: Params) -> Params:
        slot = jnp.where(place < change.removes, change.slots[place], scene.count + place - change.removes)
        return {
            name: _put(x, slot, jnp.where(place < change.adds, added[name][place], x[scene.count - 1]))
            for name, x in entries.items()
        }

    entries = lax.fori_loop(0, accepted * jnp.maximum(change.adds, change.removes), write, scene.group.components)
    return scene.replace(
        components={name: entries[name] for name in scene.components},
        footprints={name: entries[name] for name in scene.footprints},
        count=scene.count + accepted * (change.adds - change.removes),
    )


def _take(x: Array, slots: Array) -> Array:
    """By slices: XLA counts a gather as reading the whole array, and would then not make one kernel of the loop."""
    return jnp.stack([x[slots[place]] for place in range(MOST_CHANGED)])


def _put(x: Array, slot: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, slot, 0)
