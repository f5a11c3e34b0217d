"""Drawing components from their prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.data.series import Data
from statespace.core.errors import ModelError
from statespace.core.model.base import Params
from statespace.core.model.calls import distribution_from, explained
from statespace.core.model.components import Components
from statespace.core.model.distributions import log_inside
from statespace.inference.jump.kernel import sweep
from statespace.inference.jump.marks import Marks
from statespace.inference.jump.moves import BirthDeath, Change, Move
from statespace.inference.jump.scene import Scene
from statespace.numerics.splitmix import light_key

SETTLING_MOVES = 200
"""For each slot, to bring independent components into line with their interaction."""


class Replace(Move):
    """Put a fresh component in the place of one."""

    def propose(self, scene: Scene, step_sizes: Array, key: Array) -> Change:
        return Change.of(scene, [scene.pick(key)], [{}])


def independent(model: Components, data: Data, p: Params, key: Array) -> tuple[Params, Array]:
    """A component for every slot, and a count that the capacity allows, with no regard to any interaction."""
    count_key, key = jax.random.split(light_key(key))
    prior, capacity = distribution_from(model, "count", p), model.capacity()
    chances = jax.vmap(lambda count: log_inside(prior, count))(jnp.arange(capacity + 1))
    components = jax.vmap(Marks(model, "component", p).draw)(jax.random.split(key, capacity))
    return components, jax.random.categorical(count_key, chances)


def wander(scene: Scene, length: Any, key: Array, *, counted: bool = False) -> Scene:
    """The scene after some moves under the prior. If ``counted``, the number of components stays as it is."""
    moves = (Replace(),) if counted else (BirthDeath(weight=2.0), Replace())
    return sweep(scene, jnp.zeros(()), moves, jnp.ones(3), None, length, key)[0]


def draw_scene(model: Components, p: Params, design: Data, key: Array) -> tuple[Array, Params]:
    """Draw ``y``, and the components behind it with their ``count``. The design's input ``count`` may fix that."""
    first_key, wander_key, key = jax.random.split(key, 3)
    design = model.prepare(design)
    components, count = independent(model, design, p, first_key)
    if "count" in components or "count" in p:
        raise ModelError(
            f"{model.model_name} has an entry 'count', which is simulated data's name for the number of components: "
            "rename it."
        )
    scene = Scene.of(model, design, p, components, design.inputs.get("count", count))
    if scene.interacts:
        scene = wander(scene, SETTLING_MOVES * model.capacity(), wander_key, counted="count" in design.inputs)
    with explained(f"{model.model_name}.simulate"):
        y = jnp.atleast_1d(model.simulate(p, *scene.group, design, key)).astype(float)
    return y, scene.recorded() | {"count": scene.count}
