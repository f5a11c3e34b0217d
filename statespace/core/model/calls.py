"""Calling a user's methods, so that a fault in one is reported with its name and the remedy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from statespace.core.data.series import Data
from statespace.core.errors import ModelError, StateSpaceError
from statespace.core.model.compound import as_one_row
from statespace.core.model.validation import unvalidated

Result = TypeVar("Result")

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
        if "Indexer must have integer" in detail:
            detail = "indexes with floats: pass a column of codes as integers, or write .astype(int)"
        remedy = next((text for kind, text in _REMEDIES.items() if isinstance(error, kind)), detail)
        raise ModelError(f"{where} {remedy}.") from error


_noted: ContextVar[list[bool] | None] = ContextVar("noted", default=None)


@contextmanager
def noting_whole_y() -> Iterator[list[bool]]:
    """A list that gains an entry if a model is given ``y`` as integers, so that the data can be checked for that."""
    noted: list[bool] = []
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)


def with_whole_y(data: Data) -> Data:
    if (noted := _noted.get()) is not None:
        noted.append(True)
    return data.replace(y=data.y.astype(int))


def on_floats_or_integers(function: Callable[[Data], Result], data: Data) -> tuple[Result, bool]:
    """The result, and whether it took integers. ``y`` is held as floats, to have NaN, but an index cannot be one."""
    try:
        return function(data), False
    except (TypeError, ValueError, IndexError) as error:
        if data.y is not None and data.y.dtype.kind == "f" and "int" in str(error.__cause__ or error):
            with suppress(TypeError, ValueError, IndexError):
                result = function(data.replace(y=data.y.astype(int)))
                with_whole_y(data)
                return result, True
        raise


def _call(model: Any, method: str, arguments: tuple[Any, ...]) -> Any:
    function = getattr(model, method)
    if not arguments or not isinstance(arguments[-1], Data):
        return function(*arguments)
    return on_floats_or_integers(lambda data: function(*arguments[:-1], data), arguments[-1])[0]


def distribution_from(model: Any, method: str, *arguments: Any) -> Distribution:
    """Call a method that must return a distribution.

    NumPyro's check of the arguments is off, because it refuses a constant variance of zero.
    """
    where = f"{type(model).__name__}.{method}"
    with explained(where), unvalidated():
        result = _call(model, method, arguments)
        if method == "observation" and model.sequential and isinstance(result, tuple | list) and result:
            result = as_one_row(result, where)
    if not isinstance(result, Distribution):
        raise ModelError(f"{where} must return a NumPyro distribution, but returned {type(result).__name__}.")
    return result


def number_from(model: Any, method: str, *arguments: Any) -> Array:
    """Call a method that must return one number."""
    where = f"{type(model).__name__}.{method}"
    with explained(where):
        value = jnp.asarray(_call(model, method, arguments), float)
    if value.shape != ():
        raise ModelError(f"{where} must return one number, but returned shape {value.shape}: sum its terms.")
    return value
