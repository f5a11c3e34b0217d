"""Trying a model on its data before any verb runs, for the slips that would give a wrong number and no error."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.labels import TIME_NAMES
from statespace.core.data.series import Data, Step
from statespace.core.engine.target import Target
from statespace.core.errors import InputError, InputWarning, StateSpaceError, listing, warn
from statespace.core.model import calls, distributions, lookups
from statespace.core.model.base import BaseModel
from statespace.core.model.dependence import needed
from statespace.core.runtime import compiled

MOST_REMEMBERED = 64


class Usage(NamedTuple):
    """What a model's code does with its data.

    Attributes:
        lookups: where it indexes an array by something that may be out of range.
        whole_y: whether it needs ``y`` as integers.
    """

    lookups: list[lookups.Lookup]
    whole_y: bool


_found: dict[Any, tuple[weakref.ref, list[Any], list[str]]] = {}


def screen(model: BaseModel, data: Data, steps: Step | None = None, *, quietly: bool = False) -> list[str]:
    """Warn of times under another name, missing inputs that are used, and indices out of range.

    ``steps`` are those of a state-space model's rows, if they do not begin a series of their own. Returns the warnings.
    """
    signature, arrays = compiled.split(model)
    key = signature, id(data), *map(id, arrays)
    known = _found.get(key)
    if steps is None and known and known[0]() is data:
        problems = known[2]
    elif compiled.is_traced((arrays, data, steps)):
        return []
    else:
        with jax.core.eval_context():
            problems = _problems(model, data, steps, is_users=bool(signature.watches))
        if steps is None:
            if len(_found) >= MOST_REMEMBERED:
                _found.clear()
            _found[key] = weakref.ref(data), arrays, problems
    for problem in problems * (not quietly):
        warn(problem, InputWarning)
    return problems


def without_idle_gaps(model: BaseModel, data: Data) -> Data:
    """With a stand-in for each input that is missing where ``y`` is, if that changes none of the model's results.

    Such a NaN counts for nothing, but would spoil a gradient. A filter leaves it out by itself.
    """
    if model.sequential or data.y is None or not data.inputs:
        return data
    empty = np.isnan(np.asarray(data.y)).reshape(len(data), -1).all(1)
    columns = {name: np.array(x) for name, x in data.inputs.items() if empty.any() and np.shape(x)[:1] == empty.shape}
    holed = {name: x for name, x in columns.items() if np.isnan(x[empty]).any()}
    for x in holed.values():
        x[empty] = np.where(np.isnan(x[empty]), x[np.argmin(empty)], x[empty])
    if not holed:
        return data
    filled = data.replace(inputs=data.inputs | holed)
    before, after = (jax.tree.leaves(compiled.run(_at_some_draws, model, x)) for x in (data, filled))
    alike = all(np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True) for a, b in zip(before, after, strict=True))
    return filled if before and alike else data


def _at_some_draws(model: BaseModel, data: Data) -> Any:
    target = Target(model, data)
    positions = np.random.default_rng(0).normal(0, [[1.0], [0.1], [1e-3], [1e-6]], (4, target.size))
    return jax.vmap(lambda position: model.trial_values(target.constrain(position), data, None))(positions)


def usage(model: BaseModel, data: Data, steps: Step | None = None) -> Usage:
    return compiled.inspect(_usage, model, data, steps)


def looks_up(model: BaseModel, data: Data) -> bool:
    """Whether the model indexes an array by something that may be out of range."""
    return bool(compiled.split(model)[0].watches and usage(model, data).lookups)


def reads(model: BaseModel, data: Data) -> set[str]:
    """Those of the inputs that the model uses; and ``"t"`` and ``"step.index"``, if it does."""
    return compiled.inspect(_reads, model, data)


def _problems(model: BaseModel, data: Data, steps: Step | None, is_users: bool) -> list[str]:
    problems = _misnamed_times(model, data) if steps is None else []
    problems += _missing_inputs(model, data, steps)
    if is_users:
        used = usage(model, data, steps)
        if used.whole_y:
            _require_whole_y(model, data)
        if len(used.lookups) and bool(compiled.run(_spoiled, model, data, steps, None)):
            problems.append(_out_of_range(model, data, steps, used))
    return problems


def _misnamed_times(model: BaseModel, data: Data) -> list[str]:
    named = [name for name, x in data.inputs.items() if name.lower() in TIME_NAMES and np.shape(x) == data.t.shape]
    if not named or not np.array_equal(data.t, np.arange(len(data))):
        return []
    read = reads(model, data)
    if "t" not in read and not model.sequential:
        return []
    return [
        f"{model.model_name} never reads the input {name!r}, and takes the rows to lie at t = 0, 1, 2, ...: "
        "if those are the times, write ss.Data(y, t=...)."
        for name in named
        if name not in read and not np.array_equal(data.inputs[name], data.t)
    ]


def _missing_inputs(model: BaseModel, data: Data, steps: Step | None) -> list[str]:
    holed = {name: values for name, x in data.inputs.items() if np.isnan(values := np.asarray(x)).any()}
    filled = {name: np.nan_to_num(values, nan=1.0) for name, values in holed.items()}

    def nans(inputs: dict[str, Any]) -> int:
        return int(compiled.run(_count_nans, model, data.replace(inputs=data.inputs | inputs), steps))

    used = [name for name in holed if nans(filled | {name: holed[name]}) > nans(filled)]
    return [
        f"The input {name!r} is missing in row {np.argwhere(np.isnan(np.atleast_1d(holed[name])))[0, 0]}, and "
        f"{model.model_name} uses it, so what depends on it is NaN: only y may have missing values."
        for name in used
    ]


def _require_whole_y(model: BaseModel, data: Data) -> None:
    y = np.asarray(data.y)
    if (odd := y != np.floor(y)).any():
        row = np.argwhere(odd)[0]
        raise InputError(
            f"{model.model_name} uses y as whole numbers, as an index does, but row {row[0]} holds {y[tuple(row)]:g}."
        )


def _out_of_range(model: BaseModel, data: Data, steps: Step | None, used: Usage) -> str:
    guilty = (x for number, x in enumerate(used.lookups) if compiled.run(_spoiled, model, data, steps, number))
    lookup, read = used.lookups[0] if len(used.lookups) == 1 else next(guilty, used.lookups[0]), reads(model, data)
    whole = {f"the input {name!r}": np.asarray(x) for name, x in data.inputs.items() if name in read}
    whole = {name: x for name, x in whole.items() if x.dtype.kind in "iu"}
    if used.whole_y:
        whole["y"] = np.asarray(data.y, int)
    if "step.index" in read:
        whole["step.index"] = np.arange(len(data)) if steps is None else np.asarray(steps.index)
    least = min(lookup.lengths)
    suspects = [
        f"{name} runs from {x.min()} to {x.max()}"
        for name, x in whole.items()
        if not -least <= x.min() <= x.max() < least
    ]
    return (
        f"{model.model_name} indexes past the end of an array of length {listing(lookup.lengths, 'by')}, at "
        f"{lookup.place}, so some rows get another's entry or none. Indices begin at 0"
        + f", and {listing(suspects)}" * bool(suspects)
        + "."
    )


def _usage(model: BaseModel, data: Data, steps: Step | None) -> Usage:
    with calls.noting_whole_y() as noted:
        found = lookups.lookups(_evaluation(model, data, steps))
    return Usage(found, bool(noted))


def _spoiled(model: BaseModel, data: Data, steps: Step | None, number: int | None) -> Array:
    only = None if number is None else usage(model, data, steps).lookups[number]
    return lookups.spoiled(_evaluation(model, data, steps), only)


def _count_nans(model: BaseModel, data: Data, steps: Step | None) -> Array:
    return sum((jnp.isnan(x).sum() for x in jax.tree.leaves(_evaluation(model, data, steps)())), jnp.zeros((), int))


def _reads(model: BaseModel, data: Data) -> set[str]:
    def evaluate(given: dict[str, Array]) -> Any:
        rows = data.replace(t=given["t"], inputs={name: given.get(name, x) for name, x in data.inputs.items()})
        steps = Step(rows.t, rows.steps().dt, given["step.index"], {}) if model.sequential else None
        return _evaluation(model, rows, steps)()

    arrays = {name: x for name, x in data.inputs.items() if not isinstance(x, int)}
    used = needed(evaluate, arrays | {"t": data.t, "step.index": jnp.arange(len(data))})
    return {name for name in used if used[name]} | (data.inputs.keys() - arrays.keys())


def _evaluation(model: BaseModel, data: Data, steps: Step | None) -> Callable[[], Any]:
    """Arrays that depend on all that the model makes of the data, at some values that its prior allows.

    A model that cannot be evaluated so gives none: its verb will say why.
    """

    def evaluate() -> Any:
        try:
            p = model.walk_prior(lambda name, prior: distributions.any_value(prior), data)
            return [model.log_prior(p, data), model.trial_values(p, data, steps)]
        except StateSpaceError:
            return []

    return evaluate
