"""Choosing which columns of a table are the observations, the times and the inputs."""

import re
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd

from statespace.core.data.series import Data
from statespace.core.errors import InputError
from statespace.io import Table
from statespace.io.names import listed, words
from statespace.io.source import counted, quoted

USUAL_Y = ("y", "value")
USUAL_TIME = ("t", "time", "timestamp", "datetime", "date", "year")


@dataclass(frozen=True, eq=False)
class Columns:
    """A table as data.

    Attributes:
        y, time, inputs: the names of the columns that were used.
        times: the rows' times as the file has them, which may be dates.
    """

    data: Data
    y: list[str]
    time: str | None
    inputs: list[str]
    times: np.ndarray
    notes: list[str]


def choose_columns(table: Table, y: list[str], time: str | None, *, in_time_order: bool) -> Columns:
    """Use the columns that are named, and find the rest. Every other column of numbers becomes an input."""
    y = [table.column(name) for name in y]
    time = table.column(time) if time is not None else _usual_time(table, y)
    y = y or [_usual_y(table, time)]
    inputs = [name for name in table.columns if name not in (*y, time) and table.has_numbers(name)]
    times = table.times(time) if time else np.arange(len(table))
    notes = [_choice(y, time, inputs, times)]
    rows = _rows(times, in_time_order, notes)
    observed = np.column_stack([table.numbers(name) for name in y])[rows]
    if np.isinf(observed).any():
        raise InputError(f"The observation on line {table.lines[rows][np.isinf(observed).any(1)][0]} is infinite.")
    data = Data(observed if len(y) > 1 else observed[:, 0], times[rows])
    values = {name: jnp.asarray(_whole_if_possible(table.numbers(name)[rows])) for name in inputs}
    if time:
        values[time] = data.t
    data = data.replace(inputs={_identifier(name): x for name, x in values.items()} | values)
    return Columns(data, y, time, inputs, times[rows], table.notes + notes)


def _usual_time(table: Table, y: list[str]) -> str | None:
    found = (table.find(name) for name in USUAL_TIME if len(table.columns) > 1)
    return next((column for column in found if column and column not in y), None)


def _usual_y(table: Table, time: str | None) -> str:
    others = [name for name in table.columns if name != time]
    if (usual := table.find(*USUAL_Y)) in others:
        return str(usual)
    candidates = [name for name in others if table.has_numbers(name)] or others
    if len(candidates) != 1:
        raise InputError(f"It is not clear which column is observed: name one of {listed(table.columns)} with --y.")
    return candidates[0]


def _choice(y: list[str], time: str | None, inputs: list[str], times: np.ndarray) -> str:
    unit = ", counted in seconds" if times.dtype.kind == "M" else ""
    when = f"{quoted(time)} as the time{unit}" if time else "the row's number as the time"
    return f"Took {listed(y)} as observed and {when}" + (
        f"; the model may also use {listed(inputs)}." if inputs else "."
    )


def _rows(times: np.ndarray, in_time_order: bool, notes: list[str]) -> np.ndarray:
    """The rows that have a time, sorted by it if need be."""
    rows = np.flatnonzero(~pd.isna(times))
    if not len(rows):
        raise InputError("No row has a time: name another column with --time.")
    if untimed := len(times) - len(rows):
        notes.append(f"Left out {counted(untimed, 'row')} with no time.")
    if in_time_order and (backward := int((times[rows][1:] < times[rows][:-1]).sum())):
        notes.append(f"Time went backward at {counted(backward, 'row')}, so the rows were sorted.")
        return rows[np.argsort(times[rows], kind="stable")]
    return rows


def _identifier(name: str) -> str:
    """A second name for an input, fit for a function's argument: ``air_temp`` for ``Air temp (°C)``."""
    return "_".join(words(re.sub(r"[(\[].*[)\]]", "", name))) or name


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Small whole numbers become integers, so that a model can index with them."""
    return values.astype(int) if ((values == np.round(values)) & (np.abs(values) < 1e6)).all() else values
