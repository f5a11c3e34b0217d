"""Results as columns of numbers, a row for each replicate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from statespace.core.engine.base import Estimate
from statespace.core.engine.status import Status
from statespace.core.errors import InputError
from statespace.core.model.params import labels

Columns = dict[tuple[str, str], np.ndarray]
"""By part and name. The parts are estimate, sd, lower, upper and truth; and ``fit``, for what concerns a whole fit."""

STATUS, REASON, SECONDS = ("fit", "status"), ("fit", "reason"), ("fit", "seconds")
PARTS = {"estimate": "params", "sd": "sd", "lower": "lower", "upper": "upper"}
_FAILURES = [status for status in Status if status.failed]


def scalars(part: str, values: Mapping[str, Any]) -> Columns:
    """A column for each scalar of arrays that have a replicate along their first axis."""
    columns: Columns = {}
    for name, value in values.items():
        try:
            value = np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"A study keeps numbers and arrays of them, which {name!r} is not.") from None
        names = labels({str(name): value.shape[1:]})
        columns |= {(part, label): x for label, x in zip(names, value.reshape(len(value), -1).T, strict=True)}
    return columns


def of_estimates(batch: Estimate, order: Sequence[str]) -> Columns:
    columns = {STATUS: np.asarray(batch.status, np.int8)}
    for part, attribute in PARTS.items():
        values = getattr(batch, attribute)
        columns |= scalars(part, {name: values[name] for name in [*order, *values] if name in values})
    totals = {name: getattr(batch, name) for name in ("log_likelihood", "log_evidence")}
    if flags := batch.diagnostics.get("on_bound"):
        totals["on_bound"] = sum(np.reshape(x, (len(x), -1)).sum(1) for x in flags.values())
    return columns | scalars("fit", {name: x for name, x in totals.items() if x is not None})


def of_error(error: Exception, what: str) -> Columns:
    return {STATUS: np.array([Status.RAISED], np.int8), REASON: np.array([reason(error, what)])}


def reason(error: Exception, what: str) -> str:
    detail = str(error).partition("\n")[0].rstrip(".")[:200]
    return f"{what} raised {type(error).__name__}" + f" ({detail})" * bool(detail)


def failed(columns: Columns) -> np.ndarray:
    return np.isin(columns[STATUS], _FAILURES)


def blanked(columns: Columns) -> Columns:
    """With nothing left of what the failed fits gave."""
    bad = failed(columns)
    kept = [key for key in columns if key in (STATUS, REASON, SECONDS) or key[0] == "truth"]
    return {key: x if key in kept else np.where(bad, np.nan, x) for key, x in columns.items()} if bad.any() else columns


def stacked(parts: Sequence[Columns]) -> Columns:
    """One below another. A column that a part lacks is empty there."""

    def column(part: Columns, key: tuple[str, str]) -> np.ndarray:
        return part[key] if key in part else np.full(len(part[STATUS]), "" if key == REASON else np.nan)

    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: np.concatenate([column(part, key) for part in parts]) for key in keys}
