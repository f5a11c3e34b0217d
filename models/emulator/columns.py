"""Which columns of a calibration's tables are settings and which are parameters."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statespace import ConvergenceWarning, InputError
from statespace.extend import as_array, listing
from statespace.models.emulator.search import checked_bounds


def roles(
    field: pd.DataFrame, runs: Any, output: str, parameters: Sequence[str] | None, bounds: Mapping[str, Any]
) -> tuple[list[str], pd.DataFrame]:
    """The settings, and a row of bounds for each parameter."""
    known = list(field.columns) + list(bounds) if callable(runs) else list(runs.columns)
    names = list(dict.fromkeys(parameters or (bounds if callable(runs) else _unshared(field, runs, output))))
    if not names or output in names:
        raise InputError(
            "There is no parameter: the runs need a varying column that the field lacks, or a function bounds."
        )
    settings = [name for name in field.columns if name in known and name not in (*names, output)]
    if strange := [repr(name) for name in bounds if name not in names]:
        raise InputError(f"There are bounds for {listing(strange)}, but the parameters are {listing(names)}.")
    ranges = dict(bounds)
    for name in [name for name in names if name not in ranges]:
        if callable(runs):
            raise InputError(f"The parameter {name!r} needs its bounds.")
        column = columns_of(runs, [name], "runs")
        if not np.ptp(column):
            raise InputError(f"The parameter {name!r} is the same in every run, so nothing can be learned of it.")
        ranges[name] = column.min(), column.max()
    limits = checked_bounds([ranges[name] for name in names])
    return settings, pd.DataFrame(limits, pd.Index(names, name="parameter"), ["lower", "upper"])


def _unshared(field: pd.DataFrame, runs: pd.DataFrame, output: str) -> list[str]:
    names = [name for name in runs.columns if name not in (*field.columns, output)]
    varying = [name for name in names if runs[name].nunique() > 1]
    if varying and (fixed := [repr(name) for name in names if name not in varying]):
        message = f"Left out {listing(fixed)}: nothing can be learned of what is the same in every run."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return varying


def columns_of(table: pd.DataFrame, names: Sequence[str], what: str, holes: bool = False) -> np.ndarray:
    if absent := [repr(name) for name in names if name not in table.columns]:
        raise InputError(f"The {what} table has no column {listing(absent, 'or')}: it has {listing(table.columns)}.")
    values = as_array(table[list(names)], f"The {what} table's columns", float)
    if not len(values):
        raise InputError(f"The {what} table has no row.")
    if (bad := np.isinf(values) if holes else ~np.isfinite(values)).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(f"In the {what} table, {names[column]!r} is missing or infinite in row {table.index[row]}.")
    return values
