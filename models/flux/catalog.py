"""From a table's rows to sources, with an account of what was left out."""

from typing import Any

import numpy as np
import pandas as pd

from statespace import InputError
from statespace.extend import PathLike
from statespace.io import Table, read_table
from statespace.io.source import Source, counted
from statespace.io.tables.cells import MISSING
from statespace.models.flux.model import check_counts
from statespace.models.flux.rounding import detect_rounding


def sources_of(
    table: Table,
    *,
    counts: str | None = None,
    area: str | None = None,
    background: str | None = None,
    flux: str | None = None,
    id: str | None = None,
    limit: float | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each source: its ``id``, or its line; how many ``rows`` it had; and its measurements.

    A source's counts, areas and backgrounds are summed over its rows, and its fluxes are averaged.
    """
    if (counts is None) == (flux is None) or (counts is None) != (area is None) or (flux and background):
        raise InputError("Give either --counts with --area, and any --background, or else --flux alone.")
    names = {"fluxes": flux} if flux else {"counts": counts, "area": area, "background": background or "0"}
    rows, tally = pd.DataFrame({role: _values(table, name, role) for role, name in names.items()}), Source("")
    measured = list(rows)
    rows.insert(0, "id", table.text(id) if id else table.lines)

    def without(rows: pd.DataFrame, bad: Any, noun: str, why: str) -> pd.DataFrame:
        tally.left_out(int(bad.sum()), noun, why)
        return rows[~bad]

    rows = without(
        rows, rows[measured].isna().any(axis=1), "row", f"with no {'flux' if flux else 'count, area or background'}"
    )
    if id:
        rows = without(rows, rows["id"].isin(MISSING), "row", "with no name")
    if flux:
        rows = without(
            rows, ~(rows["fluxes"] > 0) | np.isinf(rows["fluxes"]), "row", "with a flux that is not positive"
        )
    else:
        check_counts(*(rows[role].to_numpy() for role in measured))
    groups = rows.groupby("id", sort=False)
    sources = groups.agg("mean" if flux else "sum").reset_index()
    sources.insert(1, "rows", groups.size().to_numpy())
    if len(sources) < len(rows):
        tally.note(f"Joined {counted(len(rows), 'row')} into {counted(len(sources), 'source')}.")
    elif (
        flux
        and not id
        and (repeats := int(rows["fluxes"].duplicated().sum())) > len(rows) / 2
        and not detect_rounding(rows["fluxes"].to_numpy())
    ):
        tally.note(f"{repeats:,} fluxes repeat another: if a source has several rows, name it with --id.")
    if limit is not None:
        sources = without(sources, sources[measured[0]] < limit, "source", f"below the limit of {limit:g}")
    if sources.empty:
        raise InputError(f"No source is left to fit: {' '.join(tally.notes)}")
    return sources.reset_index(drop=True), table.notes + tally.notes


def read_completeness(path: PathLike) -> np.ndarray:
    """The first two columns of a table: a flux, and the share found."""
    table = read_table(path)
    if len(table.columns) < 2:
        raise InputError(f"{path} needs two columns: a flux, and the share of the sources there that are found.")
    points = np.column_stack([table.numbers(name) for name in table.columns[:2]])
    return points[np.argsort(points[:, 0])]


def _values(table: Table, name: Any, role: str) -> np.ndarray:
    if role in ("area", "background") and name not in table.columns:
        try:
            return np.full(len(table), float(name))
        except ValueError:
            pass
    return table.numbers(name)
