"""The report of ``statespace forecast``."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from statespace.cli.runs.forecast_table import Found, Series
from statespace.core.results.fit import Fit
from statespace.core.results.plots import label_times, on_an_axis, panels, plain
from statespace.models.timeseries.outlook import Outlook
from statespace.report import Report

MOST_SHOWN = 4
MOST_HORIZONS = 6


class Result(NamedTuple):
    series: Series
    fit: Fit
    outlook: Outlook


def describe(
    report: Report,
    results: dict[Any, Result],
    scores: dict[Any, pd.DataFrame | None],
    forecasts: pd.DataFrame,
    found: Found,
    season: int,
) -> dict[str, Any]:
    """Add the forecast, the parts and the rolling forecasts' scores. Returns those scores' summary."""
    (label, first), shown = next(iter(results.items())), dict(list(results.items())[:MOST_SHOWN])
    level, which = first.outlook.parts.level, f" of the first {len(shown)} series" * (len(results) > len(shown))
    report.heading("The forecast")
    report.figure(
        _forecasts(shown, found), f"The latest values{which}, and the forecast with its {level:.0%} interval."
    )
    report.table(forecasts.assign(time=forecasts["time"].astype(str)))
    report.heading("The parts" + f" of {label}" * bool(found.by))
    parts, known = first.outlook.parts, first.series.known
    cut: Any = {name: {k: x[:known] for k, x in getattr(parts, name).items()} for name in ("mean", "sd")}
    parts = dataclasses.replace(
        parts, index=found.clock.shown(first.series.t[:known]), observed=parts.observed[:known], **cut
    )
    report.figure(parts.plot(), "The signal among the data, and its parts. For counts they are logarithms or logits.")
    report.table(first.fit.summary(), "The parameters. A standard deviation near zero means that its part is fixed.")
    report.heading("Rolling forecasts")
    return _rolling(
        report, [x for x in scores.values() if x is not None and x["naive"].sum() > 0], found, season, level
    )


def _forecasts(results: dict[Any, Result], found: Found) -> Figure:
    figure, axes = panels(len(results), height=3.0 if len(results) == 1 else 1.9)
    for axis, (label, (own, _, view)) in zip(axes[:, 0], results.items(), strict=True):
        index, start = found.clock.shown(own.t), max(own.known - max(8 * found.steps, 100), 0)
        times, last = on_an_axis(index), own.known
        axis.plot(times[start:last], own.y[start:last], ".-", color="black", linewidth=0.7, markersize=2)
        if found.steps == 1:
            axis.vlines(times[last:], view.lower, view.upper, alpha=0.5)
        axis.fill_between(times[last:], view.lower, view.upper, alpha=0.25, linewidth=0)
        axis.plot(times[last:], view.mean, ".-", color="C0", markersize=3)
        axis.set_ylabel(plain(str(found.y if label is None else label)))
        label_times(axis, index)
    return figure


def _rolling(report: Report, scores: list[pd.DataFrame], found: Found, season: int, level: float) -> dict[str, Any]:
    if not scores:
        report.text("The series is too short, or too even, to hold some of it back and score forecasts of that.")
        return {}
    rows = pd.concat([_in_naive_units(x) if found.by else x for x in scores])
    by_step, means = rows.groupby("horizon").mean(), rows.mean()
    ours, naive = means["error"], means["naive"]
    rival = "seasonal naive" if season > 1 else "naive"
    report.text(
        f"The model was fitted again without the last third of {f'{len(scores)} series' if found.by else 'the data'}, "
        f"and forecast from origins within that. Its mean absolute error is {ours / naive:.2f} of the {rival} "
        f"forecast's, which repeats the last {f'{season} values' if season > 1 else 'value'}. "
        f"Its {level:.0%} intervals held {means['coverage']:.0%} of the values."
    )
    figure, axes = panels(1, height=2.4)
    for column, name in (("error", "this model"), ("naive", rival)):
        axes[0, 0].plot(by_step.index, by_step[column], ".-", label=name)
    axes[0, 0].set(xlabel="steps ahead", ylabel="mean absolute error" + ", scaled" * bool(found.by), ylim=(0, None))
    axes[0, 0].xaxis.get_major_locator().set_params(integer=True)
    axes[0, 0].legend(frameon=False)
    report.figure(figure, "The error of those forecasts, by how far ahead they were.")
    shown = by_step.iloc[np.unique(np.linspace(0, len(by_step) - 1, MOST_HORIZONS).round().astype(int))]
    report.table(
        shown[["log_score", "crps", "coverage"]].rename_axis("steps ahead"),
        "The log score is the log predictive density, so higher is better. The CRPS is like an absolute error, for the "
        "whole distribution.",
    )
    facts = {f"rolling_{name}": float(means[name]) for name in ("error", "log_score", "crps", "coverage")}
    return facts | {"naive_error": float(naive)}


def _in_naive_units(rows: pd.DataFrame) -> pd.DataFrame:
    """So that each of several series counts alike, in units of its own naive error."""
    return rows.assign(**{name: rows[name] / rows["naive"].mean() for name in ("error", "naive", "crps")})
