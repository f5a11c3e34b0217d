"""A method's performance over replicates. The Monte Carlo errors are those of Morris, White and Crowther (2019)."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace.core.engine.status import Status
from statespace.studies import rows
from statespace.studies.rows import Columns

MEASURES = ("mean", "bias", "rmse", "coverage", "width", "seconds")
CRITERIA = {"aic": 1, "bic": 1, "log_evidence": -1}
"""With the sign that makes lower better."""

MOST_REASONS = 5


class Outcome(NamedTuple):
    """One method's replicates in one cell."""

    labels: dict[str, str]
    truth: dict[str, float]
    columns: Columns

    @property
    def names(self) -> list[str]:
        return [name for part, name in self.columns if part == "estimate"]

    def column(self, part: str, name: str) -> pd.Series:
        return pd.Series(self.columns.get((part, name), np.nan), pd.RangeIndex(len(self.columns[rows.STATUS])))

    def true(self, name: str) -> pd.Series:
        """Each replicate's true value. An array that is fitted at another shape than its true one has none."""
        known = self.truth | {key: x for (part, key), x in self.columns.items() if part == "truth"}
        stem = name.partition("[")[0]
        fitted, true = ({x for x in names if x.partition("[")[0] == stem} for names in (self.names, known))
        return pd.Series(known[name] if fitted == true else np.nan, self.column("estimate", name).index)

    def scores(self, name: str) -> pd.DataFrame:
        """For each replicate, what the measures are means of. An estimate with no interval counts as a miss."""
        estimate, lower, upper = (self.column(part, name) for part in ("estimate", "lower", "upper"))
        truth, width = self.true(name), upper - lower
        covered = ((lower <= truth) & (truth <= upper)).astype(float)
        covered = covered.where((estimate - truth).notna() & width.notna().any())
        scores = {"mean": estimate, "bias": estimate - truth, "mse": (estimate - truth) ** 2, "coverage": covered}
        return pd.DataFrame(scores | {"width": width, "seconds": self.column(*rows.SECONDS)})

    def reasons(self) -> pd.Categorical:
        """Why each replicate failed or is in doubt; empty for those that are not."""
        said = pd.Categorical.from_codes(
            self.columns[rows.STATUS], ["", *(x.message.partition(";")[0] for x in Status if x)]
        )
        if rows.REASON not in self.columns:
            return said
        return pd.Categorical(np.where(self.columns[rows.REASON] == "", said.astype(str), self.columns[rows.REASON]))


def troubles(outcomes: list[Outcome]) -> str:
    """How many fits ended in each bad way, in words; empty if none did."""
    counts: Counter[str] = Counter()
    for outcome in outcomes:
        counts.update({reason: n for reason, n in outcome.reasons().value_counts().items() if reason and n})
    named, others = counts.most_common(MOST_REASONS), sum(n for _, n in counts.most_common()[MOST_REASONS:])
    return "; ".join(f"in {n} {reason}" for reason, n in [*named, (("there was other trouble"), others)] if n)


def with_errors(scores: pd.DataFrame) -> dict[str, float]:
    """Each column's mean, and its Monte Carlo error."""
    with np.errstate(invalid="ignore"):
        means, errors = scores.mean(), scores.sem()
    return {key: value for name in scores for key, value in ((name, means[name]), (f"{name}_mcse", errors[name]))}


def performance(outcome: Outcome, name: str) -> dict[str, float]:
    scores, truth = outcome.scores(name), outcome.true(name)
    found = with_errors(scores)
    found["rmse"] = np.sqrt(found["mse"])
    found["rmse_mcse"] = found["mse_mcse"] / (2 * found["rmse"]) if found["rmse"] else 0.0
    doubtful = (outcome.columns[rows.STATUS] != Status.OK) & ~rows.failed(outcome.columns)
    counts = {
        "replicates": len(scores),
        "failures": int(scores["mean"].isna().sum()),
        "unconverged": int(doubtful.sum()),
    }
    shown = {key: found[key] for measure in MEASURES for key in (measure, f"{measure}_mcse")}
    return {"truth": truth.iloc[0] if truth.nunique() == 1 else np.nan} | shown | counts


def rate(chosen: pd.Series) -> dict[str, float]:
    """The share of ones, among the values that are not missing."""
    return with_errors(chosen.to_frame("rate")) | {"failures": int(chosen.isna().sum())}
