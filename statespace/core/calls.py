"""Calling a user's methods, so that a fault in one is reported with its name and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.errors import ModelError, StateSpaceError

_REMEDIES: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "branches on a value that is not known until run time: write jnp.where(x > 0, a, b) in place of `if x > 0`"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "selects with a mask, so the result has no fixed size: write jnp.where(y > 0, y, 0) in place of `y[y > 0]`"
    ),
    jax.errors.TracerArrayConversionError: (
        "hands a JAX value to NumPy or SciPy: use jax.numpy and jax.scipy, and hold arrays as jnp arrays"
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a JAX value as a size or a Python index: make it an integer field of the model, or index a jnp array"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a plain Python number, as float() and the math module do: use jax.numpy instead"
    ),
}


@contextmanager
def explained(where: str) -> Iterator[None]:
    """Turn what goes wrong in the user's code at ``where`` into one sentence. The cause stays attached."""
    try:
        yield
    except StateSpaceError:
        raise
    except KeyError as error:
        raise ModelError(
            f"{where} asks for {error}, which is neither an entry of the prior nor an input of the data."
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError, NameError) as error:
        detail = f"failed with {type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
        remedy = next((text for kind, text in _REMEDIES.items() if isinstance(error, kind)), detail)
        raise ModelError(f"{where} {remedy}.") from error


def distribution_from(model: Any, method: str, *arguments: Any) -> Distribution:
    """Call a method that must return a distribution.

    NumPyro's check of the arguments is off, because it refuses a constant variance of zero.
    """
    where = f"{type(model).__name__}.{method}"
    with explained(where), numpyro.validation_enabled(False):
        result = getattr(model, method)(*arguments)
    if not isinstance(result, Distribution):
        raise ModelError(f"{where} must return a NumPyro distribution, but returned {type(result).__name__}.")
    return result


def number_from(model: Any, method: str, *arguments: Any) -> Array:
    """Call a method that must return one number."""
    where = f"{type(model).__name__}.{method}"
    with explained(where):
        value = jnp.asarray(getattr(model, method)(*arguments), float)
    if value.shape != ():
        raise ModelError(f"{where} must return one number, but returned shape {value.shape}: sum its terms.")
    return value
