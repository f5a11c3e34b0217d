"""``ss.online``: filtering one observation at a time, in constant memory."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core import compiled
from statespace.core.data import Data, Step, as_array, next_time
from statespace.core.errors import InputError
from statespace.core.files import PathLike
from statespace.core.filter import Belief, Filter
from statespace.core.fit import Fit
from statespace.core.method import with_defaults
from statespace.core.model import BaseModel, Params, StateSpaceModel, require_model
from statespace.core.params import checked
from statespace.core.results import States
from statespace.core.seeds import Seed, as_key
from statespace.core.system import System, require_whole_rows, structure
from statespace.inference.choose import choose_filter, require_state_space
from statespace.inference.filtering import as_states, warn_if_lost

CLOCK = 4
"""A row is sent as one vector: t, dt, its number and the log likelihood so far, and then ``y``."""


class Stream:
    """A filter that is fed a row at a time. It runs the batch filter's own step, and so gives the same results.

    Attributes:
        count: the rows taken in so far.
        t: the time of the last row.
        log_likelihood: of all the rows so far.
        engine: the filter. If none was named, it is chosen at the first row.
    """

    def __init__(self, model: StateSpaceModel, params: Params | Fit, engine: Filter | None, seed: Seed) -> None:
        require_state_space(model, "ss.online")
        self.model = model
        self.params: Any = getattr(params, "params", params)
        self.engine: Any = engine
        self.count, self.t, self.log_likelihood = 0, -1.0, 0.0
        self._key = as_key(seed)
        self._belief: Belief = None

    @property
    def mean(self) -> Array:
        """The current state's mean."""
        return self._moments()[0]

    @property
    def cov(self) -> Array:
        return self._moments()[1]

    def update(self, y: Any, t: Any = None, **inputs: Any) -> States:
        """Take in one row. NaN is missing, and ``t`` defaults to one after the last. A refused row changes nothing."""
        y, time = as_array(y, "y", float), next_time(t, self.t, self.count == 0)
        inputs = {name: as_array(value, f"The input {name!r}") for name, value in inputs.items()}
        if self.count == 0:
            self._begin(y, inputs)
        self._require_like_first(y, inputs)
        clock = np.array([time, time - self.t if self.count else 0.0, self.count, self.log_likelihood])
        self._belief, packed = self._advance(self._belief, np.concatenate([clock, y.ravel()]), inputs)
        numbers, was_finite = np.asarray(packed), math.isfinite(self.log_likelihood)
        states = self._form.unflatten([numbers[part].reshape(shape) for part, shape in self._parts])
        self.count, self.t, self.log_likelihood = self.count + 1, time, float(states.log_likelihood)
        return warn_if_lost(states) if was_finite and not math.isfinite(self.log_likelihood) else states

    def save(self, path: PathLike) -> None:
        """Write a netCDF file from which ``ss.resume`` carries on."""
        from statespace.core import storage

        self._require_started()
        record = {"model": self.model.model_name, "engine": self.engine.describe()}
        record |= {name: getattr(self, name) for name in ("count", "t", "log_likelihood")}
        groups = {
            "params": self.params,
            "belief": storage.named_leaves(self._belief),
            "first_row": {"y": self._first.y[0]},
            "first_inputs": {name: value[0] for name, value in self._first.inputs.items()},
        }
        storage.write(path, "stream", record, groups)

    def _begin(self, y: np.ndarray, inputs: dict[str, np.ndarray]) -> None:
        first = Data(y[None], **{name: value[None] for name, value in inputs.items()})
        engine = choose_filter(self.model, first, self.engine)
        self.params, self.engine, self._first = checked(self.model, first, self.params), engine, first
        self._whole_rows = not structure(self.model, first).observation.has_marginals
        fixed = self.model, first, self.params, engine
        self._belief = compiled.run(_init, *fixed, self._key)
        self._advance = compiled.bind(_advance_packed, *fixed)
        self._form, self._parts = compiled.inspect(_packing, *fixed, self._belief, np.zeros(CLOCK + y.size), inputs)
        self._size, self._input_shapes = y.size, {name: value.shape for name, value in inputs.items()}

    def _require_like_first(self, y: np.ndarray, inputs: dict[str, np.ndarray]) -> None:
        if y.size != self._size:
            raise InputError(f"y has shape {y.shape}, but the first row's had {self._first.y.shape[1:]}.")
        if np.isinf(y).any():
            raise InputError("y is infinite: write a missing value as NaN.")
        if (given := {name: value.shape for name, value in inputs.items()}) != (wanted := self._input_shapes):
            raise InputError(f"The inputs have the names and shapes {given}, but the first row's had {wanted}.")
        if self._whole_rows:
            require_whole_rows(self.model, self._first.replace(y=y.reshape(self._first.y.shape)))

    def _require_started(self) -> None:
        if self.count == 0:
            raise InputError("The stream has no state yet: call update first.")

    def _moments(self) -> tuple[Array, Array]:
        self._require_started()
        return compiled.run(type(self.engine).moments, self.engine, self._belief)


def online(model: BaseModel, params: Params | Fit | None = None, engine: Filter | None = None, seed: Seed = 0) -> Any:
    """A filter to feed with ``.update(y, t)``, one row at a time: a ``Stream``.

    A model with no hidden states can have an on-line form of its own, which its method ``online(params)`` returns.
    """
    if _has_own_form(model):
        if engine is not None:
            raise InputError(f"{model.model_name} has an on-line form of its own, which takes no engine.")
        return model.online(getattr(params, "params", params))  # type: ignore[attr-defined]
    return Stream(model, {} if params is None else params, engine, seed)  # type: ignore[arg-type]


def _has_own_form(model: BaseModel) -> bool:
    require_model(model)
    return not isinstance(model, StateSpaceModel) and hasattr(model, "online")


def resume(path: PathLike, model: Any, engine: Filter | None = None) -> Any:
    """Carry on a stream that was saved. A file holds no code, so pass the model, and a filter of your own, again."""
    from statespace.core import storage

    record, groups = storage.read(path, "stream")
    require_model(model)
    if model.model_name != record["model"]:
        raise InputError(f"{path} was saved from the model {record['model']}, not {model.model_name}.")
    if _has_own_form(model):
        own = online(model, record["params"], engine)
        own.restore(record, groups)
        return own
    require_state_space(model, "ss.resume")
    stream = Stream(model, groups.get("params", {}), _saved_filter(record["engine"], engine, model), 0)
    stream._begin(groups["first_row"]["y"], groups.get("first_inputs", {}))
    stream._belief = storage.fill_leaves(stream._belief, groups["belief"], path)
    stream.count, stream.t, stream.log_likelihood = record["count"], record["t"], record["log_likelihood"]
    return stream


def _saved_filter(description: dict[str, Any], given: Filter | None, model: StateSpaceModel) -> Filter:
    settings = dict(description)
    name = settings.pop("name")
    if given is not None:
        if not isinstance(given, Filter) or given.name != name:
            raise InputError(f"The stream was saved from the filter {name}, and cannot carry on with another.")
        return given
    for known in (model.default_filter(), *with_defaults(Filter)):
        if known is not None and known.name == name:
            return type(known)(**settings)
    raise InputError(f"The stream was saved from your own filter {name}: pass it as engine=.")


def _init(model: StateSpaceModel, first: Data, p: Params, engine: Filter, key: Array) -> Belief:
    return engine.init(System(model, first, p), key)


def _advance(
    model: StateSpaceModel, first: Data, p: Params, engine: Filter, belief: Belief, row: Array, inputs: dict[str, Array]
) -> tuple[Belief, States]:
    t, dt, index, total = row[:CLOCK]
    step = Step(t, dt, index.astype(int), inputs)
    belief, innovation = engine.step(System(model, first, p), belief, row[CLOCK:], step)
    return belief, as_states(engine, t, engine.moments(belief), total + innovation.log_likelihood, innovation)


def _advance_packed(*arguments: Any) -> tuple[Belief, Array]:
    """The results as one vector, since each array costs microseconds to hand over."""
    model, first, p, engine, belief, row, inputs = arguments

    def advance(zero: Array) -> tuple[Belief, Array]:
        tied, numbers = jax.lax.optimization_barrier((belief, row + zero))
        later, states = _advance(model, first, p, engine, tied, numbers, inputs)
        return later, jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(states)], dtype=float)

    return compiled.as_one_kernel(advance, 0.0 * row[0])


def _packing(*arguments: Any) -> tuple[Any, list[tuple[slice, tuple[int, ...]]]]:
    """The form of an update's result, and each array's place and shape in the packed vector."""
    leaves, form = jax.tree.flatten(_advance(*arguments)[1])
    ends = np.cumsum([x.size for x in leaves]).tolist()
    return form, [(slice(end - x.size, end), x.shape) for x, end in zip(leaves, ends, strict=True)]
