"""The parts of a structural time series (Harvey, 1989)."""

import collections
import math
import numbers
from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro import validation_enabled

from statespace import Diffuse, InputError, Stationary, Step
from statespace.extend import Params, count, require_count, walk
from statespace.models.timeseries.scales import Scales

ALL_HARMONICS = 24
"""A whole period up to this has all its harmonics by default."""

FEW_HARMONICS = 6


class Component(eqx.Module):
    """The base class of the parts of a ``Structural`` model: a few states, which add one number to the signal.

    To write your own, subclass it with ``prior``, ``initial`` and ``transition``, as for a state-space model whose
    state is a vector. It adds its first state to the signal, unless you write ``signal`` too.

    Attributes:
        name: the part's label; by default its class's name in lower case.
    """

    whole_steps: ClassVar[bool] = False
    """Whether it is defined only for rows that lie one unit of time apart."""

    has_level: ClassVar[bool] = False
    """Whether it takes up the series' mean, so that the model needs no intercept."""

    name: str = eqx.field(default="", kw_only=True)

    @property
    def size(self) -> int:
        """How many states it has: by default as many as ``initial`` describes."""
        found: list[Any] = []

        def trace(unknown: Array) -> None:
            p = walk(self.prior(Scales()), lambda name, prior: jnp.full(prior.shape(), unknown), type(self).__name__)
            given = self.initial(collections.defaultdict(lambda: unknown, p))
            found.extend(given if isinstance(given, tuple | list) else [given])

        with validation_enabled(False):  # which would refuse a variance of zero
            jax.eval_shape(trace, 1.0)
        return sum(math.prod(part.shape()) for part in found)

    @property
    def label(self) -> str:
        return self.name or type(self).__name__.lower()

    def prior(self, scales: Scales) -> dict[str, Any]:
        """Declare the part's parameters.

        Args:
            scales: the typical sizes of the data, by which to make the priors free of units.

        Returns:
            A prior or a fixed value for each parameter, under names that no other part has.
        """
        return {}

    def start(self, scales: Scales) -> Params:
        """Starting values for some of the parameters, by name."""
        return {}

    @abstractmethod
    def initial(self, p: Params) -> Any:
        """The first state: a normal, ``ss.Diffuse(size)``, ``ss.Stationary(size)``, or a tuple of them."""

    @abstractmethod
    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        """The normal distribution of the part's next state, given its state ``x`` a time ``step.dt`` before."""

    def signal(self, p: Params, x: Array, step: Step) -> Array:
        """The number that the part adds to the signal; by default its first state."""
        return x[0]

    def state_names(self, size: int) -> tuple[str, ...]:
        return tuple(self.label + f"_{number}" * (number > 0) for number in range(size))

    def inputs(self) -> tuple[str, ...]:
        """The names of the data's inputs that it reads."""
        return ()


class Level(Component):
    """A local level: a mean that takes a random walk, from a diffuse start.

    Its parameter, ``level_sd``, is the standard deviation of the walk over one unit of ``t``, in the signal's units.
    The times may be uneven.

    Attributes:
        name: a label in place of the class's name, for its part of a decomposition and as the prefix of its parameters.
    """

    has_level = True

    def prior(self, scales: Scales) -> dict[str, Any]:
        return {f"{self.label}_sd": dist.HalfNormal(scales.walk)}

    def start(self, scales: Scales) -> Params:
        return {f"{self.label}_sd": scales.walk / 4}

    def initial(self, p: Params) -> Any:
        return Diffuse(1)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, p[f"{self.label}_sd"] * jnp.sqrt(step.dt))


class Trend(Component):
    """A local linear trend: a level and its slope, which both take random walks.

    Its parameters, ``level_sd`` and ``slope_sd``, are the standard deviations of the walks over one unit of ``t``. It
    holds the level, so a ``Level`` beside it adds nothing. The times may be uneven: a longer step is exactly that many
    steps of one unit.

    Args:
        form: ``"local"``; or ``"damped"``, in which each unit of time shrinks the slope by the parameter ``damping``,
            so that forecasts level off.
        damped: the same as ``form="damped"``.
        name: its label in a decomposition; by default ``"trend"``.
    """

    has_level = True

    form: str = "local"

    def __init__(self, form: str = "local", *, damped: bool = False, name: str = "") -> None:
        self.form, self.name = "damped" if damped else form, name
        if self.form not in ("local", "damped"):
            raise InputError(f"A Trend's form is local or damped, not {form!r}.")

    def prior(self, scales: Scales) -> dict[str, Any]:
        damping = {"damping": dist.Uniform(0.0, 0.995)} if self.form == "damped" else {}
        return {
            "level_sd": dist.HalfNormal(scales.walk),
            "slope_sd": dist.HalfNormal(scales.walk / scales.gap / 4),
        } | damping

    def start(self, scales: Scales) -> Params:
        damping = {"damping": 0.85} if self.form == "damped" else {}
        return {"level_sd": scales.walk / 4, "slope_sd": scales.walk / scales.gap / 30} | damping

    def initial(self, p: Params) -> Any:
        return (Diffuse(1), Stationary(1)) if self.form == "damped" else Diffuse(2)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        # The slope's noise passes ``carried`` times itself to the level, and leaves it the variance ``rest`` besides.
        dt = step.dt
        if self.form == "local":
            kept, reach, own, carried, rest = 1.0, dt, dt, (dt - 1) / 2, dt * (dt**2 - 1) / 12
        else:
            rate = p["damping"]
            kept = rate**dt
            reach, own = (1 - kept) / (1 - rate), (1 - kept**2) / (1 - rate**2)
            carried, rest = (reach / own - 1) / (1 - rate), (dt - reach**2 / own) / (1 - rate) ** 2
        loading = jnp.array([carried, 1.0])
        alone = jnp.maximum(p["level_sd"] ** 2 * dt + p["slope_sd"] ** 2 * rest, 0.0)
        cov = p["slope_sd"] ** 2 * own * loading * loading[:, None] + alone * np.diag([1.0, 0.0])
        return dist.MultivariateNormal(jnp.array([x[0] + reach * x[1], kept * x[1]]), cov)

    def state_names(self, size: int) -> tuple[str, ...]:
        return "level", "slope"


class Seasonal(Component):
    """A seasonal pattern, which sums to zero over its period and may change slowly.

    Its parameter, ``seasonal_sd``, is the standard deviation of that change over one unit of ``t``; at zero the pattern
    is fixed. In a model with several seasons each is named by its period, as in ``seasonal_7_sd``.

    Attributes:
        period: the length of the pattern in units of ``t``, such as 12 for monthly rows.
        form: ``"dummy"``, with an effect for each of a whole number of seasons, for rows one unit apart; or
            ``"trigonometric"``, a sum of harmonics, for any period and any times. The default is the first for a whole
            period up to 24, and else the second.
        harmonics: how many a trigonometric season has; by default all of a whole period up to 24, and else up to 6.
        name: a label in place of the class's name, for its part of a decomposition and as the prefix of its parameters.
    """

    period: float = eqx.field(converter=lambda x: float(x) if isinstance(x, numbers.Real) else x)
    form: str | None = None
    harmonics: int | None = count(None)

    def __check_init__(self) -> None:
        if not isinstance(self.period, float) or not 0 < self.period < math.inf:
            raise InputError(f"A season's period must be a positive number, but is {self.period!r}.")
        if self.form not in (None, "dummy", "trigonometric"):
            raise InputError(f"A season's form is dummy or trigonometric, not {self.form!r}.")
        if self.form == "dummy" and (not self._is_whole or self.harmonics is not None):
            raise InputError("A dummy season needs a whole period of two or more, and has no harmonics.")
        if self.harmonics is not None:
            require_count(self.harmonics, "The number of harmonics")
            if self._is_whole and 2 * self.harmonics > self.period:
                raise InputError(f"A period of {self.period:g} has at most {self.period // 2:g} harmonics.")

    @property
    def whole_steps(self) -> bool:  # type: ignore[override]
        is_short = self._is_whole and self.period <= ALL_HARMONICS and self.harmonics is None
        return self.form == "dummy" or (self.form is None and is_short)

    def prior(self, scales: Scales) -> dict[str, Any]:
        start = {} if self._starts_diffuse else {f"{self.label}_start_sd": 3 * scales.sd}
        return {f"{self.label}_sd": dist.HalfNormal(scales.walk / self._size_of_noise)} | start

    def start(self, scales: Scales) -> Params:
        return {f"{self.label}_sd": scales.walk / self._size_of_noise / 8}

    def initial(self, p: Params) -> Any:
        size = int(self.period) - 1 if self.whole_steps else 2 * self._count - self._alternates
        return Diffuse(size) if self._starts_diffuse else dist.Normal(jnp.zeros(size), p[f"{self.label}_start_sd"])

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        sd = p[f"{self.label}_sd"]
        if self.whole_steps:
            return dist.Normal(jnp.hstack([-x.sum(), x[:-1]]), jnp.pad(sd[None], (0, len(x) - 1)))
        return dist.Normal(x, sd * jnp.sqrt(step.dt))

    def signal(self, p: Params, x: Array, step: Step) -> Array:
        """Each harmonic's two coefficients take a walk, which is the same model as a noisy rotation."""
        if self.whole_steps:
            return x[0]
        angles = 2 * np.pi * np.arange(1, self._count + 1 - self._alternates) * (step.t / self.period % 1)
        alternating = [1 - 2 * (jnp.floor(step.t + 0.25) % 2)] * self._alternates
        return (x * jnp.hstack([jnp.cos(angles), jnp.sin(angles), *alternating])).sum()

    def state_names(self, size: int) -> tuple[str, ...]:
        if self.whole_steps:
            return super().state_names(size)
        pairs = range(1, self._count + 1 - self._alternates)
        names = [f"{self.label}_{wave}_{number}" for wave in ("cos", "sin") for number in pairs]
        return *names, *[f"{self.label}_cos_{self._count}"] * self._alternates

    @property
    def _is_whole(self) -> bool:
        return self.period.is_integer() and self.period >= 2

    @property
    def _starts_diffuse(self) -> bool:
        """A flat prior is settled by the first rows alone, which cannot tell apart the harmonics of a long period."""
        rows = 2 * self._count + 1
        return self.whole_steps or (self._is_whole and rows * math.log(self.period / rows) < math.log(1e4))

    @property
    def _count(self) -> int:
        most = int(self.period // 2) if self._is_whole and self.period <= ALL_HARMONICS else FEW_HARMONICS
        return self.harmonics or max(min(most, int(self.period // 2)), 1)

    @property
    def _alternates(self) -> bool:
        """Whether the last harmonic has a period of two units, at which a sine is always zero."""
        return 2 * self._count == self.period

    @property
    def _size_of_noise(self) -> float:
        return 1.0 if self.whole_steps else math.sqrt(self._count * max(self.period, 1.0))


class Cycle(Component):
    """A stochastic cycle: a damped oscillation whose amplitude and phase drift, such as a business cycle.

    Its parameters are ``cycle_period``, in units of ``t``; ``cycle_damping``, the share of the amplitude that is left
    after one unit; and ``cycle_sd``, the standard deviation of the shocks over one unit.

    Attributes:
        period: a number to fix it, or a pair to bound it; by default from three rows to half the data's span.
        name: a label in place of the class's name, for its part of a decomposition and as the prefix of its parameters.
    """

    period: Any = None

    def __check_init__(self) -> None:
        ends = np.ravel(self.period if self.period is not None else 1.0)
        if ends.dtype.kind not in "iuf" or len(ends) > 2 or not (np.diff(ends, prepend=0) > 0).all():
            raise InputError(f"A cycle's period is a positive number, or a rising pair of them, not {self.period!r}.")

    def prior(self, scales: Scales) -> dict[str, Any]:
        usual = 3 * scales.gap, jnp.maximum(scales.span / 2, 6 * scales.gap)
        period = usual if self.period is None else self.period
        return {
            f"{self.label}_period": dist.LogUniform(*map(jnp.float64, period))
            if isinstance(period, tuple | list)
            else period,
            f"{self.label}_damping": dist.Beta(4.0, 1.0),
            f"{self.label}_sd": dist.HalfNormal(scales.walk),
        }

    def start(self, scales: Scales) -> Params:
        return {f"{self.label}_damping": 0.9, f"{self.label}_sd": scales.walk / 2}

    def initial(self, p: Params) -> Any:
        return dist.Normal(jnp.zeros(2), p[f"{self.label}_sd"] / jnp.sqrt(1 - p[f"{self.label}_damping"] ** 2))

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        damping, angle = p[f"{self.label}_damping"], 2 * np.pi * step.dt / p[f"{self.label}_period"]
        kept, cos, sin = damping**step.dt, jnp.cos(angle), jnp.sin(angle)
        sd = p[f"{self.label}_sd"] * jnp.sqrt((1 - kept**2) / (1 - damping**2))
        return dist.Normal(kept * jnp.array([cos * x[0] + sin * x[1], cos * x[1] - sin * x[0]]), sd)


class Regression(Component):
    """The linear effect of some covariates, whose coefficients are fixed or vary with time.

    A fixed coefficient is a parameter with its input's name. A forecast needs the inputs' future values.

    Args:
        *inputs: the names of inputs of the data, as in ``Regression("price")``.
        drifting: whether each coefficient is instead a state that takes a random walk. The walk's standard deviation
            over one unit of ``t`` is then the parameter, such as ``price_sd``.
        name: its label in a decomposition; by default that of its one input, or else ``"regression"``.
    """

    columns: tuple[str, ...]
    drifting: bool

    def __init__(self, *inputs: Any, drifting: bool = False, name: str = "") -> None:
        self.columns = tuple(x for given in inputs for x in (given if isinstance(given, list | tuple) else [given]))
        if not self.columns or not all(isinstance(x, str) for x in self.columns):
            raise InputError(f"A Regression takes the names of inputs, as in Regression('price'), not {inputs!r}.")
        self.drifting, self.name = drifting, name or (self.columns[0] if len(self.columns) == 1 else "")

    def inputs(self) -> tuple[str, ...]:
        return self.columns

    def prior(self, scales: Scales) -> dict[str, Any]:
        if not self.drifting:
            return {name: scales.coefficient(name) for name in self.columns}
        return {f"{name}_sd": dist.HalfNormal(scales.walk / scales.inputs.get(name, 1.0)) for name in self.columns}

    def start(self, scales: Scales) -> Params:
        if not self.drifting:
            return dict.fromkeys(self.columns, 0.0)
        return {f"{name}_sd": scales.walk / scales.inputs.get(name, 1.0) / 8 for name in self.columns}

    def initial(self, p: Params) -> Any:
        return Diffuse(len(self.columns)) if self.drifting else ()

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, jnp.array([p[f"{name}_sd"] for name in self.columns]) * jnp.sqrt(step.dt))

    def signal(self, p: Params, x: Array, step: Step) -> Array:
        slopes = list(x) if self.drifting else [p[name] for name in self.columns]
        return sum((slope * step.inputs[name] for slope, name in zip(slopes, self.columns, strict=True)), jnp.zeros(()))

    def state_names(self, size: int) -> tuple[str, ...]:
        return self.columns[:size]
