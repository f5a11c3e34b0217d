"""Sums over the pixels that objects cover, where the darkest wins, without visiting the pixels.

An object is one span (or a few) in each of its rows, and the image is held as running sums along its rows. The sum over
what is visible then changes hands only at the ends of spans: at each end that no darker object hides, the object takes
over from whatever lies beneath. So the cost follows the objects' heights, and not their areas or the image's.

An object's footprint has these entries:

- ``ends`` (2 × piece × rows): where its spans begin and end, counted along the image's rows laid end to end. Row r is
  at the index r mod rows, so that two objects' common rows line up.
- ``sums`` (4 × 2 × piece × rows): at each end, its x and the running sums of 1, y and y².
- ``own``: at each end, the running sum of its own log density; and ``bonus``, that of a term common to all objects.
- ``weights``: those of 1, y and y² in its log density.
- ``depth``: what decides an overlap; and the box ``left``, ``right``, ``top``, ``bottom``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace import Group
from statespace.extend import Params

STRIDE = 2.0**17
"""The length that a row is given, which leaves room for what lies outside the frame."""

RIM = 2
"""An object's rim is this many pixels deep. The rest is its core."""

_USED = ("ends", "sums", "own", "bonus", "weights", "depth")
_BOX = ("left", "right", "top", "bottom")
_SIGNS = np.array([-1.0, 1.0])[:, None, None]


class _Beneath(NamedTuple):
    """At each end of one object's spans: how many others are there, and the darkest one's depth and running sum."""

    layers: Array
    depth: Array
    value: Array


def running_sums(layers: Array) -> Array:
    """From layer × row × column, the sums to the left of each pixel's edge: row × (column + 1) × layer."""
    columns = jnp.transpose(layers, (2, 1, 0))
    sums = lax.scan(lambda total, column: (total + column,) * 2, jnp.zeros_like(columns[0]), columns)[1]
    return jnp.pad(sums.swapaxes(0, 1), [(0, 0), (1, 0), (0, 0)])


def look_up(table: Array, rows: Array, x: Array) -> Array:
    """The running sums at places in the frame, a layer along the first axis. They are linear within a pixel."""
    column = jnp.minimum(x.astype(int), table.shape[1] - 2)
    flat = (rows * table.shape[1] + column) * table.shape[2]
    left, right = jnp.moveaxis(gather(table, flat, 2 * table.shape[2]), -1, 0).reshape(2, -1, *x.shape)
    return left + (x - column) * (right - left)


def gather(table: Array, starts: Array, length: int) -> Array:
    """The run of values at each flat index.

    It is a loop because XLA counts a gather as reading the whole table, and then runs a sweep op by op, at a quarter of
    the speed.
    """
    flat = table.ravel()
    runs = lax.map(
        lambda start: lax.dynamic_slice(flat, [start], [length], allow_negative_indices=False), starts.ravel()
    )
    return runs.reshape(*starts.shape, length)


def cores(spans: Array) -> Array:
    """The spans that are left when the rim is taken off, all round."""
    low, high = spans[0] + RIM, spans[1] - RIM
    for rows in range(1, RIM + 1):
        inset = np.sqrt(RIM**2 - (rows - 0.25) ** 2)
        for beside in (jnp.roll(spans, rows, -1), jnp.roll(spans, -rows, -1)):
            low, high = jnp.maximum(low, beside[0] + inset), jnp.minimum(high, beside[1] - inset)
    return jnp.array([low, high])


def totals(group: Group) -> Array:
    """The sum of the visible objects' log densities, and the area that more than one covers."""

    def add(slot: Array, total: Array) -> Array:
        one = _at(group, slot)
        others = group.active & (jnp.arange(len(group.active)) != slot) & _near(group, group, slot)
        return total + _share(one, _over(others, lambda b, under: _lay(one, _at(group, b), under), _nothing(one)))

    return _over(group.active, add, jnp.zeros(2))


def change(kept: Group, removed: Group, added: Group) -> Array:
    """How much ``totals`` rises when the removed objects give way to the added."""
    entries = {name: jnp.concatenate([removed.components[name], added.components[name]]) for name in _USED + _BOX}
    moved = Group(entries, jnp.concatenate([removed.active, added.active]))
    near = jnp.zeros_like(kept.active)
    for slot in range(4):
        near |= moved.active[slot] & _near(kept, moved, slot)
    neighbors, count = _touching(kept, near & kept.active, moved)

    def among_kept(one: Params, skip: Array) -> _Beneath:
        def lay(index: Array, under: _Beneath) -> _Beneath:
            return _lay(one, _at(kept, neighbors[index + (index >= skip)]), under)

        return lax.fori_loop(0, count - (skip < count), lay, _nothing(one))

    def of_neighbor(index: Array, total: Array) -> Array:
        one = _at(kept, neighbors[index])
        under = among_kept(one, index)
        before, after = (
            _share(one, _lay(one, _at(moved, a), _lay(one, _at(moved, b), under, moved.active[b]), moved.active[a]))
            for a, b in ((0, 1), (2, 3))
        )
        return total + after - before

    def of_moved(slot: Array, total: Array) -> Array:
        one = _at(moved, slot)
        under = _lay(one, _at(moved, slot ^ 1), among_kept(one, count), moved.active[slot ^ 1])
        return total + jnp.where(slot < 2, -1, 1) * _share(one, under)

    return _over(moved.active, of_moved, lax.fori_loop(0, count, of_neighbor, jnp.zeros(2)))


def _at(group: Group, slot: Array | int) -> Params:
    return {name: lax.dynamic_index_in_dim(group.components[name], slot, keepdims=False) for name in _USED}


def _near(group: Group, other: Group, slot: Array | int) -> Array:
    """Which of a group's boxes meet that of one object of another."""
    a, b = group.components, other.components
    across = (a["left"] < b["right"][slot]) & (b["left"][slot] < a["right"])
    return across & (a["top"] <= b["bottom"][slot]) & (b["top"][slot] <= a["bottom"])


def _over(mask: Array, body: Callable[[Array, Any], Any], first: Any) -> Any:
    """Fold ``body(slot, carry)`` over the slots where the mask is set."""
    slots = jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask))

    def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.where(slots > state[0], slots, len(mask)).min(), body(*state)

    return lax.while_loop(lambda state: state[0] < len(mask), step, (slots.min(), first))[1]


def _touching(kept: Group, near: Array, moved: Group) -> tuple[Array, Array]:
    """The slots, of those near, whose objects do meet a moved one; and how many they are."""
    low, high = moved.components["ends"].swapaxes(0, 1)[:, :, :, None]

    def note(slot: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        ends = _at(kept, slot)["ends"]
        meets = (ends[0] < high) & (low < ends[1]) & moved.active[:, None, None, None]
        return lax.dynamic_update_index_in_dim(found[0], slot, found[1], 0), found[1] + meets.any()

    return _over(near, note, (jnp.zeros(len(near), jnp.int32), jnp.zeros((), int)))


def _nothing(one: Params) -> _Beneath:
    zero = jnp.zeros_like(one["ends"])
    return _Beneath(zero, zero - jnp.inf, -one["bonus"])


def _lay(one: Params, other: Params, under: _Beneath, present: Array | bool = True) -> _Beneath:
    """Add another object to what lies at one's ends."""
    inside = False
    for low, high in other["ends"].swapaxes(0, 1):
        inside |= (low < one["ends"]) & (one["ends"] < high) & present
    wins, (a, b, c), sums = inside & (other["depth"] > under.depth), other["weights"], one["sums"]
    return _Beneath(
        under.layers + inside,
        jnp.where(wins, other["depth"], under.depth),
        jnp.where(wins, a * sums[1] + b * sums[2] + c * sums[3], under.value),
    )


def _share(one: Params, under: _Beneath) -> Array:
    """What the ends of one object's spans add to the totals."""
    visible = jnp.where(one["depth"] > under.depth, one["own"] - under.value, 0.0)
    return jnp.array([(_SIGNS * x).sum() for x in (visible, jnp.where(under.layers == 1, one["sums"][0], 0.0))])
