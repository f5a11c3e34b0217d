"""Models with an unknown number of components."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.data.series import Data, Step
from statespace.core.errors import ModelError
from statespace.core.model.base import BaseModel, Chooser, Model, Params
from statespace.core.model.calls import distribution_from
from statespace.core.model.components import Components
from statespace.inference.jump.engine import ReversibleJump
from statespace.inference.jump.prior import draw_scene, independent
from statespace.inference.jump.scene import Scene

COMPONENTS = "the components"


class ComponentModel(Components):
    """The base of a model with an unknown number of components, such as a mixture's classes or change points.

    They may also be objects in an image. The components are an unordered set, which ``ReversibleJump`` samples. Set
    ``max_components``, and write ``count``, the prior of their number; ``component``, the priors of one; and
    ``observation`` or ``log_likelihood``. The last two get ``components``, each entry with ``max_components`` slots,
    and the mask ``active``. The other slots hold valid values that must not count. Any parameters that the components
    share go in ``prior``.

    Examples:
        >>> import jax.numpy as jnp
        >>> from numpyro import distributions as dist
        >>> class Bumps(ss.ComponentModel):
        ...     max_components = 4
        ...     def count(self, p):
        ...         return dist.Binomial(4, 0.4)
        ...     def component(self, p):
        ...         return {"place": dist.Uniform(0.0, 12.0)}
        ...     def observation(self, p, components, active, data):
        ...         return dist.Normal(active @ jnp.exp(-((data.t - components["place"][:, None]) ** 2)), 0.2)
        >>> int(ss.simulate(Bumps(), {}, ss.Data(t=range(12), count=2)).latent["count"])
        2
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

    def for_draws(self, fit: Any) -> tuple[BaseModel, Params]:
        return _GivenComponents(self), fit.draws | {COMPONENTS: fit.components}

    def latent_truth(self, latent: Any) -> Params:
        return {"count": latent["count"]}

    def trial_values(self, p: Params, data: Data, steps: Step | None) -> Any:
        if data.y is None:
            return []
        data = self.prepare(data)
        components, _ = independent(self, data, p, jax.random.key(0))
        return Scene.of(self, data, p, components, jnp.ones((), int)).log_likelihood()


class _GivenComponents(Model):
    """A component model, with one draw's components among its parameters."""

    model: ComponentModel

    @property
    def model_name(self) -> str:
        return self.model.model_name

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        return self.model.walk_prior(choose, data)

    def log_likelihood(self, p: Params, data: Data) -> Array:
        return self._scene(p, data).log_likelihood()

    def simulate(self, p: Params, design: Data, key: Array) -> Array:
        scene = self._scene(p, design)
        return self.model.simulate(scene.p, *scene.group, scene.data, key)

    def observed_under(self, p: Params, data: Data) -> Any:
        if type(self.model).log_likelihood is not Components.log_likelihood:
            return None
        scene = self._scene(p, data)
        return distribution_from(self.model, "observation", scene.p, *scene.group, scene.data), data.y

    def _scene(self, p: Params, data: Data) -> Scene:
        """The empty slots are filled from the prior, since the model expects valid values there."""
        data, own = self.model.prepare(data), {name: x for name, x in p.items() if name not in (COMPONENTS, "count")}
        spare, _ = independent(self.model, data, own, jax.random.key(0))
        components = {
            name: jnp.where(jnp.isnan(x), spare[name], x).astype(spare[name].dtype) for name, x in p[COMPONENTS].items()
        }
        return Scene.of(self.model, data, own, components, p["count"])
