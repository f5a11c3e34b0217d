"""The sizes of a series, from which its default priors are set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist


class Scales(NamedTuple):
    """The typical sizes of a series, from which a ``Component`` sets priors that do not depend on units.

    They are on the scale of the signal: that of the data, or for counts a logarithm's or a logit's.

    Attributes:
        mean: the mean of the values.
        sd: their standard deviation.
        change: the root mean square of their changes from one row to the next.
        gap: the usual time between rows.
        span: the time from the first row to the last.
        inputs: each input's root mean square, about its mean unless it is constant.
    """

    mean: Any = 0.0
    sd: Any = 1.0
    change: Any = 1.0
    gap: Any = 1.0
    span: Any = 100.0
    inputs: dict[str, Any] = {}  # noqa: RUF012

    @property
    def walk(self) -> Any:
        """The sd over one unit of time of a random walk that would explain all the changes."""
        return self.change / jnp.sqrt(self.gap)

    def coefficient(self, name: str) -> dist.Distribution:
        """A vague normal prior for the coefficient of the input with this name."""
        return dist.Normal(0.0, 5 * self.sd / self.inputs.get(name, 1.0))


def scales_of(values: Array | None, t: Array, inputs: dict[str, Any]) -> Scales:
    """What the data cannot show, as when there is one row or none, keeps a plain value."""
    gaps = jnp.diff(t)
    gap = _or(jnp.ptp(t) / (gaps > 0).sum(), 1.0)
    sizes = {name: _or(_spread(x), _or(jnp.abs(_mean(x)), 1.0)) for name, x in inputs.items()}
    plain = Scales(gap=gap, span=_or(jnp.ptp(t), 100.0), inputs=sizes)
    if values is None:
        return plain
    mean = jnp.nan_to_num(_mean(values))
    sd = _or(_spread(values), _or(jnp.abs(mean), 1.0))
    return plain._replace(mean=mean, sd=sd, change=_or(jnp.sqrt(_mean(jnp.diff(values) ** 2)), sd))


def _mean(values: Any) -> Array:
    return jnp.nanmean(jnp.asarray(values, float))


def _spread(values: Any) -> Array:
    spread = jnp.sqrt(_mean((values - _mean(values)) ** 2))
    return jnp.where(spread > 1e-12 * jnp.abs(_mean(values)), spread, 0.0)


def _or(value: Array, otherwise: Any) -> Array:
    return jnp.where((value > 0) & jnp.isfinite(value), value, otherwise)
