"""Trying a model on its data before any verb runs, for the slips that would give a wrong number and no error."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.series import TIME_NAMES, Data, Step
from statespace.core.errors import InputError, InputWarning, StateSpaceError, listing, warn
from statespace.core.model import calls, distributions, lookups
from statespace.core.model.base import BaseModel, Model, StateSpaceModel, UnnormalizedModel
from statespace.core.model.components import ComponentModel
from statespace.core.model.dependence import needed
from statespace.core.model.latent import LatentModel
from statespace.core.model.numpyro_model import NumPyroModel
from statespace.core.model.system import System
from statespace.core.runtime import compiled
from statespace.inference.jump.prior import independent
from statespace.inference.jump.scene import Scene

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


def screen(model: BaseModel, data: Data, steps: Step | None = None) -> None:
    """Warn of times under another name, missing inputs that are used, and indices out of range.

    ``steps`` are those of a state-space model's rows, if they do not begin a series of their own.
    """
    signature, arrays = compiled.split(model)
    key = signature, id(data), *map(id, arrays)
    known = _found.get(key)
    if steps is None and known and known[0]() is data:
        problems = known[2]
    elif compiled.is_traced((arrays, data, steps)):
        return
    else:
        with jax.core.eval_context():
            problems = _problems(model, data, steps, is_users=bool(signature.watches))
        if steps is None:
            if len(_found) >= MOST_REMEMBERED:
                _found.clear()
            _found[key] = weakref.ref(data), arrays, problems
    for problem in problems:
        warn(problem, InputWarning)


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
    if "t" not in read and not isinstance(model, StateSpaceModel):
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
        steps = Step(rows.t, rows.steps().dt, given["step.index"], {}) if isinstance(model, StateSpaceModel) else None
        return _evaluation(model, rows, steps)()

    arrays = {name: x for name, x in data.inputs.items() if not isinstance(x, int)}
    used = needed(evaluate, arrays | {"t": data.t, "step.index": jnp.arange(len(data))})
    return {name for name in used if used[name]} | (data.inputs.keys() - arrays.keys())


def _evaluation(model: Any, data: Data, steps: Step | None) -> Callable[[], Any]:
    """Arrays that depend on all that the model makes of the data, at some values that its prior allows.

    A model that cannot be evaluated so gives none: its verb will say why.
    """

    def evaluate() -> Any:
        try:
            p = model.walk_prior(lambda name, prior: distributions.any_value(prior), data)
            return [model.log_prior(p, data), _rows(model, data, p, steps)]
        except StateSpaceError:
            return []

    return evaluate


@functools.singledispatch
def _rows(model: BaseModel, data: Data, p: Any, steps: Any) -> Any:
    return []


@_rows.register
def _(model: Model, data: Data, p: Any, steps: Any) -> Any:
    if data.y is not None or (isinstance(model, NumPyroModel) and not model.is_design(data)):
        return calls.number_from(model, "log_likelihood", p, data)
    with calls.explained(f"{model.model_name}.simulate"):
        return model.simulate(p, data, jax.random.key(0))


@_rows.register
def _(model: UnnormalizedModel, data: Data, p: Any, steps: Any) -> Any:
    return [] if data.y is None else calls.number_from(model, "log_unnormalized", p, data)


@_rows.register
def _(model: LatentModel, data: Data, p: Any, steps: Any) -> Any:
    latent = model.latents(p, data)
    z = distributions.any_value(latent.expand((len(data),)))
    if data.y is None:
        return latent.log_prob(z), _arguments(calls.distribution_from(model, "observation", p, z, data))
    return latent.log_prob(z), model.log_rows(p, z, data)


@_rows.register
def _(model: ComponentModel, data: Data, p: Any, steps: Any) -> Any:
    if data.y is None:
        return []
    data = model.prepare(data)
    components, _ = independent(model, data, p, jax.random.key(0))
    return Scene.of(model, data, p, components, jnp.ones((), int)).log_likelihood()


@_rows.register
def _(model: StateSpaceModel, data: Data, p: Any, steps: Any) -> Any:
    system, own = System(model, data, p), data.steps()
    x = distributions.any_value(system.initial()).ravel()
    x = x.astype(int if system.structure.initial.discrete else float)

    def row(y: Array | None, step: Step) -> Any:
        move = [jnp.where(step.dt > 0, leaf, 0) for leaf in _arguments(system.transition(x, step))]
        if y is None:
            return move, _arguments(system.observation(x, step))
        y, step = system.as_observed(y, step)
        return move, distributions.log_vector(system.observation(x, step), y, on_support=True)

    steps = own if steps is None else Step(steps.t, steps.dt, steps.index, own.inputs)
    return jax.vmap(row)(None if data.y is None else data.y.reshape(len(data), -1), steps)


def _arguments(d: Any) -> list[Array]:
    return list(distributions.moments(d)) if distributions.is_gaussian(d) else jax.tree.leaves(d)
