"""``ss.simulate``."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data, require_data
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import checked, completed
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.kinds.pooled import as_one, check_series, pooled
from statespace.inference.verbs.screening import screen


def simulate(model: BaseModel, params: Params | Fit, design: Any, seed: Seed = 0) -> Any:
    """Simulate a data set from a model, at given parameters.

    Args:
        model: any model that can draw data.
        params: the parameters' values, as a dict by name, or a ``Fit``, whose estimate is used. A hierarchical model
            that is given only its population's parameters draws each series' values too.
        design: the times and inputs, as an ``ss.Data`` or a panel of them. If it has a ``y``, the values that are
            missing there are missing in the result.
        seed: for the draws.

    Returns:
        A ``Data``, whose ``latent`` has the true states, latent values or components. A panel of designs gives a panel.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> simulated = ss.simulate(model, truth, ss.Data(t=range(30)), seed=1)
        >>> simulated.y.shape, simulated.latent.shape
        ((30,), (30, 1))
    """
    model, rows = require_design(model, design)
    model = model.for_values(params)
    drawn = compiled.run(draw_data, model, checked(model, rows, params), rows, as_key(seed))
    return drawn.unpacked(design.labels) if isinstance(design, Panel) else drawn.replace(labels=design.labels)  # type: ignore[attr-defined]


def require_design(model: BaseModel, design: Any) -> tuple[BaseModel, Data]:
    """Check a model and a design or a panel of them, and give them as engines take them."""
    whole, rows = as_one(model, design)
    require_data(rows, "design")
    if isinstance(design, Panel):
        check_series(pooled(model).model, {name: series.replace(y=None) for name, series in design.items()})
    whole.check_design(rows)
    screen(whole, rows.replace(y=None) if whole.sequential else rows)
    return whole, rows


def draw_data(model: BaseModel, p: Params, design: Data, key: Array) -> Data:
    """As :func:`simulate`, unchecked."""
    y, latent = model.draw_data(completed(model, design, p), design, key)
    if design.y is not None:
        y = jnp.where(jnp.isnan(design.y), jnp.nan, y.reshape(design.y.shape))
    return filled(design, y, latent)


def filled(design: Data, y: Array, latent: Any) -> Data:
    """The design with what was drawn for it. If it had no times for those rows, they are 0, 1, ..."""
    return design.replace(y=y, latent=latent, t=design.t if len(design) == len(y) else jnp.arange(len(y), dtype=float))
