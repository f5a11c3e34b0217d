"""What tracing shows of a state-space model: the shapes, families and linearity of its three methods."""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.errors import InputError, ModelError
from statespace.core.model import compound, distributions, params
from statespace.core.model.base import Params
from statespace.core.model.calls import distribution_from, explained
from statespace.core.model.dependence import Dependence, dependence, needed
from statespace.core.model.initial import Before, Declaration, Initial, Stationary, declaration, solved
from statespace.core.model.signal import Signal
from statespace.core.model.states import StateSpace
from statespace.core.model.validation import unvalidated
from statespace.core.runtime import compiled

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
        earlier: of a first state, whether it is an ``ss.Before``. The rest then describes it at the first row.
        accumulators: of a transition, for each coordinate whether it restarts from zero at each row.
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
    has_density: bool = True
    earlier: bool = False
    accumulators: tuple[bool, ...] = ()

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
    def dtype(self) -> type:
        """That in which states are held."""
        return int if self.initial.discrete else float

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


def as_written(x: Any, shape: tuple[int, ...], switch: Switch | None) -> Any:
    """A state as the model takes it. One that switches may be given as a vector, or as its two parts."""
    if switch is None:
        return jnp.reshape(x, shape)
    regime, rest = x if isinstance(x, tuple) else (x[0].astype(int), x[1:])
    return regime, rest.reshape(switch.shape)


def given_initial(model: StateSpace, p: Params) -> Initial:
    with explained(f"{model.model_name}.initial"), unvalidated():
        return model.initial(p)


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


def require_start_before_data(model: StateSpace, data: Data) -> None:
    """Refuse an ``ss.Before`` that lies after the first row."""
    if compiled.is_traced(data.t) or not len(data):
        return
    t, by = compiled.inspect(_earlier, model, data) or (None, None)
    first = float(np.asarray(data.t)[0])
    if (time := t if by is None else first - by) is not None and not time <= first:
        raise InputError(f"{model.model_name}.initial lies at t = {time:g}, after the first row's time, {first:g}.")


def _earlier(model: StateSpace, data: Data) -> tuple[float | None, float | None] | None:
    given = given_initial(model, params.placeholders(model, data))
    if not isinstance(given, Before):
        return None
    t, by = (float(x) if isinstance(x, Real) else None for x in (given.t, given.by))
    return t, by


def _structure(model: StateSpace, data: Data) -> Structure:
    if len(data) == 0:
        raise InputError("A state-space model needs at least one time: give them as ss.Data(t=times).")
    p = params.placeholders(model, data)
    step = jax.tree.map(lambda column: column[0], data.steps())
    given = given_initial(model, p)
    declared, first = declaration(given, f"{model.model_name}.initial"), solved(given, None)
    switch = Switch(first.rest_shape) if isinstance(first, compound.Switching) else None

    def at(method: str, x: Any) -> Distribution:
        return distribution_from(model, method, p, as_written(x, first.shape(), switch), step)

    if isinstance(given, Stationary) and given.size is None:
        with suppress(ModelError):  # a transition that cannot take an integer is no chain's
            moved = at("transition", params.unknown(data, ()).astype(int))
            first = moved if _is_discrete(moved) and compound.value_count(moved) else first
    x = params.unknown(data, first.shape())
    is_whole = _is_discrete(first) and _is_discrete(at("transition", x.astype(int)))
    x = x.astype(int if is_whole else float)
    switch = switch and switch._replace(fault=_why_not_linear(at, x))
    parts = Structure(
        _describe(model, "initial", lambda x: first, x)._replace(declared=declared, switch=switch),
        _describe(model, "transition", functools.partial(at, "transition"), x),
        _describe(model, "observation", functools.partial(at, "observation"), x),
    )
    if not parts.observation.has_density:
        raise ModelError(f"{model.model_name}.observation must have a density, so it cannot be an ss.Simulator.")
    parts = parts._replace(
        initial=_at_first_row(parts, given, is_whole),
        transition=parts.transition._replace(accumulators=_accumulators(model, parts.initial)),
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
            signal = signal_of(functools.partial(at, "observation"), y, parts)
            parts = parts._replace(observation=parts.observation._replace(signals=signal.groups.signals.shape))
    return parts


def _at_first_row(parts: Structure, given: Initial, is_whole: bool) -> Part:
    """A first state of whole numbers is held as floats if the transition leaves them."""
    initial = parts.initial._replace(discrete=is_whole, levels=parts.initial.levels if is_whole else None)
    if not isinstance(given, Before):
        return initial
    if initial.switch:
        raise ModelError("ss.Before cannot hold an ss.Switching: begin the data with an empty row at that time.")
    if given.stays_gaussian(parts.transition.linear_gaussian, parts.transition.gaussian):
        return initial._replace(earlier=True, family="Normal")
    simulated: Any = dict.fromkeys(("gaussian", "has_moments", "has_density", "linear_mean", "constant_noise"), False)
    return initial._replace(earlier=True, family="simulated from an earlier time", levels=None, **simulated)


def _accumulators(model: StateSpace, state: Part) -> tuple[bool, ...]:
    given, names = getattr(model, "accumulators", ()), list(getattr(model, "state_names", ()))
    given = (given,) if isinstance(given, str) else given
    if not isinstance(given, tuple | list) or not given:
        return ()
    places = [names.index(x) if x in names else x for x in given]
    if state.switch or not all(isinstance(x, int) and -state.size <= x < state.size for x in places):
        raise ModelError(
            f"{model.model_name}.accumulators must hold some of its state_names, or places in a plain state of "
            f"{state.size}, but is {given!r}."
        )
    return tuple(place in [x % state.size for x in places] for place in range(state.size))


def signal_of(observation: Callable[[Array], Distribution], y: Array, parts: Structure) -> Signal:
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
        smooth=plain and distributions.has_density(d) and not distributions.has_kink(d) and not dependence(supports, x),
        levels=compound.value_count(d) if method != "observation" and _is_discrete(d) else None,
        masked=masked and plain,
        has_density=distributions.has_density(d),
    )
