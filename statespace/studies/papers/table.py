"""A published table, and ours beside it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from statespace.studies import typeset
from statespace.studies.result import Study


class Figure(NamedTuple):
    setting: str
    measure: str
    ours: float
    ours_mcse: float
    published: float = np.nan


class Paper(NamedTuple):
    """What to run, and what to read from it.

    Attributes:
        source: where the table is printed, and how our run differs from it.
        study: the arguments of ``ss.study``, its usual number of replicates among them.
    """

    source: str
    study: dict[str, Any]
    figures: Callable[[Study], Iterable[Figure]]


@dataclass(frozen=True, repr=False, eq=False)
class Reproduction:
    """A published simulation table beside our own run of it, as ``ss.reproduce`` returns them.

    Attributes:
        source: the paper and the table.
        table: by setting and measure, ``ours``, its Monte Carlo error ``ours_mcse``, and ``published``, which is NaN
            where none was printed.
        study: the ``Study`` behind our figures.
    """

    source: str
    table: pd.DataFrame
    study: Study

    def __repr__(self) -> str:
        shown = typeset.compact(self.table).to_string(index=False)
        count = self.study.summary()["replicates"].max()
        return f"{self.source}\nFrom {count} replicates, with Monte Carlo errors in brackets:\n{shown}"


def column(study: Study, name: str, **labels: Any) -> pd.Series:
    """Each replicate's value in one part of a study; NaN throughout if none gave one."""
    return study.part(**labels).column("estimate", name)


def mean(values: pd.Series) -> tuple[float, float]:
    return values.mean(), values.sem()


def root_mean_square(values: pd.Series) -> tuple[float, float]:
    square, error = mean(values**2)
    return np.sqrt(square), error / (2 * np.sqrt(square))


def median(values: pd.Series) -> tuple[float, float]:
    """With the error of Maritz and Jarrett (1978)."""
    return values.median(), float(stats.mstats.mjci(values.dropna(), [0.5])[0]) if values.count() > 2 else np.nan
