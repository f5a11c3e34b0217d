"""What users pass, as arrays of numbers and of times."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from statespace.core.errors import InputError
from statespace.core.runtime.compiled import is_traced


def as_array(values: Any, name: str, dtype: type | None = None) -> Any:
    """Convert numbers to an array, with the missing-value marks of pandas and NumPy turned to NaN.

    They are widened to 64 bits, so that no arithmetic on them overflows for want of room.

    Args:
        values: a number, a list, an array or a pandas object.
        name: what to call them in the ``ss.InputError`` that is raised if they are not real numbers.
        dtype: the type of the result; by default, their own kind in 64 bits.

    Returns:
        A NumPy array; or a JAX array, if the values are being traced.
    """
    if type(values) in (np.ndarray, np.float64, np.int64) and values.dtype.kind in "fi":
        return np.array(values, dtype or _widest(values))
    if type(values) is float:
        return np.array(values, dtype)
    if is_traced(values):
        return jnp.asarray(values, dtype or _widest(jnp.asarray(values)))
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O" and hasattr(values, "to_numpy"):
            array = values.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype.kind in "cMm":
            raise TypeError(f"it holds {array.dtype}" + ", and times go in t" * (array.dtype.kind != "c"))
        huge = array.dtype == np.uint64 and array.size and array.max() > np.iinfo(np.int64).max
        return np.array(array, dtype or (float if huge else _widest(array)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, in rows of equal length ({error}).") from None


def _widest(array: Any) -> type:
    return {"b": bool, "i": np.int64, "u": np.int64}.get(array.dtype.kind, float)


def as_times(t: Any) -> Any:
    """Convert times to floats. Dates become seconds since 1970, and durations seconds.

    Args:
        t: numbers, dates, durations or pandas periods. A period stands for its start.

    Returns:
        An array of floats, of the same shape.
    """
    if is_traced(t):
        return jnp.asarray(t, float)
    times = np.asarray(t)
    if times.dtype.kind == "O" and times.size and hasattr(times.flat[0], "year"):
        import pandas as pd

        dates = pd.PeriodIndex(times.ravel()).to_timestamp() if isinstance(times.flat[0], pd.Period) else times.ravel()
        times = pd.to_datetime(dates, utc=True).tz_localize(None).to_numpy().reshape(times.shape)
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else as_array(times, "t", float)


def next_time(t: Any, last: float, first: bool) -> float:
    """Check the time of a stream's next row, and raise an ``ss.InputError`` if it is not finite or goes backward.

    Args:
        t: a number or a date; or ``None``, for one after the last.
        last: the time of the row before.
        first: whether this is the first row, which may have any time.

    Returns:
        The time, as a float.
    """
    time = last + 1 if t is None else t if isinstance(t, float | int) else as_times(t)
    if getattr(time, "shape", ()) != () or not math.isfinite(time):
        raise InputError(f"The time of a row must be one finite number or date, but is {t!r}.")
    if not first and time < last:
        raise InputError(f"Time goes backward, from {last} to {time}: give the rows in time order.")
    return float(time)
