"""``ss.log_likelihood``. A call that repeats another's model and data checks and looks up almost nothing."""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.engine import target
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.integrator import Integrator
from statespace.core.model.params import checked, completed, inside_support
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled, devices, xla
from statespace.core.runtime.inner import inner
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.choose import choose_filter, require_fit_inputs
from statespace.inference.evidence.power import PowerPosterior
from statespace.inference.verbs.filtering import warn_of_lost_particles
from statespace.inference.verbs.screening import screen

MOST_REMEMBERED = 16

FULLY_OPTIMIZED = 16
"""Up to this many states, a shortcut runs faster at LLVM's full level. Beyond, it only takes longer to compile."""


def log_likelihood(
    model: BaseModel, data: Data | Panel, params: Params | Fit, engine: Any = None, seed: Seed = 0
) -> Array:
    """Compute a model's log likelihood at given parameters, with any hidden values integrated out.

    It works under ``jax.jit``, ``jax.grad`` and ``jax.vmap``, so you can give it to an optimiser or a sampler of your
    own.

    Args:
        model: any model that has a likelihood.
        data: one series, or a panel.
        params: the parameters' values, as a dict by name, or a ``Fit``, whose estimate is used.
        engine: a filter for a state-space model, and ``Quadrature`` or ``PowerPosterior`` for a latent one. By default
            that of the fit, or else the best that applies.
        seed: for an engine whose likelihood is random, such as a particle filter.

    Returns:
        A scalar. For a panel, it is the sum over the series.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> round(float(ss.log_likelihood(model, data, truth)))
        -163
        >>> bool(ss.log_likelihood(model, data, truth | {"noise_sd": 3.0}) < ss.log_likelihood(model, data, truth))
        True
    """
    key = type(model), id(data), type(engine), devices.chosen(), *(params if type(params) is dict else [None])
    if (before := _remembered.get(key)) and before.given.equals(model, data, engine) and before.function.takes(params):
        return before.function(params)  # type: ignore[arg-type]

    if isinstance(engine, PowerPosterior):
        return engine.over_latents(model, data, params, seed).log_evidence  # type: ignore[arg-type]
    whole, rows = require_fit_inputs(model, data)
    whole = whole.for_values(params)
    chosen, values = choose_filter(whole, rows, engine, params), checked(whole, rows, params)
    if chosen and chosen.random:
        value, lost = compiled.run(counting_losses, whole, rows, values, chosen, as_key(seed))
        warn_of_lost_particles(lost, value, model)
        return value
    if compiled.is_traced((whole, rows, chosen)) or not all(map(compiled.has_value, values.values())):
        return compiled.run(target.log_likelihood, whole, rows, values, chosen, None)
    function = _Likelihood(whole, rows, chosen, values)
    if type(params) is dict and whole is model and isinstance(data, Data) and not screen(whole, rows, quietly=True):
        if len(_remembered) >= MOST_REMEMBERED:
            _remembered.clear()
        owner = weakref.ref(data, lambda _: _remembered.pop(key, None))
        _remembered[key] = _Remembered(compiled.Held(model, data, engine), function, (owner, engine))
    return function(values)


def counting_losses(model: BaseModel, data: Data, p: Params, chosen: Any, key: Array) -> tuple[Array, Any]:
    """A random filter's estimate, and how many particles it lost."""
    return model.counting_losses(completed(model, data, p), data, chosen, key)


class _Likelihood:
    """That of a model and data that have been checked, as a function of the parameters' values."""

    def __init__(self, model: BaseModel, data: Data, chosen: Integrator | None, values: Params) -> None:
        self._model, self._data, self._chosen = model, data.replace(), chosen
        self._shortcut = model.shortcut(data, chosen)
        self._shapes = {name: np.shape(x) for name, x in values.items()}
        self._programs: dict[tuple[Any, Any], Callable[..., Any]] = {}
        self._differentiable: Any = jax.custom_jvp(self._value)
        self._differentiable.defjvp(self._with_change)

    def takes(self, params: Any) -> bool:
        """Whether they are floats of the same shapes as before, which need no closer look."""
        for name, x in params.items():
            is_array = (type(x) is np.ndarray or isinstance(x, np.float64 | Array)) and x.dtype == np.float64
            shape = () if type(x) is float else x.shape if is_array and compiled.has_value(x) else None
            if shape != self._shapes[name]:
                return False
        return True

    def __call__(self, values: Params) -> Array:
        traced = any(isinstance(x, Tracer) for x in values.values())
        return self._differentiable(values) if traced else self._value(values)

    def _value(self, values: Params) -> Array:
        return self._evaluate(_value_alone, values)[0]

    def _with_change(self, primals: tuple[Params], tangents: tuple[Params]) -> tuple[Array, Array]:
        if compiled.is_traced(primals):  # a derivative of a derivative

            def whole(p: Params) -> Array:
                return compiled.run(target.log_likelihood, self._model, self._data, p, self._chosen, None)

            return jax.jvp(whole, primals, tangents)
        value, gradient = self._evaluate(_value_and_gradient, *primals)
        return value, inner(gradient, *tangents)

    def _evaluate(self, program: Callable[..., Any], values: Params) -> tuple[Array, Any]:
        packed = np.concatenate([np.zeros(1), *(values[name] for name in self._shapes)], axis=None)
        found = self._run(program, self._shortcut or self._chosen, packed)
        if math.isfinite(value := float(np.asarray(found[0]))):
            return found
        checked(self._model, self._data, values)
        if self._shortcut and value == -math.inf:
            return jax.tree.map(lambda x: jnp.nan * x, found)
        return self._run(program, self._chosen, packed) if self._shortcut else found

    def _run(self, program: Callable[..., Any], integrator: Any, packed: np.ndarray) -> Any:
        if (key := (program, integrator is self._shortcut)) not in self._programs:
            shapes, fuse = _Shapes(self._shapes.items()), integrator is not None and key[1]
            self._programs[key] = compiled.fixed(
                xla.lightly_optimized(_unpacked) if fuse and len(integrator.flat) > FULLY_OPTIMIZED else _unpacked,
                program,
                self._model,
                self._data,
                integrator,
                shapes,
                fuse,
                packed,
            )
        return self._programs[key](packed)


class _Remembered(NamedTuple):
    given: compiled.Held
    function: _Likelihood
    kept: Any


_remembered: dict[Any, _Remembered] = {}


@jax.tree_util.register_static
class _Shapes(tuple[tuple[str, tuple[int, ...]], ...]):
    """Of the parameters, by name."""


def _unpacked(
    program: Any, model: BaseModel, data: Data, integrator: Any, shapes: _Shapes, fuse: bool, packed: Array
) -> Any:
    """``packed`` is a zero and then all the values: each argument of a call costs as much as fifty rows do."""

    def evaluate(zero: Array) -> Any:
        ends = np.cumsum([1, *(math.prod(shape) for _, shape in shapes)])
        values = {
            name: packed[a:b].reshape(shape) + zero for (name, shape), a, b in zip(shapes, ends, ends[1:], strict=False)
        }
        rows = data.replace(y=data.y + zero, t=data.t + zero) if fuse else data
        value, rest = program(
            lambda p: compiled.traced_once(target.log_likelihood, model, rows, p, integrator, None), values
        )
        return jnp.where(inside_support(model, data, values, False).all(), value, jnp.nan), rest

    return xla.as_one_kernel(evaluate, packed[0].astype(int)) if fuse else evaluate(packed[0])


def _value_alone(function: Callable[[Params], Array], values: Params) -> tuple[Array, None]:
    return function(values), None


def _value_and_gradient(function: Callable[[Params], Array], values: Params) -> tuple[Array, Params]:
    return jax.value_and_grad(function)(values)
