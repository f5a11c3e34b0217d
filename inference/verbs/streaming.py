"""``ss.online``: filtering one observation at a time, in constant memory."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Belief, Filter
from statespace.core.engine.learner import Learner
from statespace.core.errors import EngineError, InputError
from statespace.core.method import rebuilt, with_defaults
from statespace.core.model.base import BaseModel, Params, require_model
from statespace.core.model.params import checked
from statespace.core.model.system import System
from statespace.core.results.fit import Fit
from statespace.core.results.states import States
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed
from statespace.core.runtime.xla import as_one_kernel
from statespace.core.storage.files import PathLike
from statespace.inference.choose import choose_filter, require_state_space
from statespace.inference.kinds.states import StateSpaceModel
from statespace.inference.verbs.feed import CLOCK, Feed, unpacked
from statespace.inference.verbs.filtering import as_states, state_names, warn_if_lost, warn_of_lost_particles
from statespace.inference.verbs.learning import LearningStream


class Stream(Feed):
    """An on-line filter at fixed parameters, which is fed a row at a time in constant memory.

    ``ss.online`` returns one. It runs the batch filter's own step, and so gives the same results as ``ss.filter``.

    Args:
        model: a state-space model.
        params: the parameters' values, as a dict or a ``Fit``.
        engine: the filter. If it is ``None``, one is chosen at the first row.
        seed: for a particle filter.

    Attributes:
        count: the number of rows taken in so far.
        t: the time of the last row.
        log_likelihood: that of all the rows so far.
    """

    _has_lost = False

    @property
    def params(self) -> Params:
        return self._given

    @property
    def mean(self) -> Array:
        """The current state's mean."""
        return self._moments()[0]

    @property
    def cov(self) -> Array:
        return self._moments()[1]

    def update(self, y: Any, t: Any = None, **inputs: Any) -> States:
        """Take in one row. A row that is refused changes nothing.

        Args:
            y: the observation. NaN is missing.
            t: its time, as a number or a date; by default, one after the last.
            **inputs: the row's value of each input.

        Returns:
            ``States`` for this row alone, with no time axis.
        """
        row, inputs = self._row(y, t, inputs)
        self._belief, packed = self._advance(self._belief, row, inputs)
        was_finite = math.isfinite(self.log_likelihood)
        states = self._form.unflatten(np.asarray(packed).view(self._record).item())
        self.count, self.t, self.log_likelihood = self.count + 1, row.item(0), states.log_likelihood
        if states.lost_particles and not self._has_lost:
            self._has_lost = True
            warn_of_lost_particles(states.lost_particles, states.log_likelihood, self.model)
        return warn_if_lost(states) if was_finite and not math.isfinite(self.log_likelihood) else states

    def _begin(self, first: Data) -> None:
        engine, p = (
            choose_filter(self.model, first, self.engine, self._source),
            checked(self.model, first, self._source),
        )
        if engine.looks_ahead:
            raise EngineError(
                f"This {engine.name} needs the whole series, so it cannot run on line: use QuadratureFilter, or a "
                "guided particle filter."
            )
        self._given, self.engine = dict(self._given) | p, engine
        fixed = self.model, first, p, engine
        self._belief = compiled.run(_init, *fixed, self._key)
        self._advance = compiled.bind(_advance_packed, *fixed)
        form, self._record = compiled.inspect(_packing, *fixed, self._belief)
        blank = form.unflatten(np.zeros((), self._record).item())
        self._form: Any = jax.tree.structure(dataclasses.replace(blank, names=state_names(self.model, blank)))

    def _moments(self) -> tuple[Array, Array]:
        self._require_started()
        return compiled.run(type(self.engine).moments, self.engine, self._belief)


def online(
    model: BaseModel,
    params: Params | Fit | Learner | None = None,
    engine: Filter | Learner | None = None,
    seed: Seed = 0,
) -> Any:
    """Start on-line estimation: a stream that is fed with ``.update(y, t)``, one row at a time.

    With a filter or no engine, it tracks the state at fixed parameters. With an on-line engine such as
    ``ss.Storvik()``, it learns the parameters too. A model with no hidden states can have an on-line form of its own,
    which its method ``online(params)`` returns.

    Args:
        model: a state-space model, or one with such a form.
        params: the parameters' values, as a dict or a ``Fit``. For an engine that learns them, they are at most
            starting values, and the engine may be passed in their place.
        engine: a filter, or an engine that learns. By default the filter of the fit, or else the best that applies.
        seed: for an engine that draws random numbers.

    Returns:
        A ``Stream``; a ``LearningStream``, for an engine that learns; or the model's own form.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> stream = ss.online(model, truth)
        >>> for y in data.y.tolist():
        ...     now = stream.update(y)
        >>> bool(abs(now.mean[0] - ss.filter(model, data, truth).mean[-1, 0]) < 1e-9)
        True
    """
    if isinstance(params, Learner) and engine is None:
        params, engine = None, params
    if _has_own_form(model):
        if engine is not None:
            raise InputError(f"{model.model_name} has an on-line form of its own, which takes no engine.")
        return model.online(params.params if isinstance(params, Fit) else params)  # type: ignore[arg-type]
    kind = LearningStream if isinstance(engine, Learner) else Stream
    return kind(model, {} if params is None else params, engine, seed)  # type: ignore[arg-type]


def _has_own_form(model: BaseModel) -> bool:
    require_model(model)
    return not model.sequential and model.defines("online")


def resume(path: PathLike, model: Any, engine: Filter | Learner | None = None) -> Any:
    """Carry on a stream from the file that its ``save`` wrote.

    Args:
        path: that file.
        model: the stream's model, which must be passed again since a file holds no code. For a family's own stream,
            such as a ``TrackStream``, pass its class, or its model.
        engine: needed only for a filter or an engine of your own. The library's are rebuilt from the file.

    Returns:
        The stream as it was saved, ready for its next row.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> stream = ss.online(model, truth)
        >>> now = stream.update(0.4)
        >>> stream.save("level.nc")
        >>> later = ss.resume("level.nc", model)
        >>> bool(later.update(0.9).mean[0] == stream.update(0.9).mean[0])
        True
    """
    from statespace.core.storage import netcdf

    record, groups = netcdf.read(path, "stream")
    if "family" in record:
        kind = model.stream_class() if hasattr(model, "stream_class") else model
        if getattr(kind, "__name__", None) != record["family"]:
            raise InputError(f"{path} was saved from a {record['family']}: pass that class as the model.")
        return kind.restored(record, groups, path)
    require_model(model)
    if model.model_name != record["model"]:
        raise InputError(f"{path} was saved from the model {record['model']}, not {model.model_name}.")
    if _has_own_form(model):
        own = online(model, record["params"], engine)
        own.restore(record, groups)
        return own
    require_state_space(model, "ss.resume")
    stream = online(model, groups.get("params", {}), _saved_engine(record["engine"], engine, model))
    stream.restore(record, groups, path)
    return stream


def _saved_engine(description: dict[str, Any], given: Any, model: StateSpaceModel) -> Any:
    name = description["name"]
    if given is not None:
        if not isinstance(given, Filter | Learner) or given.name != name:
            raise InputError(f"The stream was saved from the engine {name}, and cannot carry on with another.")
        return given
    if description.get("filter"):
        description = description | {"filter": _saved_engine(description["filter"], None, model)}
    found = rebuilt(description, (model.default_filter(), *with_defaults(Filter), *with_defaults(Learner)))
    if found is None:
        raise InputError(f"The stream was saved from your own engine {name}: pass it as engine=.")
    return found


def _init(model: StateSpaceModel, first: Data, p: Params, engine: Filter, key: Array) -> Belief:
    return engine.init(System(model, first, p), key)


def _advance(
    model: StateSpaceModel, first: Data, p: Params, engine: Filter, belief: Belief, y: Array, step: Step, total: Array
) -> tuple[Belief, States]:
    belief, innovation = engine.step(System(model, first, p), belief, y, step)
    total += innovation.log_likelihood
    return belief, as_states(engine, step, engine.moments(belief), total, innovation, **engine.details(belief))


def _advance_packed(*arguments: Any) -> tuple[Belief, Array]:
    """The results as one vector, since each array costs microseconds to hand over."""
    model, first, p, engine, belief, row, inputs = arguments

    def advance(zero: Array) -> tuple[Belief, Array]:
        tied, numbers = jax.lax.optimization_barrier((belief, row + zero))
        later, states = _advance(model, first, p, engine, tied, *unpacked(first, numbers, inputs), numbers[CLOCK - 1])
        return later, jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(states)], dtype=float)

    return as_one_kernel(advance, 0.0 * row[0])


def _packing(model: StateSpaceModel, first: Data, p: Params, engine: Filter, belief: Belief) -> tuple[Any, np.dtype]:
    """The form of an update's result, and the packed vector as a record of its arrays."""
    y, step = jax.tree.map(lambda x: x[0], first.rows())
    leaves, form = jax.tree.flatten(_advance(model, first, p, engine, belief, y, step, step.t)[1])
    return form, np.dtype([("", float, x.shape) for x in leaves])
