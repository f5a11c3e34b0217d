"""Models with an unknown number of components."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.data.series import Data, Step
from statespace.core.errors import ModelError
from statespace.core.model.base import Params
from statespace.core.model.components import Components
from statespace.inference.jump.engine import ReversibleJump
from statespace.inference.jump.prior import draw_scene, independent
from statespace.inference.jump.scene import Scene


class ComponentModel(Components):
    """An unordered set of components, of unknown size: a mixture's classes, change points, objects in an image.

    Set ``max_components``, and write ``count``, ``component``, and ``observation`` or ``log_likelihood``. These get
    ``components``, each entry with ``max_components`` slots, and the mask ``active``. The other slots hold valid
    values that must not count.
    """

    def default_engine(self) -> Any:
        return ReversibleJump()

    def why_no_likelihood(self) -> str:
        return "has an unknown number of components"

    def check_parameters(self, names: Collection[str], free: Collection[str]) -> None:
        if "count" in names:
            raise ModelError(
                f"{self.model_name} has a parameter 'count', a fit's name for the number of components: rename it."
            )

    def draw_data(self, p: Params, design: Data, key: Array) -> tuple[Array, Params]:
        return draw_scene(self, p, design, key)

    def latent_truth(self, latent: Any) -> Params:
        return {"count": latent["count"]}

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        if data.y is None:
            return []
        data = self.prepare(data)
        components, _ = independent(self, data, p, jax.random.key(0))
        return Scene.of(self, data, p, components, jnp.ones((), int)).log_likelihood()
