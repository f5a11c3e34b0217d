"""Observations, their times and their inputs."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data.calendars import calendar_of
from statespace.core.errors import InputError, InputWarning, warn
from statespace.core.runtime import devices
from statespace.core.runtime.compiled import is_traced

TIME_NAMES = frozenset(
    {
        "t",
        "ts",
        "time",
        "times",
        "timestamp",
        "timestamps",
        "datetime",
        "date",
        "dates",
        "ds",
        "dt",
        "period",
        "periods",
    }
    | {unit + s for unit in ("year", "quarter", "month", "week", "day", "hour", "minute", "second") for s in ("", "s")}
)
"""What a column of times is likely to be called."""


class Step(eqx.Module):
    """What a state-space model is told of one row of the data.

    Attributes:
        t: the row's time.
        dt: the time since the row before; zero for the first row.
        index: the row's number, from zero.
        inputs: the row's value of each input.
    """

    t: Array
    dt: Array
    index: Array
    inputs: dict[str, Array]

    def following(self) -> "Step":
        """Of stacked steps, the one after each. The last wraps round to the first, in which no time passes."""
        return jax.tree.map(lambda column: jnp.roll(column, -1, axis=0), self)


class Data(eqx.Module):
    """A data set, or without ``y`` the design of one.

    Args:
        y: the observations, a row each. NaN is missing.
        t: the rows' times; 0, 1, ... if not given. Dates and periods become seconds since 1970, and
            durations seconds. The index of a pandas object is not read: pass it here.
        **inputs: known quantities, such as covariates. A state-space model needs one value, or one a row.

    Attributes:
        latent: in simulated data, the true states (time × state).
        time_zone: that of the dates, on whose clocks a forecast continues them.
    """

    y: Any
    t: Array
    inputs: dict[str, Any]
    latent: Any
    time_zone: Any = eqx.field(static=True)

    def __init__(self, y: Any = None, t: Any = None, **inputs: Any) -> None:
        given = y, t, *inputs.values()
        _check_indexes({"y": y} | {f"the input {name!r}": x for name, x in inputs.items()}, t)
        y = None if y is None else as_array(y, "y", float)
        arrays = {name: as_array(x, f"The input {name!r}") for name, x in inputs.items() if type(x) is not int}
        if t is None:
            t = np.arange(_row_count(y, arrays))
        self.time_zone, t = _zone(t), as_times(t)
        _check(y, t)
        self.y, self.t, arrays = devices.beside((y, t, arrays), given)
        # A Python integer stays one, so that a model can use it as a size.
        self.inputs = inputs | arrays
        self.latent = None

    def __len__(self) -> int:
        return self.t.shape[-1]

    def replace(self, **fields: Any) -> "Data":
        """A copy with other values of ``y``, ``t``, ``inputs`` or ``latent``, taken as they are."""
        return eqx.tree_at(
            lambda data: [getattr(data, name) for name in fields],
            self,
            list(fields.values()),
            is_leaf=lambda leaf: leaf is None,
        )

    def row_inputs(self) -> dict[str, Array]:
        """Every input with one value a row."""
        for name, value in self.inputs.items():
            if jnp.ndim(value) and len(value) != len(self):
                raise InputError(
                    f"The input {name!r} has {len(value)} rows and the data have {len(self)}: a state-space "
                    "model needs one value a row, so make a constant array a field of the model."
                )
        return {name: x if jnp.ndim(x) else jnp.full(len(self), x) for name, x in self.inputs.items()}

    def rows(self) -> tuple[Array, Step]:
        """What a filter scans: each row of ``y`` as a vector, and its step."""
        return self.y.reshape(len(self), -1), self.steps()

    def steps(self) -> Step:
        """Every row's step, stacked."""
        return Step(self.t, jnp.diff(self.t, prepend=self.t[:1]), jnp.arange(len(self)), self.row_inputs())


def bucketed(data: Data, lengths: Iterable[int] = (256, 4096, 16_384, 65_536)) -> Data:
    """A series padded to one of a few lengths, to share compiled code. Empty rows at the last time change nothing."""
    extra = next((size for size in lengths if size >= len(data)), len(data)) - len(data)

    def padded(column: Any, **how: Any) -> Any:
        return np.pad(column, [(0, extra)] + [(0, 0)] * (column.ndim - 1), **how) if np.ndim(column) else column

    inputs = {name: padded(column, mode="edge") for name, column in data.inputs.items()}
    return Data(padded(data.y, constant_values=np.nan), padded(data.t, mode="edge"), **inputs)


def as_array(values: Any, name: str, dtype: type | None = None) -> Any:
    """Numbers as an array, with the missing-value marks of pandas and NumPy turned to NaN.

    They are widened to 64 bits, so that no arithmetic on them overflows for want of room.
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
    """Times as floats. Dates and durations are counted in seconds, and a period stands for its start."""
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
    """The time of a stream's next row, which by default is one after the last."""
    time = last + 1 if t is None else t if isinstance(t, float | int) else as_times(t)
    if getattr(time, "shape", ()) != () or not math.isfinite(time):
        raise InputError(f"The time of a row must be one finite number or date, but is {t!r}.")
    if not first and time < last:
        raise InputError(f"Time goes backward, from {last} to {time}: give the rows in time order.")
    return float(time)


def _zone(t: Any) -> Any:
    first = t[0] if isinstance(t, list | tuple) and t else None
    zone = getattr(getattr(t, "dtype", None), "tz", None) or getattr(first, "tzinfo", None)
    if zone is not None and type(zone).__hash__ is None:  # as dateutil's, which pandas also finds by its file
        return "dateutil/" + zone._filename if hasattr(zone, "_filename") else None
    return None if str(zone) == "UTC" else zone


def _check_indexes(columns: dict[str, Any], t: Any) -> None:
    """Rows are matched by their place, so warn if a pandas index says something else."""
    indexes = {name: x.index for name, x in (columns | {"t": t}).items() if hasattr(x, "iloc")}
    if not indexes:
        return
    (first, index), *others = indexes.items()
    for name, other in others:
        if len(other) == len(index) and not other.equals(index) and other.isin(index).all() and index.isin(other).all():
            warn(
                f"The rows of {name} are in another order than those of {first}, and are matched by place.",
                InputWarning,
            )
    dated = index.dtype.kind in "Mm" or hasattr(index, "to_timestamp") or hasattr(next(iter(index), None), "year")
    timed = index.dtype.kind == "f" or (index.dtype.kind in "iu" and str(index.name).lower() in TIME_NAMES)
    if t is None and (dated or timed) and len(index) > 1:
        times = as_times(index)
        if not ((np.diff(times) > 0).all() and calendar_of(times, _zone(index)).even):
            warn(
                f"The index of {first} holds times that do not rise in even steps, but the rows are taken to lie at "
                "t = 0, 1, 2, ...: pass t=y.index to use them, or t=range(len(y)) to keep this.",
                InputWarning,
            )


def _row_count(y: Any, inputs: dict[str, Any]) -> int:
    return next((len(x) for x in (y, *inputs.values()) if x is not None and x.ndim), 0)


def _check(y: Any, t: Any) -> None:
    if t.ndim != 1:
        raise InputError(f"t must hold one time a row, but has shape {t.shape}.")
    if y is not None and y.ndim == 0:
        raise InputError("y must hold a row for each observation, but is a single number.")
    if y is not None and len(y) != len(t):
        raise InputError(f"y has {len(y)} rows but t has {len(t)}: time runs down the first axis of y.")
    if not is_traced(t) and not np.isfinite(t).all():
        raise InputError(f"The time of row {np.argmin(np.isfinite(t))} is missing or infinite.")
    if y is not None and not is_traced(y) and np.isinf(y).any():
        raise InputError(f"y is infinite in row {np.argwhere(np.isinf(y))[0, 0]}: write a missing value as NaN.")


def require_data(data: Any, name: str = "data") -> None:
    if not isinstance(data, Data):
        raise InputError(f"The {name} must be an ss.Data, as in ss.Data(y, t), not {type(data).__name__}.")


def require_observations(data: Data) -> None:
    if data.y is None or data.y.size == 0:
        raise InputError("The data hold no observations: pass them as ss.Data(y).")
    if not is_traced(data.y) and np.isnan(np.asarray(data.y)).all():
        raise InputError("All values of y are missing, so there is nothing to learn from.")


def require_time_order(data: Data) -> None:
    if is_traced(data.t):
        return
    t = np.asarray(data.t)
    backward = t[1:] < t[:-1]
    if backward.any():
        row = np.argmax(backward) + 1
        raise InputError(f"Time goes backward at row {row}, from {t[row - 1]} to {t[row]}: sort the rows by t.")
