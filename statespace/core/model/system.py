"""A state-space model as a filter sees it: at given parameters, with states as vectors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist
from numpyro.distributions import Distribution

from statespace.core.data.series import Data, Step, moving_rows
from statespace.core.errors import InputError, ModelError
from statespace.core.model import compound, distributions, params
from statespace.core.model.base import Params
from statespace.core.model.calls import distribution_from, explained
from statespace.core.model.dependence import Dependence, dependence, needed
from statespace.core.model.initial import Declaration, Initial, Stationary, declaration, solved
from statespace.core.model.signal import Signal
from statespace.core.model.states import StateSpace
from statespace.core.model.validation import unvalidated
from statespace.core.runtime import compiled
from statespace.numerics import markov

MOST_VALUES = 1024
MOST_CHANGING_VALUES = 64
"""A discrete state of more values is not enumerated; the second if each row has a transition matrix of its own."""


class Switch(NamedTuple):
    """The shape of a state beside its regime, and why it is not linear-Gaussian given the regimes, if it is not."""

    shape: tuple[int, ...]
    fault: str | None = None


class Part(NamedTuple):
    """What tracing shows of ``initial``, ``transition`` or ``observation``.

    Attributes:
        signals: of an observation that is smooth and not linear-Gaussian: into how many groups its terms fall, and on
            how many linear combinations of the state a group depends.
        levels: of a discrete state, how many values each coordinate can take, if that is known.
        steady: of such a state's transition, whether it is the same at every step.
        switch: of a first state that is an ``ss.Switching``, what it is made of.
    """

    method: str
    family: str
    shape: tuple[int, ...]
    gaussian: bool
    discrete: bool
    has_moments: bool
    has_marginals: bool
    linear_mean: bool
    constant_noise: bool
    smooth: bool
    masked: bool = False
    declared: Declaration | None = None
    signals: tuple[int, int] | None = None
    levels: int | None = None
    steady: bool = False
    switch: Switch | None = None

    @property
    def linear_gaussian(self) -> bool:
        return self.gaussian and self.linear_mean and self.constant_noise

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Structure(NamedTuple):
    initial: Part
    transition: Part
    observation: Part

    @property
    def linear_gaussian(self) -> bool:
        return all(part.linear_gaussian for part in self)

    @property
    def finite(self) -> bool:
        """Whether the state takes few enough values for all to be tried."""
        if self.initial.levels is None or self.transition.levels is None:
            return False
        count = max(self.initial.levels, self.transition.levels) ** self.initial.size
        return bool(count <= (MOST_VALUES if self.transition.steady else MOST_CHANGING_VALUES))

    @property
    def values(self) -> Any:
        """Those values (value × coordinate). The last coordinate runs fastest."""
        count = max(self.initial.levels or 0, self.transition.levels or 0)
        return np.indices([count] * self.initial.size).reshape(self.initial.size, -1).T

    @property
    def diffuse(self) -> bool:
        """Whether the model declares any of its first state diffuse."""
        return self.initial.declared is not None and any(self.initial.declared.diffuse)


class System(eqx.Module):
    """A model with its parameters filled in. ``x`` is a vector here, even where the model's state is a scalar.

    Attributes:
        numbers: for each row, the ``step.index`` that the model is told, if that is not the row's place.
        first_step: that over which a stationary start is solved.
    """

    model: StateSpace
    params: Params
    structure: Structure = eqx.field(static=True)
    numbers: Array | None
    first_step: Step | None

    def __init__(self, model: StateSpace, data: Data, p: Params, *, numbers: Array | None = None) -> None:
        self.model = model
        self.params = params.completed(model, data, p)
        self.structure = structure(model, data)
        self.numbers = numbers
        declared = self.structure.initial.declared
        self.first_step = _first_step(data) if declared and any(declared.stationary) else None

    def initial(self) -> Distribution:
        """The first state's distribution. A part that is declared diffuse has no variance here."""
        step = self.first_step
        if step is not None and self.structure.initial.discrete:
            return dist.Categorical(markov.stationary(self.log_moves(step)), validate_args=False)
        return solved(_initial(self.model, self.params), None if step is None else lambda x: self.transition(x, step))

    def log_initial(self, x: Array, *, on_support: bool = False) -> Array:
        """The log density of a first state, to which a diffuse part adds nothing."""
        declared = self.structure.initial.declared
        x = x if declared is None else jnp.where(np.array(declared.diffuse), jnp.nan, x)
        return distributions.log_vector(self.initial(), x, on_support=on_support)

    def log_masses(self, d: Distribution) -> Array:
        """For a finite state, the log probability of each of its values."""
        values = self.structure.values
        each = compound.log_masses(d, int(values.max()) + 1).reshape(values.shape[1], -1)
        return each[0] if len(each) == 1 else each[np.arange(len(each)), values].sum(1)

    def log_moves(self, step: Step) -> Array:
        """Its transition matrix (from × to), as logarithms."""
        return jax.vmap(lambda x: self.log_masses(self.transition(x, step)))(self.structure.values)

    def transition(self, x: Any, step: Step) -> Distribution:
        return distribution_from(self.model, "transition", self.params, self._shaped(x), self._numbered(step))

    def observation(self, x: Any, step: Step) -> Distribution:
        return distribution_from(self.model, "observation", self.params, self._shaped(x), self._numbered(step))

    def log_observation(self, x: Array, y: Array, step: Step) -> Array:
        """The log density of the coordinates of ``y`` that are not missing."""
        y, step = self.as_observed(y, step)
        return distributions.log_density(self.observation(x, step), y.reshape(self.structure.observation.shape))

    def signal(self, y: Array, step: Step) -> Signal:
        """The same by its terms, as a function of the linear combinations of the state that they depend on."""
        y, step = self.as_observed(y, step)
        return _signal(lambda x: self.observation(x, step), y, self.structure)

    def as_observed(self, y: Array, step: Step) -> tuple[Array, Step]:
        """A row as an update takes it: what the observation's ``.mask()`` leaves out is missing.

        If all of it is, the inputs may be missing too. They get a stand-in, since even zero times NaN is NaN.
        """
        initial, _, observation = self.structure
        if observation.masked:
            d = self.observation(jnp.zeros(initial.size, int if initial.discrete else float), step)
            y = jnp.where(jnp.broadcast_to(distributions.mask(d), observation.shape).ravel(), y, jnp.nan)
        reals = {name: x for name, x in step.inputs.items() if x.dtype.kind == "f"}
        filled = {name: jnp.where(jnp.isnan(y).all() & jnp.isnan(x), 1.0, x) for name, x in reals.items()}
        return y, dataclasses.replace(step, inputs=step.inputs | filled) if filled else step

    def log_path(self, path: Array, data: Data) -> tuple[Array, Array]:
        """For each row, the log density of its state given the one before, and of its observation given its state."""
        y, steps = data.rows()
        moved = steps.dt > 0

        def move(before: Array, x: Array, step: Step) -> Array:
            return distributions.log_vector(self.transition(before, step), x)

        def observe(x: Array, y: Array, step: Step) -> Array:
            y, step = self.as_observed(y, step)
            return distributions.log_vector(self.observation(x, step), y)

        rows = moving_rows(moved)
        moves = jax.vmap(move)(*jax.tree.map(lambda x: x[rows], (jnp.roll(path, 1, 0), path, steps)))
        first = self.log_initial(path[0])
        return jnp.where(moved, moves, 0.0).at[0].set(first), jax.vmap(observe)(path, y, steps)

    def draw_initial(self, key: Array) -> Array:
        return distributions.sample(self.initial(), key).astype(int if self.structure.initial.discrete else float)

    def move(self, x: Array, step: Step, key: Array) -> Array:
        """Draw the next state. It stays put if no time passes."""
        return lax.cond(
            step.dt > 0,
            lambda: distributions.sample(self.transition(x, step), key).astype(x.dtype),
            lambda: x,
        )

    def walk(self, x: Array, steps: Step, key: Array) -> Array:
        """Draw the states at ``steps``, onward from ``x``."""

        def advance(x: Array, step: Step) -> tuple[Array, Array]:
            x = self.move(x, step, jax.random.fold_in(key, step.index))
            return x, x

        return lax.scan(advance, x, steps)[1]

    def observe(self, path: Array, steps: Step, key: Array) -> Array:
        """Draw the observations of a path, each in the model's own shape."""

        def draw(x: Array, step: Step) -> Array:
            d = self.observation(x, step)
            y = distributions.sample(d, jax.random.fold_in(key, step.index))
            return distributions.or_nan(d, y.reshape(self.structure.observation.shape))

        return jax.vmap(draw)(path, steps)

    def _shaped(self, x: Any) -> Any:
        return _as_written(x, self.structure.initial.shape, self.structure.initial.switch)

    def _numbered(self, step: Step) -> Step:
        return step if self.numbers is None else dataclasses.replace(step, index=self.numbers[step.index])


def _as_written(x: Any, shape: tuple[int, ...], switch: Switch | None) -> Any:
    """A state as the model takes it. One that switches may be given as a vector, or as its two parts."""
    if switch is None:
        return jnp.reshape(x, shape)
    regime, rest = x if isinstance(x, tuple) else (x[0].astype(int), x[1:])
    return regime, rest.reshape(switch.shape)


def _initial(model: StateSpace, p: Params) -> Initial:
    with explained(f"{model.model_name}.initial"), unvalidated():
        return model.initial(p)


def _first_step(data: Data) -> Step:
    """The first row's, over the first gap between the times, or over one unit if there is none."""
    steps = data.steps()
    gap = steps.dt[jnp.argmax(steps.dt > 0)]
    return dataclasses.replace(jax.tree.map(lambda column: column[0], steps), dt=jnp.where(gap > 0, gap, 1.0))


def structure(model: StateSpace, data: Data) -> Structure:
    """Trace the model's three methods, and check their shapes against each other and the data."""
    return compiled.inspect(_structure, model, data)


def require_whole_rows(model: StateSpace, data: Data) -> None:
    """Refuse partly missing rows where the observation's distribution cannot leave a coordinate out."""
    if compiled.is_traced(data.y) or data.y.ndim < 2:
        return
    missing = np.isnan(np.asarray(data.y)).reshape(len(data), -1)
    if not missing.any():
        return
    partly = missing.any(1) & ~missing.all(1)
    if partly.any() and not (part := structure(model, data).observation).has_marginals:
        raise InputError(
            f"Row {np.argmax(partly)} of y is partly missing, but a {part.family} observation must be whole "
            "or wholly missing."
        )


def _structure(model: StateSpace, data: Data) -> Structure:
    if len(data) == 0:
        raise InputError("A state-space model needs at least one time: give them as ss.Data(t=times).")
    p = params.placeholders(model, data)
    step = jax.tree.map(lambda column: column[0], data.steps())
    given = _initial(model, p)
    declared, first = declaration(given, f"{model.model_name}.initial"), solved(given, None)
    switch = Switch(first.rest_shape) if isinstance(first, compound.Switching) else None

    def at(method: str, x: Any) -> Distribution:
        return distribution_from(model, method, p, _as_written(x, first.shape(), switch), step)

    if isinstance(given, Stationary) and given.size is None:
        with suppress(ModelError):  # a transition that cannot take an integer is no chain's
            moved = at("transition", params.unknown(data, ()).astype(int))
            first = moved if _is_discrete(moved) and compound.value_count(moved) else first
    x = params.unknown(data, first.shape()).astype(int if _is_discrete(first) else float)
    switch = switch and switch._replace(fault=_why_not_linear(at, x))
    parts = Structure(
        _describe(model, "initial", lambda x: first, x)._replace(declared=declared, switch=switch),
        _describe(model, "transition", functools.partial(at, "transition"), x),
        _describe(model, "observation", functools.partial(at, "observation"), x),
    )
    if parts.transition.levels:
        read = needed(lambda step: distribution_from(model, "transition", p, x, step), step)
        parts = parts._replace(transition=parts.transition._replace(steady=not any(jax.tree.leaves(read))))
    if parts.transition.shape != parts.initial.shape:
        raise ModelError(
            f"{model.model_name}.transition has shape {parts.transition.shape}, but initial has "
            f"{parts.initial.shape}: both describe the state."
        )
    if declared and any(declared.stationary) and not (parts.transition.linear_gaussian or parts.finite):
        raise ModelError(f"ss.Stationary needs a linear-Gaussian transition, which that of {model.model_name} is not.")
    if data.y is not None and (data.y.ndim > 2 or math.prod(data.y.shape[1:]) != parts.observation.size):
        wanted = (len(data), *parts.observation.shape)
        raise InputError(f"y has shape {data.y.shape}, but {model.model_name}.observation needs {wanted}.")
    if parts.observation.smooth and not (parts.observation.linear_gaussian or parts.initial.discrete or switch):
        y = params.unknown(data, parts.observation.shape)
        with suppress(NotImplementedError):  # it can be drawn from, and has no density
            signal = _signal(functools.partial(at, "observation"), y, parts)
            parts = parts._replace(observation=parts.observation._replace(signals=signal.groups.signals.shape))
    return parts


def _signal(observation: Callable[[Array], Distribution], y: Array, parts: Structure) -> Signal:
    y = y.reshape(parts.observation.shape)
    return Signal.of(lambda x: distributions.log_terms(observation(x), y), jnp.zeros(parts.initial.size))


def _why_not_linear(at: Callable[[str, Any], Any], x: Array) -> str | None:
    """For a state that switches, given its regime."""
    regime, rest = x[0].astype(int), x[1:]

    def depends(method: str, read: Callable[[Any], Any]) -> Dependence:
        return dependence(lambda rest: read(at(method, (regime, rest))), rest)

    if not isinstance(at("transition", x), compound.Switching):
        raise ModelError("A model whose initial is an ss.Switching must return one from transition too.")
    if not distributions.is_gaussian(seen := at("observation", x)):
        return f"its observation is {distributions.name(seen)}"
    if depends("transition", lambda d: d.log_masses):
        return "its regime's probabilities depend on the rest of the state"
    if depends("transition", lambda d: d.covs) or depends("observation", lambda d: distributions.moments(d)[1]):
        return "a noise depends on the rest of the state"
    curved = max(depends("transition", lambda d: d.means), depends("observation", lambda d: d.mean))
    return "a mean is not linear in the rest of the state" if curved > Dependence.AFFINE else None


def _is_discrete(d: Distribution) -> bool:
    return not distributions.is_gaussian(d) and bool(getattr(d.support, "is_discrete", False))


def _describe(model: StateSpace, method: str, given: Callable[[Array], Distribution], x: Array) -> Part:
    d = given(x)
    if len(d.shape()) > 1:
        raise ModelError(f"{model.model_name}.{method} has shape {d.shape()}, but must be a scalar or a vector.")
    masked = distributions.mask(d) is not True
    if masked and method != "observation":
        raise ModelError(
            f"{model.model_name}.{method} has a mask, which only an observation may: for a first state about which "
            "nothing is known, return ss.Diffuse()."
        )
    # A mask that follows the state is no missing value, and leaves only the density to go by.
    plain = not (masked and dependence(lambda x: distributions.mask(given(x)), x))
    has_moments = plain and distributions.has_moments(d)

    def moment(order: int) -> Dependence:
        return dependence(lambda x: distributions.moments(given(x))[order], x) if has_moments else Dependence.OTHER

    def supports(x: Array) -> Any:
        return [part.support for part in distributions.pieces(given(x))]

    return Part(
        method,
        family=distributions.name(d),
        shape=d.shape(),
        gaussian=plain and distributions.is_gaussian(d),
        discrete=_is_discrete(d),
        has_moments=has_moments,
        has_marginals=distributions.has_marginals(d),
        linear_mean=moment(0) <= Dependence.AFFINE,
        constant_noise=moment(1) == Dependence.NONE,
        smooth=plain and not distributions.has_kink(d) and not dependence(supports, x),
        levels=compound.value_count(d) if method != "observation" and _is_discrete(d) else None,
        masked=masked and plain,
    )
