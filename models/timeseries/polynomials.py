"""Lag polynomials whose roots lie outside the unit circle, through their partial autocorrelations (Monahan, 1984)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms


class _Stable(constraints.Constraint):
    """The coefficients c for which 1 − sign × (c₁B + c₂B² + …) has no root on or inside the unit circle."""

    event_dim = 1

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def __call__(self, value: Any) -> Array:
        return (jnp.abs(partial_autocorrelations(self.sign * jnp.asarray(value))) < 1).all(-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> Any:
        return (), ((), {"sign": self.sign})


class _OntoStable(transforms.Transform):
    domain = constraints.real_vector

    def __init__(self, sign: int) -> None:
        self.direction = sign

    @property
    def codomain(self) -> Any:
        return _Stable(self.direction)

    def __call__(self, x: Any) -> Array:
        return self.direction * coefficients(jnp.tanh(x))

    def _inverse(self, y: Any) -> Array:
        return jnp.arctanh(partial_autocorrelations(self.direction * y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return _log_volume(jnp.tanh(x)) + 2 * (math.log(2) - jnp.logaddexp(x, -x)).sum(-1)

    def tree_flatten(self) -> Any:
        return (), ((), {"direction": self.direction})


biject_to.register(_Stable)(lambda support: _OntoStable(support.sign))


class StableCoefficients(Distribution):
    """A stationary autoregression's, or with ``sign=-1`` an invertible moving average's. Uniform in the partials."""

    pytree_aux_fields = ("sign",)

    def __init__(self, order: int, sign: int = 1) -> None:
        self.sign = sign
        super().__init__((), (order,), validate_args=False)

    @property
    def support(self) -> Any:
        return _Stable(self.sign)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.sign * coefficients(jax.random.uniform(key, self.shape(sample_shape), minval=-1))

    def log_prob(self, value: Any) -> Array:
        return -self.event_shape[0] * math.log(2) - _log_volume(partial_autocorrelations(self.sign * value))


def coefficients(partial: Array) -> Array:
    """By Durbin and Levinson's recursion, along the last axis."""
    found = partial[..., :1]
    for order in range(1, partial.shape[-1]):
        last = partial[..., order, None]
        found = jnp.concatenate([found - last * found[..., ::-1], last], -1)
    return found


def partial_autocorrelations(found: Array) -> Array:
    partial = [found[..., -1:]]
    while found.shape[-1] > 1:
        found = (found[..., :-1] + partial[0] * found[..., -2::-1]) / (1 - partial[0] ** 2)
        partial.insert(0, found[..., -1:])
    return jnp.concatenate(partial, -1)


def product(plain: Any, seasonal: Any, period: int) -> Array:
    """The coefficients of B, B², … in (1 + plain(B)) × (1 + seasonal(Bᵖ)). Those that must be zero are plainly so."""
    terms: list[Any] = [0.0] * (1 + len(plain) + period * len(seasonal))
    for lag, first in enumerate([1.0, *plain]):
        for years, second in enumerate([1.0, *seasonal]):
            terms[lag + period * years] += first * second
    return jnp.array(terms[1:], float)


def _log_volume(partial: Array) -> Array:
    """The log determinant of the recursion."""
    order = np.arange(1, partial.shape[-1] + 1)
    below, above = (jnp.where(x > 0, partial, 0.0) for x in (order // 2, (order - 1) // 2))
    return (order // 2 * jnp.log1p(-below) + (order - 1) // 2 * jnp.log1p(above)).sum(-1)
