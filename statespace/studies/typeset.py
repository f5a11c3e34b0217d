"""A study's results as tables to read."""

import math
import re

import numpy as np
import pandas as pd

from statespace.core.engine.status import Status
from statespace.studies import rows
from statespace.studies.measures import Outcome

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}


def replicate_table(outcome: Outcome) -> pd.DataFrame:
    """Where ``x_sd`` is itself a parameter, the sd of ``x`` is called ``x:sd``."""
    names, columns = outcome.names, {}
    for name in names:
        for part in (*rows.PARTS, "truth"):
            if (part, name) in outcome.columns:
                label = name if part == "estimate" else f"{name}{':' if f'{name}_{part}' in names else '_'}{part}"
                columns[label] = outcome.columns[part, name]
    for (part, name), column in outcome.columns.items():
        if part == "fit" and (part, name) not in (rows.STATUS, rows.REASON, rows.SECONDS):
            columns[f"fit:{name}" if name in columns else name] = column
    status = pd.Categorical.from_codes(outcome.columns[rows.STATUS], [status.name.lower() for status in Status])
    ends = {"fit_status": status, "fit_reason": outcome.reasons(), "fit_failed": rows.failed(outcome.columns)}
    return pd.DataFrame(columns | ends).rename_axis("replicate")


def with_error(value: float, error: float) -> str:
    """``0.948 (0.007)``: to two figures of the error."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    if not 1e-9 * abs(value) < error < np.inf:
        return f"{value:.4g}"
    places, size = 1 - math.floor(math.log10(error)), max(abs(value), error)
    if 1e-3 <= size < 1e6:
        return f"{value:.{max(places, 0)}f} ({error:.{max(places, 0)}f})"
    power = math.floor(math.log10(size))
    return f"{value / 10**power:.{places + power}f}e{power} ({error / 10**power:.{places + power}f}e{power})"


def compact(table: pd.DataFrame) -> pd.DataFrame:
    """As text, each figure with its error, and without the columns that say nothing."""
    shown = {}
    for name, column in table.items():
        silent = (
            name == "replicates" or column.isna().all() or (name in ("failures", "unconverged") and not column.any())
        )
        if not silent and not str(name).endswith("_mcse"):
            errors = table.get(f"{name}_mcse", 0 * column)
            shown[name] = column.astype(str) if column.dtype.kind != "f" else list(map(with_error, column, errors))
    return pd.DataFrame(shown, table.index).reset_index().astype(str)


def markdown(table: pd.DataFrame) -> str:
    lines = [
        [re.sub(r"([\\|*<`])", r"\\\1", " ".join(cell.split())) for cell in row] for row in [table, *table.to_numpy()]
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in [lines[0], ["---"] * table.shape[1], *lines[1:]])


def latex(table: pd.DataFrame) -> str:
    def escaped(cell: str) -> str:
        text = re.sub(r"[\\~^<>&%$#_{}]", lambda mark: _LATEX.get(mark[0], "\\" + mark[0]), cell)
        return re.sub(r"^-(?=\d)", "$-$", re.sub(r"^\[", "{[}", text))

    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in [table, *table.to_numpy()])
    labels = list(table.columns).index("parameter") + 1
    opening = rf"\begin{{tabular}}{{{'l' * labels}{'r' * (table.shape[1] - labels)}}}"
    return "\n".join([opening, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])
