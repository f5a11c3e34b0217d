"""``ss.simulate``."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.data.series import Data, require_data, require_time_order
from statespace.core.model.base import BaseModel, Params, StateSpaceModel, UnnormalizedModel, require_model
from statespace.core.model.calls import explained
from statespace.core.model.components import ComponentModel
from statespace.core.model.latent import LatentModel
from statespace.core.model.params import checked, completed
from statespace.core.model.system import System
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.jump.prior import draw_scene
from statespace.inference.mcmc.exchange import draw_by_steps
from statespace.inference.verbs.screening import screen

SETTLING_STEPS = 1000
"""Of a model that makes data only by MCMC."""


def simulate(model: BaseModel, params: Params | Fit, design: Data, seed: Seed = 0) -> Data:
    """Draw a data set at the design's times and inputs. Its ``latent`` has the true states, latents or components.

    If the design has a ``y``, the values that are missing there are missing in the result.
    """
    require_design(model, design)
    return compiled.run(draw_data, model, checked(model, design, params), design, as_key(seed))


def require_design(model: BaseModel, design: Data) -> None:
    require_model(model)
    require_data(design, "design")
    if isinstance(model, StateSpaceModel):
        require_time_order(design)
    screen(model, design.replace(y=None) if isinstance(model, StateSpaceModel) else design)


def draw_data(model: Any, p: Params, design: Data, key: Array) -> Data:
    """As :func:`simulate`, unchecked."""
    latent: Any = None
    if isinstance(model, StateSpaceModel):
        system, steps = System(model, design, p), design.steps()
        first_key, walk_key, observe_key = jax.random.split(key, 3)
        latent = system.walk(system.draw_initial(first_key), steps, walk_key)
        y = system.observe(latent, steps, observe_key)
    elif isinstance(model, LatentModel):
        y, latent = model.simulate(completed(model, design, p), design, key)
    elif isinstance(model, ComponentModel):
        y, latent = draw_scene(model, completed(model, design, p), design, key)
    elif isinstance(model, UnnormalizedModel) and not hasattr(model, "simulate"):
        y = draw_by_steps(model, completed(model, design, p), design, key, SETTLING_STEPS).y
    else:
        with explained(f"{model.model_name}.simulate"):
            y = jnp.atleast_1d(model.simulate(completed(model, design, p), design, key)).astype(float)
    if design.y is not None:
        y = jnp.where(jnp.isnan(design.y), jnp.nan, y.reshape(design.y.shape))
    return filled(design, y, latent)


def filled(design: Data, y: Array, latent: Any) -> Data:
    """The design with what was drawn for it. If it had no times for those rows, they are 0, 1, ..."""
    return design.replace(y=y, latent=latent, t=design.t if len(design) == len(y) else jnp.arange(len(y), dtype=float))
