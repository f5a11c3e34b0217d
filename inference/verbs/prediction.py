"""``ss.predict`` and ``ss.forecast``: the predictive distribution at new times or inputs."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from statespace.core.data.calendars import following, is_even
from statespace.core.data.labels import Labels
from statespace.core.data.panel import Panel
from statespace.core.data.series import Data, Step, require_data, require_time_order
from statespace.core.errors import ConvergenceWarning, InputError, InputWarning, listing, warn
from statespace.core.method import require_count
from statespace.core.model.base import BaseModel, Params
from statespace.core.results.fit import Fit
from statespace.core.results.states import Prediction
from statespace.core.runtime import devices
from statespace.core.runtime.compiled import is_traced
from statespace.core.runtime.seeds import Seed
from statespace.inference.choose import choose_filter, require_state_space
from statespace.inference.kinds.pooled import pooled
from statespace.inference.kinds.states import StateSpaceModel
from statespace.inference.verbs import predictive
from statespace.inference.verbs.by_series import by_series
from statespace.inference.verbs.screening import reads, screen


def predict(
    model: BaseModel,
    data: Data | Panel,
    params: Params | Fit,
    design: Any,
    engine: Any = None,
    seed: Seed = 0,
    *,
    draws: int = 1000,
    level: float = 0.95,
) -> Any:
    """Predict ``y`` at new times or inputs: its predictive distribution given the data, observation noise included.

    For a state-space model the times may lie among the data's or after them, in any order, so this also interpolates. A
    linear-Gaussian prediction at fixed parameters is exact; any other is estimated from the ``draws``.

    Args:
        model: the model.
        data: one series, or a panel.
        params: a dict of values, or a ``Fit``. A fit with draws brings its uncertainty about the parameters with it.
        design: the times and inputs at which to predict, as an ``ss.Data`` with no ``y``. For a panel, one design for
            all the series, or a panel of designs.
        engine: the filter; by default that of the fit, or else the best that applies.
        seed: for the draws, and for a particle filter.
        draws: how many joint draws of ``y`` to take.
        level: the probability that each interval is to hold.

    Returns:
        A ``Prediction``, with ``mean``, ``sd``, ``lower``, ``upper`` and ``draws``. For a panel, that of each series by
            its name.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> prediction = ss.predict(model, data, truth, ss.Data(x=[0.0, 3.0]))
        >>> prediction.mean.round().tolist()
        [1.0, 7.0]
    """

    def one(model: BaseModel, data: Data, params: Any, design: Data, key: Array, pad: Any) -> Prediction:
        require_data(design, "design")
        labels, design = _on_calendar(design, data)
        if not isinstance(model, StateSpaceModel):
            data, design = data.bare(), design.replace(y=None)
            choose_filter(model, data, engine, params)
            for rows in (data, design):
                screen(model, rows)
            return _answer(predictive.AtInputs(model, data, design), params, key, draws, level, labels)
        merged, places = _merge(data.bare(), design)
        model.check_design(merged)
        padded, own = pad(merged), _numbers(model, data, design)
        numbers = np.full(len(padded), len(data) - 1)
        numbers[np.delete(np.arange(len(merged)), places)], numbers[places] = np.arange(len(data)), own
        _screen(model, pad(data.bare()), design, np.diff(merged.t, prepend=np.asarray(merged.t)[0])[places], own)
        chosen = choose_filter(model, padded, engine, params)
        return _answer(
            predictive.Between(model, padded, design, chosen, numbers, places), params, key, draws, level, labels
        )

    return by_series(one, model, data, params, design, seed)


def forecast(
    model: BaseModel,
    data: Data | Panel,
    params: Params | Fit,
    design: Any,
    engine: Any = None,
    seed: Seed = 0,
    *,
    draws: int = 1000,
    level: float = 0.95,
) -> Any:
    """Forecast a state-space model: the predictive distribution of ``y`` at times after the data.

    It is as ``ss.predict``, but keeps no history, so a long series costs no memory.

    Args:
        model: a state-space model.
        data: one series, or a panel.
        params: a dict of values, or a ``Fit``. A fit with draws brings its uncertainty about the parameters with it.
        design: a number of steps ahead, or an ``ss.Data`` of the future times and inputs. Steps continue the data's
            calendar, such as months or business days, or else go on at the data's median spacing.
        engine: the filter; by default that of the fit, or else the best that applies.
        seed: for the draws, and for a particle filter.
        draws: how many joint draws of the future to take.
        level: the probability that each interval is to hold.

    Returns:
        A ``Prediction``, with ``mean``, ``sd``, ``lower``, ``upper`` and ``draws``. For a panel, that of each series by
            its name.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> ahead = ss.forecast(model, data, truth, 3).to_frame()
        >>> list(ahead)
        ['mean', 'sd', 'lower', 'upper']
        >>> ahead["sd"].round(1).tolist()
        [1.3, 1.4, 1.5]
    """

    def one(model: Any, data: Data, params: Any, design: Any, key: Array, pad: Any) -> Prediction:
        if not isinstance(design, Data):
            require_count(design, "The design, if it is not an ss.Data,")
            design = Data(t=following(data.t, data.labels.calendar, design))
        (labels, design), last = _on_calendar(design, data), np.asarray(data.t)[-1]
        require_time_order(design)
        _require_after(design, last, "the data's last time: use ss.predict for times among the data")
        design = design.replace(y=None, inputs=_matching_inputs(data, design))
        model.check_design(design.replace(t=np.append(last, design.t)))  # the first step is from the data's last time
        padded, own = pad(data.bare()), _numbers(model, data, design)
        _screen(model, padded, design, np.diff(design.t, prepend=last), own)
        numbers = np.append(np.arange(len(padded)).clip(max=len(data) - 1), own)
        question = predictive.Beyond(model, padded, design, choose_filter(model, padded, engine, params), numbers)
        return _answer(question, params, key, draws, level, labels)

    require_state_space(pooled(model).model if isinstance(data, Panel) else model, "ss.forecast")
    return by_series(one, model, data, params, design, seed)


def _on_calendar(design: Data, data: Data) -> tuple[Labels, Data]:
    """The labels for the result, and the design with its dates counted as the data's are."""
    ours, theirs = data.labels.calendar, design.labels.calendar
    if ours is None or theirs is None:
        return data.labels._replace(calendar=ours or theirs), design.bare()
    if ours[:5] == theirs[:5] and (ours.scale == "elapsed" or ours.zone == theirs.zone):  # they count alike
        return data.labels, design.bare()
    return data.labels, design.bare().replace(t=ours.times(design.index))


def _answer(
    question: predictive.Question, params: Params | Fit, seed: Seed, draws: int, level: float, labels: Labels
) -> Prediction:
    found = predictive.answer(question, params, seed, draws, level)
    if not is_traced(found.sd) and np.isinf(found.sd).any():
        time = np.asarray(found.t)[np.argwhere(np.isinf(found.sd))[0, 0]]
        message = (
            f"The prediction at t = {time:g} has no finite variance: the data do not determine all that it rests on."
        )
        warn(message, ConvergenceWarning)
    return dataclasses.replace(found, labels=labels)


def _numbers(model: StateSpaceModel, data: Data, design: Data) -> np.ndarray:
    """The ``step.index`` of each row of the design: that of the data's row at its time, or else the next in turn."""
    t, new = np.asarray(data.t), np.asarray(design.t)
    first, last = (np.searchsorted(t, new, side) for side in ("left", "right"))
    place = np.argsort(np.argsort(new, kind="stable"))
    among_equals, later = place - np.searchsorted(np.sort(new), new), new > t[-1]
    within = np.minimum(first + among_equals, np.maximum(last - 1, first))
    unnumbered = (first == last) & ~later
    if later.any() and len(ahead := np.unique(new[later])) and is_even(t, data.labels.calendar):
        unnumbered |= later & (len(t) > 1 and not is_even(np.append(t, ahead), data.labels.calendar))
    if unnumbered.any() and "step.index" in reads(model, data.bare()):
        warn(
            f"{model.model_name} reads step.index, but the design's times, from {new[unnumbered].min():g}, are not the "
            "data's rows or those next in turn: each is numbered as the next row would be. Write the model in step.t.",
            InputWarning,
        )
    return np.where(later, len(t) + place - np.count_nonzero(~later), within)


def _screen(model: StateSpaceModel, data: Data, design: Data, dt: np.ndarray, numbers: np.ndarray) -> None:
    screen(model, data)
    design = design.replace(y=None, inputs=_matching_inputs(data, design), latent=None)
    screen(model, design, Step(design.t, dt, numbers, {}))  # type: ignore[arg-type]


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
    return devices.beside(merged, jax.tree.leaves(data)), np.argsort(order)[len(data) :]
