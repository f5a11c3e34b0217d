"""``ss.predict`` and ``ss.forecast``: the predictive distribution at new times or inputs."""

from typing import Any

import jax
import numpy as np
from jax import Array

from statespace.core.data import Data, require_data, require_time_order
from statespace.core.errors import InputError, listing
from statespace.core.filter import Filter
from statespace.core.fit import Fit
from statespace.core.method import require_count
from statespace.core.model import BaseModel, Params, StateSpaceModel
from statespace.core.results import Prediction
from statespace.core.seeds import Seed
from statespace.inference import predictive
from statespace.inference.choose import choose_filter, require_fit_inputs, require_state_space


def predict(
    model: BaseModel,
    data: Data,
    params: Params | Fit,
    design: Data,
    engine: Filter | None = None,
    seed: Seed = 0,
    *,
    draws: int = 1000,
    level: float = 0.95,
) -> Prediction:
    """The distribution of ``y`` at the design's times or inputs, given the data.

    For a state-space model the times may lie among the data's or after them, in any order. A ``Fit`` with draws
    brings its uncertainty about the parameters with it. A linear-Gaussian prediction at fixed parameters is exact;
    any other is estimated from the ``draws``.
    """
    require_fit_inputs(model, data)
    require_data(design, "design")
    engine = choose_filter(model, data, engine)
    if not isinstance(model, StateSpaceModel):
        question = predictive.AtInputs(model, data, design.replace(y=None))
        return predictive.answer(question, params, seed, draws, level)
    merged, rows = _merge(data, design)
    return predictive.answer(predictive.Between(model, merged, design, engine, None, rows), params, seed, draws, level)


def forecast(
    model: StateSpaceModel,
    data: Data,
    params: Params | Fit,
    design: Data | int,
    engine: Filter | None = None,
    seed: Seed = 0,
    *,
    draws: int = 1000,
    level: float = 0.95,
) -> Prediction:
    """As :func:`predict`, for times after the data. It keeps no history, so a long series costs no memory.

    ``design`` holds the future times and inputs, or is a number of steps at the data's median spacing.
    """
    require_state_space(model, "ss.forecast")
    require_fit_inputs(model, data)
    if not isinstance(design, Data):
        require_count(design, "The design, if it is not an ss.Data,")
        gaps = np.diff(np.unique(data.t))
        design = Data(t=np.asarray(data.t)[-1] + (np.median(gaps) if gaps.size else 1.0) * np.arange(1, design + 1))
    require_time_order(design)
    _require_after(design, np.asarray(data.t)[-1], "the data's last time: use ss.predict for times among the data")
    design = design.replace(y=None, inputs=_matching_inputs(data, design))
    question = predictive.Beyond(model, data, design, choose_filter(model, data, engine), None)
    return predictive.answer(question, params, seed, draws, level)


def _require_after(design: Data, earliest: float, what: str) -> None:
    if len(design) == 0:
        raise InputError("The design has no times: give them as ss.Data(t=times).")
    if (first := np.asarray(design.t).min()) < earliest:
        raise InputError(f"The design's time {first:g} is before {earliest:g}, {what}.")


def _matching_inputs(data: Data, design: Data) -> dict[str, Array]:
    """The design's value of each of the data's inputs, a row each. A constant one carries over."""
    constant = {name: value for name, value in data.inputs.items() if np.ndim(value) == 0}
    given = design.replace(inputs=constant | design.inputs).row_inputs()
    if absent := [repr(name) for name in data.inputs if name not in given]:
        raise InputError(f"The design lacks the input {listing(absent)}, which the data have.")
    for name, value in data.inputs.items():
        if given[name].shape[1:] != np.shape(value)[1:]:
            raise InputError(
                f"A row of the input {name!r} has shape {np.shape(value)[1:]} in the data, "
                f"but {given[name].shape[1:]} in the design."
            )
    return {name: given[name] for name in data.inputs}


def _merge(data: Data, design: Data) -> tuple[Data, np.ndarray]:
    """The data with a missing row at each of the design's times, and where those rows are."""
    _require_after(design, np.asarray(data.t)[0], "the data's first time, at which the model's state begins")
    order = np.argsort(np.concatenate([data.t, design.t]), kind="stable")

    def join(old: Any, new: Any) -> np.ndarray:
        return np.concatenate([old, new])[order]

    merged = data.replace(
        y=join(data.y, np.full((len(design), *data.y.shape[1:]), np.nan)),
        t=join(data.t, design.t),
        inputs=jax.tree.map(join, data.row_inputs(), _matching_inputs(data, design)),
        latent=None,
    )
    return merged, np.argsort(order)[len(data) :]
