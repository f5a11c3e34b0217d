"""Choosing which columns of a table are the observations, the times and the inputs."""

import re
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from statespace.core.data.panel import Panel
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
        series: the name of the column that parts the rows into series, which then follow each other in ``times``.
    """

    data: Any
    y: list[str]
    time: str | None
    inputs: list[str]
    times: np.ndarray
    notes: list[str]
    series: str | None = None


def choose_columns(
    table: Table, y: list[str], time: str | None, *, in_time_order: bool, series: str | None = None
) -> Columns:
    """Use the columns that are named, and find the rest. Every other column of numbers becomes an input."""
    y, series = [table.column(name) for name in y], series and table.column(series)
    time = table.column(time) if time is not None else _usual_time(table, [*y, series])
    y = y or [usual_y(table, time, series)]
    inputs = [name for name in table.columns if name not in (*y, time, series) and table.has_numbers(name)]
    owners = np.zeros(len(table)) if series is None else owners_of(table, series)
    times = table.times(time) if time else pd.Series(owners).groupby(owners).cumcount().to_numpy()
    notes = [_choice(y, time, inputs, times)]
    groups = _rows(times, owners, in_time_order, notes)
    observed = np.column_stack([table.numbers(name) for name in y])
    rows = np.concatenate(list(groups.values()))
    if np.isinf(observed[rows]).any():
        raise InputError(
            f"The observation on line {table.lines[rows][np.isinf(observed[rows]).any(1)][0]} is infinite."
        )
    numbers = {name: _whole_if_possible(table.numbers(name), rows) for name in inputs}

    def one(rows: np.ndarray) -> Data:
        data = Data(observed[rows] if len(y) > 1 else observed[rows, 0], times[rows])
        values = {name: jnp.asarray(x[rows]) for name, x in numbers.items()} | ({time: data.t} if time else {})
        return data.replace(inputs={_identifier(name): x for name, x in values.items()} | values)

    data = one(rows) if series is None else Panel({name: one(own) for name, own in groups.items()}, series)
    return Columns(data, y, time, inputs, times[rows], table.notes + notes, series)


def owners_of(table: Table, series: str) -> np.ndarray:
    owners = table.text(series)
    if (owners == "").any():
        raise InputError(f"Line {table.lines[owners == ''][0]} has no {quoted(series)}, so it belongs to no series.")
    return owners


def _usual_time(table: Table, y: list[Any]) -> str | None:
    found = (table.find(name) for name in USUAL_TIME if len(table.columns) > 1)
    return next((column for column in found if column and column not in y), None)


def usual_y(table: Table, *taken: str | None) -> str:
    others = [name for name in table.columns if name not in taken]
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


def _rows(times: np.ndarray, owners: np.ndarray, in_time_order: bool, notes: list[str]) -> dict[Any, np.ndarray]:
    """Each series' rows that have a time, sorted by it if need be."""
    rows = np.flatnonzero(~pd.isna(times))
    if not len(rows):
        raise InputError("No row has a time: name another column with --time.")
    if untimed := len(times) - len(rows):
        notes.append(f"Left out {counted(untimed, 'row')} with no time.")
    groups = {name: own.to_numpy() for name, own in pd.Series(rows).groupby(owners[rows], sort=False)}
    if in_time_order and (backward := sum(int((times[own][1:] < times[own][:-1]).sum()) for own in groups.values())):
        notes.append(f"Time went backward at {counted(backward, 'row')}, so the rows were sorted.")
        return {name: own[np.argsort(times[own], kind="stable")] for name, own in groups.items()}
    return groups


def _identifier(name: str) -> str:
    """A second name for an input, fit for a function's argument: ``air_temp`` for ``Air temp (°C)``."""
    return "_".join(words(re.sub(r"[(\[].*[)\]]", "", name))) or name


def _whole_if_possible(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Integers, if those rows hold small whole numbers, so that a model can index with them."""
    whole = ((values[rows] == np.round(values[rows])) & (np.abs(values[rows]) < 1e6)).all()
    return np.nan_to_num(values, posinf=0, neginf=0).clip(-1e6, 1e6).astype(int) if whole else values
