"""A series as the sum of its parts."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import Data, Diffuse, InputError, ModelError, StateSpaceModel, Step
from statespace.extend import Chooser, Params, is_traced, listing, walk
from statespace.models.timeseries.components import Component, Level, Regression, Seasonal, Trend
from statespace.models.timeseries.observations import FAMILIES, Family, family_name
from statespace.models.timeseries.scales import Scales, scales_of

WIDE = 5.0
"""Where a start cannot be diffuse, its sd: in logarithms or logits, or for Student's t in twenties of the data's sd."""


class Structural(StateSpaceModel):
    """A structural time-series (unobserved-components) model: a trend, seasons and regressions, observed with noise.

    The components add up to a signal, which is observed with noise or as counts. Use it to forecast a series, or to
    split it into parts with ``decompose``. It is a state-space model, so every engine takes it.

    The parameters are those of the components and of the observation. Without a ``Level`` or a ``Trend`` there is also
    an ``intercept``. Under any observation but the normal no state can start diffuse, so the fixed values
    ``start_mean`` and ``start_sd`` give a wide normal start instead.

    Args:
        *components: the parts of the signal, such as ``Trend(), Seasonal(12), Regression("price")``.
        observation: the distribution of ``y``. ``"normal"`` has the parameter ``noise_sd``, and ``"student_t"`` also
            ``degrees_of_freedom``. For ``"poisson"`` and ``"negative_binomial"`` (with ``dispersion``) the mean is
            exp(signal), times the input ``exposure`` if there is one. For ``"binomial"`` the signal is the logit, and
            the count is out of the input ``trials``, or of one.
        priors: distributions or fixed values, by the parameter's name, in place of the default priors, which follow the
            data's scale. ``{"slope_sd": 0.0}`` holds a trend's slope constant.

    Examples:
        >>> from statespace.models.timeseries import Level, Structural, simulate_sales
        >>> data = ss.Data.from_frame(simulate_sales(ahead=0), y="sales", time="month")
        >>> model = Structural(Level())
        >>> params = {"level_sd": 20.0, "noise_sd": 10.0}  # or ss.fit(model, data, ss.MaximumLikelihood())
        >>> len(ss.forecast(model, data, params, 12).to_frame())
        12
    """

    components: tuple[Component, ...]
    family: str
    priors: dict[str, Any]
    _sizes: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, *components: Component, observation: str = "normal", priors: Mapping[str, Any] | None = None
    ) -> None:
        if strange := [x for x in components if not isinstance(x, Component)]:
            raise InputError(f"Structural takes components such as Level() and Seasonal(12), not {strange[0]!r}.")
        has_trend = any(isinstance(x, Trend) for x in components)
        kept = [x for x in components if not (has_trend and type(x) is Level and not x.name)]
        self.components, self.family, self.priors = _named(kept), family_name(observation), dict(priors or {})
        self._sizes = tuple(part.size for part in self.components)

    def __check_init__(self) -> None:
        if not sum(self._sizes):
            raise InputError("A Structural model needs a component that has states, such as Level().")
        names: list[str] = []
        jax.eval_shape(lambda: names.extend(self._entries(Scales())))  # traced, so that nothing is compiled
        if strange := [repr(name) for name in self.priors if name not in names]:
            raise InputError(f"{self.model_name} has no parameter {listing(strange, 'or')}: it has {listing(names)}.")

    def prior(self) -> dict[str, Any]:
        """For data of unit scale. A fit's follows the scale of its own."""
        return self._entries(Scales()) | self.priors

    def walk_prior(self, choose: Chooser, data: Data) -> Params:
        if type(self).prior is not Structural.prior:
            return super().walk_prior(choose, data)
        return walk(self._entries(self.scales(data)) | self.priors, choose, f"{self.model_name}.prior")

    def start(self, data: Data) -> Params:
        scales = self.scales(data)
        values = ({} if self._has_level else {"intercept": scales.mean}) | self._family.start(scales)
        values |= {name: x for part in self.components for name, x in part.start(scales).items()}
        defaults = self._entries(scales).keys() - self.priors.keys() if type(self).prior is Structural.prior else ()
        return {name: x for name, x in values.items() if name in defaults}

    @property
    def fewest_starts(self) -> int:
        """A wandering level and a wandering slope can explain the same data, and often each has a peak of its own."""
        is_plain = type(self).prior is Structural.prior and not self.priors.keys() & {"level_sd", "slope_sd"}
        return 2 if is_plain and any(isinstance(part, Trend) for part in self.components) else 1

    def starts(self, data: Data, count: int) -> Params:
        """The first two favour the level and the slope. The others scale sds and lags' coefficients at random."""
        values, rng = self.start(data), np.random.default_rng(0)
        leading = {"level_sd": [1.0, 0.1], "slope_sd": [0.05, 2.0]} if self.fewest_starts > 1 else {}

        def spread(name: str, value: Any) -> Array:
            if jnp.ndim(value):
                return value * np.r_[1.0, rng.uniform(-7, 7, count - 1)][:, None]
            if not name.endswith("_sd"):
                return jnp.full(count, value)
            return value * np.r_[leading.get(name, [1.0, 1.0]), rng.lognormal(0, 1.5, count)][:count]

        return {name: spread(name, value) for name, value in values.items()}

    def initial(self, p: Params) -> Any:
        parts = []
        for component in self.components:
            for part in _pieces(component.initial(p)):
                if isinstance(part, Diffuse) and self.family != "normal":
                    part = self._wide(component, p, math.prod(part.shape()))
                parts.append(part)
        return tuple(parts)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        x = jnp.ravel(x)
        moves = [_moments(part, part.transition(p, own, step), own) for part, own in self._split(x) if len(own)]
        mean = jnp.hstack([mean for mean, _ in moves])
        # Times that were not checked, as a forecast's, must not pass for whole steps.
        check = jnp.where(jnp.abs(step.dt - 1) < 1e-6, 1.0, jnp.nan) if self._whole_steps else 1.0
        if all(spread.ndim == 1 for _, spread in moves):
            return dist.Normal(mean, check * jnp.hstack([sd for _, sd in moves]))
        blocks = (spread if spread.ndim == 2 else np.eye(len(spread)) * spread**2 for _, spread in moves)
        return dist.MultivariateNormal(mean, check * jax.scipy.linalg.block_diag(*blocks))

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return self.observed(p, sum(self.signals(p, x, step).values(), jnp.zeros(())), step.inputs)

    def observed(self, p: Params, signal: Array, inputs: dict[str, Array]) -> dist.Distribution:
        """``y``, given the signal."""
        return self._family.distribution(p, signal, inputs)

    def signals(self, p: Params, x: Array, step: Step) -> dict[str, Array]:
        """What each part adds to the signal, by its name."""
        own = {part.label: jnp.reshape(part.signal(p, own, step), ()) for part, own in self._split(jnp.ravel(x))}
        return own if self._has_level else {"intercept": jnp.asarray(p["intercept"])} | own

    def linked(self, data: Data) -> Array:
        """``y``, roughly on the scale of the signal."""
        return self._family.linked(data.y.reshape(len(data), -1)[:, 0], data.inputs)

    def scales(self, data: Data) -> Scales:
        y = None if data.y is None else self.linked(data)
        found = scales_of(y, data.t, {name: data.inputs[name] for name in self._inputs if name in data.inputs})
        # The changes of small counts are mostly their own noise, and say little of the signal's.
        return found._replace(change=jnp.minimum(found.change, 0.5)) if self._family.whole else found

    def check(self, data: Data) -> None:
        super().check(data)
        self.check_design(data)
        if self._family.whole and not is_traced(data):
            y, most = (
                np.ravel(data.y),
                np.asarray(data.inputs.get("trials", 1)) if self.family == "binomial" else np.inf,
            )
            if (wrong := (y < 0) | (y % 1 > 0) | (y > most)).any():
                limit = " up to the input 'trials', which is 1 if there is none" * (self.family == "binomial")
                raise InputError(f"A {self.family} observation is a count{limit}, but y holds {y[wrong][0]:g}.")

    def check_design(self, design: Data) -> None:
        super().check_design(design)
        if absent := [repr(name) for name in self._inputs if name not in design.inputs]:
            raise InputError(f"{self.model_name} needs the input {listing(absent)}, which the data lack.")
        if self._whole_steps and not is_traced(design.t):
            gaps = np.diff(np.asarray(design.t))
            if (uneven := (gaps != 0) & (np.abs(gaps - 1) >= 1e-6)).any():
                raise InputError(
                    f"{self._whole_steps} needs rows that lie one unit of t apart, but two lie {gaps[uneven][0]:g} "
                    "apart: count t in periods and give an absent one as NaN, as ss.Data.from_frame does with dates."
                )

    @property
    def part_names(self) -> list[str]:
        return ["intercept"] * (not self._has_level) + [part.label for part in self.components]

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(
            name for part, size in zip(self.components, self._sizes, strict=True) for name in part.state_names(size)
        )

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _has_level(self) -> bool:
        return any(part.has_level for part in self.components)

    @property
    def _inputs(self) -> list[str]:
        return [name for part in self.components for name in part.inputs()]

    @property
    def _whole_steps(self) -> str:
        return next((f"The {part.label} part" for part in self.components if part.whole_steps), "")

    def _split(self, x: Array) -> Iterator[tuple[Component, Array]]:
        ends = np.cumsum([0, *self._sizes])
        return ((part, x[first:last]) for part, first, last in zip(self.components, ends, ends[1:], strict=False))

    def _entries(self, scales: Scales) -> dict[str, Any]:
        level = {} if self._has_level else {"intercept": dist.Normal(scales.mean, 5 * scales.sd)}
        groups = [level, *(part.prior(scales) for part in self.components), self._family.prior(scales)]
        if self.family != "normal":
            groups.append(
                {"start_mean": scales.mean, "start_sd": WIDE * (1.0 if self._family.whole else 20 * scales.sd)}
            )
        if twice := [name for name, n in collections.Counter(x for own in groups for x in own).items() if n > 1]:
            raise ModelError(f"Two parts of {self.model_name} have a parameter {twice[0]!r}: give one a name=.")
        return {name: entry for own in groups for name, entry in own.items()}

    def _wide(self, component: Component, p: Params, size: int) -> dist.Distribution:
        """In place of a diffuse start. A slope's is a tenth as wide as its level's."""
        first = np.arange(size) == 0
        share = np.where(first, 1.0, 0.1) if isinstance(component, Trend) else 1.0
        return dist.Normal(first * component.has_level * p["start_mean"], share * p["start_sd"])


def _named(components: list[Component]) -> tuple[Component, ...]:
    """Several seasons are told apart by their periods, and several regressions by their first inputs."""
    shared = [label for label, n in collections.Counter(x.label for x in components).items() if n > 1]

    def renamed(x: Component) -> Component:
        if x.label in shared and isinstance(x, Regression):
            return Regression(*x.columns, drifting=x.drifting, name=f"regression_{x.columns[0]}")
        is_season = x.label in shared and isinstance(x, Seasonal)
        return dataclasses.replace(x, name=f"seasonal_{x.period:g}") if is_season else x  # type: ignore[attr-defined]

    found = tuple(map(renamed, components))
    if twice := [label for label, n in collections.Counter(x.label for x in found).items() if n > 1]:
        raise InputError(f"Two components are called {twice[0]!r}: give one a name=.")
    return found


def _pieces(initial: Any) -> tuple[Any, ...]:
    return tuple(initial) if isinstance(initial, tuple | list) else (initial,)


def _moments(part: Component, d: Any, x: Array) -> tuple[Array, Array]:
    """The mean; and the standard deviations, or else the covariance."""
    if isinstance(d, dist.MultivariateNormal):
        return d.mean, d.covariance_matrix
    if not isinstance(d, dist.Normal):
        raise ModelError(f"{type(part).__name__}.transition must return a Normal or a MultivariateNormal.")
    return jnp.broadcast_to(d.loc, x.shape), jnp.broadcast_to(d.scale, x.shape)
