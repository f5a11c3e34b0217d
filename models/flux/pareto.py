"""The broken Pareto distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample


class BrokenPareto(Distribution):
    """The broken (piecewise) Pareto distribution, as a NumPyro distribution.

    Its log survival function is piecewise linear in the log of the value. It has ``log_prob``, ``cdf``, ``icdf`` and
    ``sample``.

    Args:
        slopes: β, for each piece: along it the survival function falls as the value to the power −β.
        thresholds: τ, where each piece begins, in rising order. The first is the least value.
        validate_args: whether NumPyro checks the arguments and the values.

    Examples:
        >>> from statespace.models.flux import BrokenPareto
        >>> round(float(BrokenPareto([1.0, 2.0], [1.0, 10.0]).cdf(20.0)), 3)
        0.975
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "slopes": constraints.independent(constraints.positive, 1),
        "thresholds": constraints.positive_ordered_vector,
    }
    reparametrized_params: ClassVar[list[str]] = ["slopes", "thresholds"]

    def __init__(self, slopes: Any, thresholds: Any, *, validate_args: bool | None = None) -> None:
        self.slopes, self.thresholds = (jnp.atleast_1d(jnp.asarray(x, float)) for x in (slopes, thresholds))
        if self.slopes.shape[-1] != self.thresholds.shape[-1]:
            raise ValueError(f"There are {self.slopes.shape[-1]} slopes but {self.thresholds.shape[-1]} thresholds")
        super().__init__(
            jnp.broadcast_shapes(self.slopes.shape, self.thresholds.shape)[:-1], validate_args=validate_args
        )

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.greater_than_eq(self.thresholds[..., 0])

    def hazard(self, log_value: Any) -> Array:
        """Minus the log of the survival function, at the log of a value."""
        offsets = jnp.asarray(log_value)[..., None] - self._edges
        return (jnp.where(offsets >= 0, offsets, 0.0) * jnp.diff(self.slopes, prepend=0.0)).sum(-1)

    def slope_at(self, log_value: Array) -> Array:
        """Below the first threshold, it is the first slope."""
        passed = jnp.asarray(log_value)[..., None] >= self._edges[..., 1:]
        return self.slopes[..., 0] + (passed * jnp.diff(self.slopes)).sum(-1)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        inside = value >= self.thresholds[..., 0]
        u = jnp.log(jnp.where(inside, value, self.thresholds[..., 0]))
        return jnp.where(inside, jnp.log(self.slope_at(u)) - self.hazard(u) - u, -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return -jnp.expm1(-self.hazard(jnp.log(jnp.maximum(value, self.thresholds[..., 0]))))

    def icdf(self, q: Array) -> Array:
        return self._from_hazard(-jnp.log1p(-jnp.asarray(q)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._from_hazard(jax.random.exponential(key, (*sample_shape, *self.batch_shape)))

    def _from_hazard(self, hazard: Array) -> Array:
        rises = jnp.diff(self._edges) * self.slopes[..., :-1]
        corners = jnp.cumsum(jnp.concatenate([jnp.zeros((*rises.shape[:-1], 1)), rises], -1), -1)
        rise = (jnp.maximum(hazard[..., None] - corners, 0.0) * jnp.diff(1 / self.slopes, prepend=0.0)).sum(-1)
        return self.thresholds[..., 0] * jnp.exp(rise)

    @property
    def _edges(self) -> Array:
        return jnp.log(self.thresholds)
