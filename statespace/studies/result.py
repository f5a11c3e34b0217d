"""What a simulation study found. The Monte Carlo errors are those of Morris, White and Crowther (2019)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statespace.core.compiled import Stopwatch
from statespace.core.engine import Engine, Estimate, Status
from statespace.core.model import Params
from statespace.core.params import labels
from statespace.core.target import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = {"params": "", "sd": "_sd", "lower": "_lower", "upper": "_upper"}


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The result of ``ss.study``.

    Attributes:
        table: a row for each replicate. Each scalar parameter has the columns ``name``, ``name_sd``, ``name_lower``
            and ``name_upper``; ``fit_status`` says how the fit ended, and ``fit_failed`` whether it gave no estimate.
        truth: the true value of each scalar parameter.
        seconds, compile_seconds: the time taken to run, and to compile.
    """

    table: pd.DataFrame
    truth: pd.Series
    level: float
    model: str
    engine: str
    filter: str | None
    seconds: float
    compile_seconds: float

    @staticmethod
    def collect(estimates: Estimate, truth: Params, target: Target, engine: Engine, stopwatch: Stopwatch) -> "Study":
        """From a batch of estimates, a replicate along the first axis."""
        names = labels(target.layout.shapes)
        codes = np.asarray(estimates.status)
        failed = np.isin(codes, [status for status in Status if status.failed])
        parts = {
            suffix: np.hstack([getattr(estimates, part)[name].reshape(len(codes), -1) for name in truth])
            for part, suffix in _PARTS.items()
        }
        columns = {
            name + suffix: np.where(failed, np.nan, values[:, i])
            for i, name in enumerate(names)
            for suffix, values in parts.items()
        }
        columns |= {key: x for key in ("log_likelihood", "log_evidence") if (x := getattr(estimates, key)) is not None}
        status = pd.Categorical.from_codes(codes, [status.name.lower() for status in Status])
        return Study(
            pd.DataFrame(columns | {"fit_status": status, "fit_failed": failed}).rename_axis("replicate"),
            pd.Series(np.concatenate([np.ravel(value) for value in truth.values()]), names),
            target.level,
            target.model.model_name,
            engine.name,
            target.filter.name if target.filter else None,
            **stopwatch.read(),
        )

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: bias, rmse, coverage and width, each with its Monte Carlo error (``_mcse``).

        ``failures`` counts the replicates that gave no estimate. ``unconverged`` counts those whose fit warned;
        they are in the figures, since leaving them out would flatter the engine.
        """
        usable = self.table[~self.table["fit_failed"]]
        rows = {name: _performance(usable, name, truth) for name, truth in self.truth.items()}
        return (
            pd.DataFrame.from_dict(rows, orient="index")
            .rename_axis("parameter")
            .assign(
                replicates=len(self.table),
                failures=len(self.table) - len(usable),
                unconverged=int((usable["fit_status"] != "ok").sum()),
            )
        )

    def troubles(self) -> str:
        """How many fits ended in each bad way, in words; empty if none did."""
        counts = self.table["fit_status"].value_counts().drop("ok")
        return "; ".join(f"in {n} {Status[name.upper()].message.partition(';')[0]}" for name, n in counts.items() if n)

    def plot(self) -> "Figure":
        """A histogram of each parameter's estimates, with the truth marked."""
        from statespace.core.plots import MOST_PANELS, panels, plain

        shown = self.truth[:MOST_PANELS]
        figure, axes = panels(len(shown))
        for axis, (name, truth) in zip(axes[:, 0], shown.items(), strict=True):
            axis.hist(self.table[name].dropna(), bins=30, alpha=0.6, label="estimates")
            axis.axvline(truth, color="black", label="truth")
            axis.set(xlabel=plain(name), ylabel="replicates")
        axes[0, 0].legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        heading = f"{len(self.table)} replicates of {self.model} by {self.engine}"
        return f"{heading}\n{self.summary().to_string(float_format='{:.4g}'.format)}"


def _performance(table: pd.DataFrame, name: str, truth: float) -> dict[str, float]:
    error, lower, upper = table[name] - truth, table[f"{name}_lower"], table[f"{name}_upper"]
    covered, width = ((lower <= truth) & (truth <= upper)).astype(float), upper - lower
    if width.isna().all():  # the engine gives no intervals; otherwise a missing one counts as a miss
        covered[:] = np.nan
    rmse = np.sqrt((error**2).mean())
    return {
        "truth": truth,
        "mean": table[name].mean(),
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "rmse": rmse,
        "rmse_mcse": (error**2).sem() / (2 * rmse) if rmse else 0.0,
        "coverage": covered.mean(),
        "coverage_mcse": covered.sem(ddof=0),
        "width": width.mean(),
        "width_mcse": width.sem(),
    }
