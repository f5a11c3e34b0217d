"""Observations, their times and their inputs."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace.core.data import frames
from statespace.core.data.arrays import as_array, as_times
from statespace.core.data.labels import Labels, labels_of
from statespace.core.errors import InputError
from statespace.core.runtime import devices
from statespace.core.runtime.compiled import is_traced


class Step(eqx.Module):
    """The time and inputs of one row of the data, as a state-space model's ``transition`` and ``observation`` get them.

    Attributes:
        t: the row's time.
        dt: the time since the row before; zero for the first row.
        index: the row's number, from zero.
        inputs: the row's value of each input, by name.
    """

    t: Array
    dt: Array
    index: Array
    inputs: dict[str, Array]

    def following(self) -> "Step":
        """Of stacked steps, the one after each. The last wraps round to the first, in which no time passes."""
        return jax.tree.map(lambda column: jnp.roll(column, -1, axis=0), self)

    def moving(self) -> "Step":
        """Of stacked steps, each with a stand-in if no time passes in it: a step in which some does.

        A transition over no time may give NaN, which would spoil the gradient of a sum even if it were left out of it.
        """
        steps = jax.tree.map(lambda column: column[moving_rows(self.dt > 0)], self)
        return dataclasses.replace(steps, dt=jnp.where(steps.dt > 0, steps.dt, 1.0))


def moving_rows(moved: Array) -> Array:
    """Each row's number, or where no time passes that of a row where it does."""
    return jnp.where(moved, jnp.arange(len(moved)), jnp.argmax(moved))


class Data(eqx.Module):
    """A data set: observations, with their times and any covariates.

    Without ``y`` it is a *design*: the times and inputs at which to simulate or predict.

    Args:
        y: the observations, a row each, as an array, a list or a pandas object. NaN is missing.
        t: the rows' times; 0, 1, ... if not given. Dates and periods become seconds since 1970, and durations seconds.
            For a table with dates, see ``Data.from_frame``.
        **inputs: known quantities, such as covariates, which a model reads by name. A state-space model needs one
            value, or one a row.

    Attributes:
        latent: in simulated data, the true hidden values, such as the states (time × state).
        labels: the dates that ``t`` stands for, and the names of the columns.

    Examples:
        >>> data = ss.Data([2.1, float("nan"), 6.2], t=[0, 1, 4], dose=[1.0, 2.0, 3.0])
        >>> len(data), data.inputs["dose"].tolist()
        (3, [1.0, 2.0, 3.0])

        A month that a table lacks becomes a missing row.

        >>> import pandas as pd
        >>> table = pd.DataFrame({"month": pd.to_datetime(["2024-01", "2024-02", "2024-04"]), "sales": [3, 5, 4]})
        >>> ss.Data.from_frame(table, y="sales", time="month").y.tolist()
        [3.0, 5.0, nan, 4.0]
    """

    y: Any
    t: Array
    inputs: dict[str, Any]
    latent: Any
    labels: Labels = eqx.field(static=True)

    def __init__(self, y: Any = None, t: Any = None, **inputs: Any) -> None:
        given = y, t, *inputs.values()
        self.labels = labels_of(y, t, inputs)
        y = None if y is None else as_array(y, "y", float)
        arrays = {name: as_array(x, f"The input {name!r}") for name, x in inputs.items() if type(x) is not int}
        if t is None:
            t = np.arange(_row_count(y, arrays))
        t = as_times(t)
        _check(y, t)
        self.y, self.t, arrays = devices.beside((y, t, arrays), given)
        # A Python integer stays one, so that a model can use it as a size.
        self.inputs = inputs | arrays
        self.latent = None

    @classmethod
    def from_frame(
        cls, table: Any, y: Any = None, time: Any = None, inputs: Sequence[str] = (), unit: str | None = None
    ) -> "Data":
        """Make a data set from the columns of a pandas table. Results are then indexed by its dates.

        On a regular calendar (days, business days, weeks, months, quarters or years) one period is one unit of ``t``,
        from 0, and a period that the table lacks is a missing row. Times that are numbers stay as they are.

        Args:
            table: a row for each observation, in any order.
            y: the column of observations, or a list of columns; none for a design.
            time: the column of times. By default the table's index if that holds dates, and otherwise 0, 1, ...
            inputs: the columns that the model may read, by their names.
            unit: for other dates, the length of one unit of ``t``, such as ``"D"`` or ``"15min"``. No rows are added.

        Returns:
            The ``Data``, in time order.
        """
        (rows,) = frames.read(table, None, y, time, inputs, unit)
        return jax.device_put(cls.of_rows(rows))

    @staticmethod
    def of_rows(rows: frames.Rows) -> "Data":
        _check(rows.y, rows.t)
        data = object.__new__(Data)
        vars(data).update(y=rows.y, t=rows.t, inputs=rows.inputs, latent=None, labels=rows.labels)
        return data

    def __len__(self) -> int:
        return self.t.shape[-1]

    @property
    def index(self) -> Any:
        """The rows' times as a pandas index: of dates, if they stand for any."""
        return self.labels.indexed(self.t)

    def to_frame(self) -> Any:
        """Convert the data to a pandas table.

        Returns:
            The columns of ``y``, and the inputs that have one number a row, indexed by the times.
        """
        import pandas as pd

        y = np.zeros((len(self), 0)) if self.y is None else np.reshape(self.y, (len(self), -1))
        names = self.labels.names(y.shape[1])
        inputs = {name: np.asarray(x) for name, x in self.inputs.items() if np.shape(x) == (len(self),)}
        return pd.DataFrame(dict(zip(names, np.asarray(y).T, strict=True)) | inputs, self.index)

    def replace(self, **fields: Any) -> Self:
        """Copy the data, with some fields changed.

        Args:
            **fields: other values of ``y``, ``t``, ``inputs`` or ``latent``. They are taken as they are, with no
                conversion or check.

        Returns:
            The copy.
        """
        if strange := fields.keys() - vars(self).keys():
            raise AttributeError(f"Data has no field {strange.pop()!r}.")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | fields)
        return copy

    def bare(self) -> Self:
        """Without its labels, so that data that differ only in them share their compiled code."""
        return self if self.labels == Labels() else self.replace(labels=Labels())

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

    def stretches(self, count: int) -> tuple[Array, Step]:
        """The rows in equal stretches. The last is filled up with empty rows in which no time passes."""
        extra = -len(self) % count
        y, steps = self.rows()

        def cut(column: Array, fill: float | None = None) -> Array:
            last = column[-1] if fill is None else jnp.full_like(column[-1], fill)
            column = jnp.concatenate([column, jnp.broadcast_to(last, (extra, *last.shape))])
            return column.reshape(count, -1, *last.shape)

        return cut(y, jnp.nan), dataclasses.replace(jax.tree.map(cut, steps), dt=cut(steps.dt, 0.0))

    def steps(self) -> Step:
        """Every row's step, stacked."""
        return Step(self.t, jnp.diff(self.t, prepend=self.t[:1]), jnp.arange(len(self)), self.row_inputs())


class Padded(Data):
    """A series that may end in many empty rows at its last time, which a filter does well to skip."""

    @classmethod
    def of(cls, data: Data) -> "Padded":
        copy = object.__new__(cls)
        vars(copy).update(vars(data))
        return copy


def bucketed(data: Data, lengths: Iterable[int] = (256, 4096, 16_384, 65_536)) -> Data:
    """Pad a series to one of a few lengths, so that series of different lengths share compiled code.

    The rows that are added are empty and at the last time, which changes nothing in a state-space model.

    Args:
        data: the series.
        lengths: the lengths to choose from, in rising order. A longer series keeps its own.

    Returns:
        The padded series, without its labels and latent values.
    """
    extra = next((size for size in lengths if size >= len(data)), len(data)) - len(data)

    def padded(column: Any, **how: Any) -> Any:
        return np.pad(column, [(0, extra)] + [(0, 0)] * (column.ndim - 1), **how)

    inputs = {name: padded(column, mode="edge") for name, column in data.inputs.items() if np.ndim(column)}
    columns = padded(data.y, constant_values=np.nan), padded(data.t, mode="edge"), inputs
    y, t, inputs = devices.beside(columns, (data.y, data.t))
    return data.bare().replace(y=y, t=t, inputs=data.inputs | inputs, latent=None)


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
    """Raise an ``ss.InputError`` if the data have no ``y``, or all of it is missing.

    Args:
        data: the data set.
    """
    if data.y is None or data.y.size == 0:
        raise InputError("The data hold no observations: pass them as ss.Data(y).")
    if not is_traced(data.y) and np.isnan(np.asarray(data.y)).all():
        raise InputError("All values of y are missing, so there is nothing to learn from.")


def require_time_order(data: Data) -> None:
    """Raise an ``ss.InputError`` that names the row, if the data's times go backward.

    Args:
        data: the data set.
    """
    if is_traced(data.t):
        return
    t = np.asarray(data.t)
    backward = t[1:] < t[:-1]
    if backward.any():
        row = np.argmax(backward) + 1
        raise InputError(f"Time goes backward at row {row}, from {t[row - 1]} to {t[row]}: sort the rows by t.")
