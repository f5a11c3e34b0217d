"""ARMA errors as a component, and seasonal ARIMA as a model of its own (Box and Jenkins, 1970)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import Diffuse, InputError, Stationary, Step
from statespace.extend import Params, count, require_count
from statespace.models.timeseries.components import Component, Regression
from statespace.models.timeseries.observations import Family
from statespace.models.timeseries.polynomials import StableCoefficients, product
from statespace.models.timeseries.scales import Scales
from statespace.models.timeseries.structural import Structural

UNIT = math.sqrt(2 * math.pi)
"""The lagged values are held in this unit. Under a flat prior, that makes the likelihood that of the differences."""

_EXACT = Family(lambda p, signal, inputs: dist.Normal(signal, 0.0))


class ARMA(Component):
    """A stationary and invertible ARMA(p, q) series, as a component of a ``Structural`` model.

    Use it for correlation that the trend and the seasons leave over. It is x = ar₁ x₋₁ + … + e + ma₁ e₋₁ + …, for rows
    that lie one unit of time apart. Its parameters are the vectors ``ar`` and ``ma``, and ``arma_sd``, the standard
    deviation of e.

    Attributes:
        p: the order of the autoregression.
        q: the order of the moving average.
        name: a label in place of the class's name, for its part of a decomposition and as the prefix of its parameters.
    """

    whole_steps = True

    p: int = count(1)
    q: int = count(0)

    def __check_init__(self) -> None:
        for order in (self.p, self.q):
            require_count(order, "An order", 0)

    @property
    def size(self) -> int:
        return max(self._degrees)

    def prior(self, scales: Scales) -> dict[str, Any]:
        signs = {name: -1 if name.endswith("ma") else 1 for name in self._orders}
        found = {name: StableCoefficients(order, signs[name]) for name, (order, _) in self._orders.items() if order}
        return found | {self._sd: dist.HalfNormal(2 * scales.change)}

    def start(self, scales: Scales) -> Params:
        # Not zero, where an autoregression and a moving average cancel, and the likelihood has a ridge.
        first = {name: 0.1 * (np.arange(order) == 0) for name, (order, _) in self._orders.items() if order}
        return first | {self._sd: scales.change / 1.5}

    def initial(self, p: Params) -> Any:
        if self._degrees[0]:
            return Stationary(max(self._degrees))
        # A moving average's states are finite sums of the past shocks, so there is nothing to solve.
        loading = p[self._sd] * jnp.hstack([1.0, self._polynomials(p)[1]])
        shocks = jnp.stack([jnp.pad(loading[lag:], (0, lag)) for lag in range(len(loading))])
        return dist.MultivariateNormal(jnp.zeros(len(loading)), shocks @ shocks.T)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        ar, ma = self._polynomials(p)
        mean = jnp.pad(ar, (0, len(x) - len(ar))) * x[0] + jnp.pad(x[1:], (0, 1))
        loading = p[self._sd] * jnp.pad(jnp.hstack([1.0, ma]), (0, len(x) - 1 - len(ma)))
        return dist.MultivariateNormal(mean, loading * loading[:, None]) if len(ma) else dist.Normal(mean, loading)

    @property
    def _sd(self) -> str:
        return f"{self.label}_sd"

    @property
    def _orders(self) -> dict[str, tuple[int, int]]:
        """For each vector of coefficients, its length and the lag between its terms."""
        stem = f"{self.name}_" * bool(self.name)
        return {f"{stem}ar": (self.p, 1), f"{stem}ma": (self.q, 1)}

    @property
    def _degrees(self) -> tuple[int, int]:
        """The states that the autoregression needs, and those that the moving average does."""
        lags = [order * lag for order, lag in self._orders.values()]
        return sum(lags[::2]), sum(lags[1::2]) + 1

    def _polynomials(self, p: Params) -> tuple[Array, Array]:
        ar, ma, *seasonal = (p[name] if order else np.zeros(0) for name, (order, _) in self._orders.items())
        seasonal_ar, seasonal_ma = seasonal or (np.zeros(0),) * 2
        period = max(lag for _, lag in self._orders.values())
        return -product(-ar, -seasonal_ar, period), product(ma, seasonal_ma, period)


class _Integrated(ARMA):
    """A seasonal ARMA series, and after it the lagged values of its sum."""

    d: int = count(0)
    seasonal: tuple[int, int, int, int] = (0, 0, 0, 1)

    @property
    def has_level(self) -> bool:  # type: ignore[override]
        return len(self._differences) > 0

    @property
    def size(self) -> int:
        return super().size + len(self._differences)

    def initial(self, p: Params) -> Any:
        lags = len(self._differences)
        return super().initial(p), *([Diffuse(lags)] if lags else [])

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        lags = len(self._differences)
        own: Any = super().transition(p, x[: len(x) - lags], step)
        if not lags:
            return own
        mean = jnp.hstack([own.mean, UNIT * self.signal(p, x, step), x[len(x) - lags : -1]])
        if isinstance(own, dist.Normal):
            return dist.Normal(mean, jnp.pad(own.scale, (0, lags)))
        return dist.MultivariateNormal(mean, jnp.pad(own.covariance_matrix, (0, lags)))

    def signal(self, p: Params, x: Array, step: Step) -> Array:
        return x[0] + (self._differences / UNIT * x[len(x) - len(self._differences) :]).sum()

    def state_names(self, size: int) -> tuple[str, ...]:
        lags = len(self._differences)
        return *super().state_names(size - lags), *(f"lag_{number + 1}" for number in range(lags))

    @property
    def _sd(self) -> str:
        return "noise_sd"

    @property
    def _orders(self) -> dict[str, tuple[int, int]]:
        ar, _, ma, period = self.seasonal
        return {"ar": (self.p, 1), "ma": (self.q, 1), "seasonal_ar": (ar, period), "seasonal_ma": (ma, period)}

    @property
    def _differences(self) -> np.ndarray:
        """The weights of the lagged values in the present one."""
        terms = np.ones(1)
        for lag in [1] * self.d + [self.seasonal[3]] * self.seasonal[1]:
            terms = np.convolve(terms, np.r_[1, np.zeros(lag - 1), -1])
        return -terms[1:]


class SARIMA(Structural):
    """A seasonal ARIMA model, or a regression with seasonal ARIMA errors.

    The parameters are the vectors ``ar``, ``ma``, ``seasonal_ar`` and ``seasonal_ma``, which are held stationary and
    invertible; ``noise_sd``, the standard deviation of the innovations; a coefficient for each regressor; and with no
    differencing ``intercept``, which is the mean.

    The rows must lie one unit of ``t`` apart. Give a missing value as NaN, which the likelihood allows for exactly.
    With none, the likelihood is that of the differenced series.

    Args:
        order: (p, d, q): the autoregression's order, the number of differences, and the moving average's order.
        seasonal_order: (P, D, Q, period): the same at the seasonal lag, and that lag in rows.
        regressors: the names of inputs of the data.
        priors: distributions or fixed values, by the parameter's name, in place of the default priors.
    """

    def __init__(
        self,
        order: Sequence[int] = (1, 0, 0),
        seasonal_order: Sequence[int] = (0, 0, 0, 0),
        regressors: Sequence[str] = (),
        *,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        for name, given, form in (("order", order, "p, d, q"), ("seasonal_order", seasonal_order, "P, D, Q, period")):
            if np.shape(given) != (form.count(",") + 1,):
                raise InputError(f"SARIMA's {name} is ({form}), not {given!r}.")
            for value in given:
                require_count(value, f"Each entry of {name}", 0)
        (p, d, q), (*seasonal, period) = map(int, order), map(int, seasonal_order)
        if any(seasonal):
            require_count(period, "The season's period", 2)
        errors = _Integrated(p, q, d, (*seasonal, max(period, 1)), name="arima")  # type: ignore[arg-type]
        super().__init__(errors, *([Regression(regressors)] if len(regressors) else []), priors=priors)

    @property
    def _family(self) -> Family:
        return _EXACT
