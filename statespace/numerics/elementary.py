"""Logarithms and their relatives in plain arithmetic, for doubles.

On a CPU, XLA calls the C library for each logarithm of a double, and the loop round that call then takes one number at
a time. These vectorise. They are right to a few units in the last place, but for ``erf_inv``, which has six digits: it
serves to draw normal numbers, and no feasible sample could show the rest.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_PADE = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
_LOG_TWO = 0.693145751953125, 1.4286068203094173e-06  # the first has so few bits that its multiples are exact
_SHIFT = 8
_POLE, _FURTHEST = 12.0, 36.8


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """From the constant term up. The even and the odd terms are summed apart, so that neither waits for the other."""
    square = x * x

    def horner(terms: Any) -> Any:
        return functools.reduce(lambda total, term: total * square + term, terms[::-1])

    even, odd = horner(coefficients[::2]), horner(coefficients[1::2])
    return even + x * odd


def _logarithm(x: Array, excess: Array | None = None) -> Array:
    """``excess`` is ``x - 1``, if that is known to more digits."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    above = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    above = above if excess is None else jnp.where(exponent == 0, excess, above)
    ratio = above / (2 + above)
    value = exponent.astype(jnp.int32) * math.log(2) + ratio * polynomial(_ATANH, ratio * ratio)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


@jax.custom_jvp
def log(x: Array) -> Array:
    return _logarithm(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    return _logarithm(1 + x, x)


log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (1 + x))


@jax.custom_jvp
def exp(x: Array) -> Array:
    """By Padé's approximant, after taking out a power of two, in two halves so that neither overflows."""
    inside = jnp.clip(x, -750.0, 710.0)
    twos = jnp.floor(inside / math.log(2) + 0.5)
    rest = inside - twos * _LOG_TWO[0] - twos * _LOG_TWO[1]
    even, odd = polynomial(_PADE[::2], rest * rest), rest * polynomial(_PADE[1::2], rest * rest)
    whole = twos.astype(jnp.int32).astype(jnp.int64)
    first, second = (
        lax.bitcast_convert_type((1023 + n) << 52, jnp.float64) for n in (whole >> 1, (whole >> 1) - whole)
    )
    return (even + odd) * first / ((even - odd) * second)


exp.defjvps(lambda change, value, _: change * value)


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1.0, exp(y * log(jnp.abs(x))))
    sign = jnp.where(y != jnp.floor(y), jnp.nan, jnp.where(y == 2 * jnp.floor(y / 2), 1.0, -1.0))
    return jnp.where(x < 0, sign * size, size)


power.defjvp(lambda primals, tangents: jax.jvp(lax.pow, primals, tangents))


def stirling_error(x: Array) -> Array:
    """``lgamma(x)`` less Stirling's formula, from eight up."""
    inverse = 1 / x
    return inverse * polynomial(_STIRLING, inverse * inverse)


@jax.custom_jvp
def lgamma(x: Array) -> Array:
    """By Stirling's series, after the recurrence has carried a small argument up, and reflection a negative one."""
    right = jnp.where(x > 0, x, 1 - x)
    low = right < _SHIFT
    raised = jnp.where(low, right + _SHIFT, right)
    passed = jnp.where(low, math.prod(right + k for k in range(_SHIFT)), 1.0)
    series = (raised - 0.5) * (log(raised) - 1) + (math.log(2 * math.pi) - 1) / 2 + stirling_error(raised)
    off_whole = jnp.abs(x - jnp.floor(x + 0.5))
    sine = off_whole * polynomial(_SINE, off_whole * off_whole) / math.pi
    value = jnp.where(x > 0, series, -series) - log(jnp.where(x > 0, passed, sine / passed))
    return jnp.where(jnp.isinf(x), jnp.inf, value)


lgamma.defjvps(lambda change, _, x: change * lax.digamma(x))


@functools.cache
def _erf_inv_series() -> tuple[list[Any], float, float]:
    """``x / erf_inv(x)`` as a polynomial in ``offset + slope / (w + 12)``, where ``w = -log(1 - x²)``."""
    from scipy.special import erfcinv

    def ratio(s: np.ndarray) -> np.ndarray:
        w = 1 / s - _POLE
        x = np.sqrt(-np.expm1(-w))
        return x / erfcinv(np.exp(-w) / (1 + x))

    series = np.polynomial.Chebyshev.interpolate(ratio, 15, [1 / (_FURTHEST + _POLE), 1 / _POLE])
    offset, slope = map(float, series.mapparms())
    return series.convert(series.domain, np.polynomial.Polynomial).coef.tolist(), offset, slope


@jax.custom_jvp
def erf_inv(x: Array) -> Array:
    coefficients, offset, slope = _erf_inv_series()
    w = -jnp.log(((1 - x) * (1 + x)).astype(jnp.float32))
    ratio = polynomial(coefficients, offset + slope / (_POLE + w))
    # XLA would repeat a product, and all that leads to it, in each kernel that uses it; but not a quotient.
    return x / jnp.where(jnp.abs(x) == 1, 0.0, ratio)


erf_inv.defjvps(lambda change, value, _: change * math.sqrt(math.pi) / 2 * jnp.exp(value * value))
