"""The work of ``statespace forecast``."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import statespace as ss
from statespace.cli.job import Job
from statespace.cli.runs import forecast_report
from statespace.cli.runs.checks_report import ONE_STEP, describe_checks
from statespace.cli.runs.forecast_checks import check_series
from statespace.cli.runs.forecast_scores import rolling_scores
from statespace.cli.runs.forecast_table import Found, Series
from statespace.core.errors import InputError, listing
from statespace.extend import on_all_cores, quiet_fit, require_level
from statespace.io.source import counted, quoted
from statespace.models.timeseries import Component, Level, Regression, Seasonal, Structural, Trend, automatic
from statespace.models.timeseries.observations import family_name
from statespace.models.timeseries.outlook import least_rows, outlook

TABLES = ["forecast.csv", "components.csv", "parameters.csv"]
MOST_SCORED = 20
MOST_NAMED = 5


class Choices(NamedTuple):
    """The flags. A trend or seasons that are ``None`` are left to the rule."""

    observation: str
    trend: str | None
    seasons: list[str] | None
    level: float
    seed: int


def run_forecast(job: Job, name: str, found: Found, choices: Choices) -> tuple[str, pd.DataFrame]:
    """Write the results, and return the headline and the table to print."""
    job.notes += found.notes
    level, (model, seasons) = require_level(choices.level), _model(found, choices)
    series = _long_enough(found, model, job.notes)
    lengths, (first, *others), numbers = _lengths(series), series, itertools.count(1)

    def one(label: Any) -> forecast_report.Result:
        job.say(f"Fitting series {next(numbers)} of {len(series)}" if found.by else "Fitting the model")
        own, data = series[label], _as_data(series[label], lengths[label])
        try:
            fit = quiet_fit(model, data, ss.MaximumLikelihood(tolerance=1e-3), choices.seed, check=label == first)
        except InputError as error:
            raise InputError(f"In the series {quoted(label)}: {error}" if found.by else str(error)) from None
        return forecast_report.Result(
            own, fit, outlook(model, data, fit, np.arange(own.known, len(own.t)), level, choices.seed)
        )

    results = {first: one(first)}
    on_all_cores(lambda label: results.update({label: one(label)}), others)
    results = {label: results[label] for label in series}
    job.notes += _doubts(results, found)

    job.say("Checking the model")
    sample = list(series)[:: math.ceil(len(series) / MOST_SCORED)]
    datasets = {label: _as_data(series[label], lengths[label]) for label in sample}
    checks, pictured = check_series(model, results, datasets, found, seasons, choices.seed)
    job.notes += checks.doubts
    job.say("Scoring rolling forecasts")
    season, scores = round(min(seasons, default=1)), {}
    for label, data in datasets.items():
        scores[label] = rolling_scores(model, data, series[label].known, found.steps, season, level, choices.seed)

    job.say("Writing the results")
    tables = _tables(results, found)
    headline = f"Forecast {found.y} {counted(found.steps, 'step')} ahead"
    headline += f" for {len(series):,} series" * bool(found.by) + f", with {_described(model, seasons)}."
    report = job.report(f"A forecast of {found.y} from {name}", headline)
    facts: dict[str, Any] = {"steps": found.steps, "seasons": seasons, "observation": model.family}
    facts |= {"trend": getattr(model.components[0], "form", "none"), "series": len(series)}
    facts |= forecast_report.describe(report, results, scores, tables["forecast.csv"], found, season)
    tested = f" Of the {len(series):,} series, {len(sample)} were picked to test." * (len(sample) < len(series))
    facts |= describe_checks(report, checks, ONE_STEP + tested, pictured)
    job.write(None if found.by else results[None].fit, report, tables, **facts, seed=choices.seed)
    return headline, tables["forecast.csv"].set_index(["series", "time"] if found.by else "time")


def _model(found: Found, choices: Choices) -> tuple[Structural, list[float]]:
    family, all_series = family_name(choices.observation), [x for x in found.series.values() if x.known]
    for name, takers in (("trials", ["binomial"]), ("exposure", ["poisson", "negative_binomial"])):
        if name in all_series[0].inputs and name not in found.regressors and family not in takers:
            raise InputError(f"--{name} goes with --observation {listing(takers, 'or')}.")
    is_regular = all((np.diff(x.t) == 1).all() for x in all_series)
    values = [x.y[: x.known] if is_regular else _on_a_grid(x) for x in all_series]
    values = [np.log(y.clip(0) + 0.5) for y in values] if family in ("poisson", "negative_binomial") else values
    if choices.seasons is None:
        seasons = automatic.choose_seasons(values, found.clock.periods, not found.clock.is_guess)
    else:
        seasons = list(dict.fromkeys(_period(x) for x in choices.seasons if x.lower() not in ("none", "0", "1")))
    trend = (choices.trend or ("local" if automatic.has_trend(values, seasons) else "none")).lower()
    if trend not in ("local", "damped", "none", "level"):
        raise InputError(f"--trend takes local, damped or none, not {choices.trend!r}.")
    parts: list[Component] = [Trend(trend) if trend in ("local", "damped") else Level()]
    for period in seasons:  # a longer season must not hold a shorter one's harmonics too
        shared = [int(period / x) - 1 for x in seasons if x < period and (period / x).is_integer()]
        harmonics = min(shared) if shared and (period <= 24 or min(shared) < 6) else None
        parts.append(Seasonal(period, None if is_regular else "trigonometric", harmonics))
    return Structural(*parts, *map(Regression, found.regressors), observation=family), seasons


def _period(text: str) -> float:
    try:
        if 2 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"--season takes a number of periods from 2 up, or none, not {text!r}.")


def _on_a_grid(series: Series) -> np.ndarray:
    """The mean of the values in each period."""
    means = pd.Series(series.y[: series.known]).groupby(series.t[: series.known].round()).mean()
    return means.reindex(means.index[0] + np.arange(min(np.ptp(means.index) + 1, 50 * series.known))).to_numpy()


def _long_enough(found: Found, model: Structural, notes: list[str]) -> dict[Any, Series]:
    least = least_rows(model) + len(found.regressors)
    counts = {label: int(np.isfinite(own.y).sum()) for label, own in found.series.items()}
    if max(counts.values()) < least:
        raise InputError(
            f"{'Every series is' if found.by else 'The series is'} too short to forecast: this model needs at least "
            f"{least} values of {quoted(found.y)}, and there are {'at most ' * bool(found.by)}{max(counts.values())}."
        )
    if short := [label for label, count in counts.items() if count < least]:
        notes.append(f"Left out {_named(short)}, with fewer than {least} values: too short to forecast.")
    return {label: own for label, own in found.series.items() if counts[label] >= least}


def _lengths(series: dict[Any, Series]) -> dict[Any, int]:
    """Each is lengthened to the longest that is under four times as long, so that few programs are compiled."""
    lengths, longest = {}, math.inf
    for label in sorted(series, key=lambda label: -len(series[label].t)):
        lengths[label] = longest = len(series[label].t) if 4 * len(series[label].t) < longest else longest
    return lengths  # type: ignore[return-value]


def _as_data(series: Series, length: int) -> ss.Data:
    extra = length - len(series.t)
    y, t = (
        np.pad(series.y, (0, extra), constant_values=np.nan),
        np.append(series.t, series.t[-1] + 1 + np.arange(extra)),
    )
    usual = {name: np.nanmedian(x) for name, x in series.inputs.items()}
    inputs = {name: np.pad(x, (0, extra), constant_values=np.nan) for name, x in series.inputs.items()}
    return ss.Data(y, t).replace(inputs={name: np.nan_to_num(x, nan=usual[name]) for name, x in inputs.items()})


def _doubts(results: dict[Any, Any], found: Found) -> list[str]:
    by_message: dict[str, list[Any]] = {}
    for label, result in results.items():
        if (message := result.fit.diagnostics["message"]) != ss.Status.OK.message:
            by_message.setdefault(message, []).append(label)
    return [f"The fit{f' of {_named(x)}' * bool(found.by)}: {message}." for message, x in by_message.items()]


def _named(labels: list[Any]) -> str:
    more = [f"{len(labels) - MOST_NAMED} more"] * (len(labels) > MOST_NAMED)
    return listing([*(quoted(str(x)) for x in labels[:MOST_NAMED]), *more])


def _tables(results: dict[Any, Any], found: Found) -> dict[str, pd.DataFrame]:
    ahead, parts, values = [], [], []
    for label, (own, fit, view) in results.items():
        ahead.append((label, {"time": own.t[own.known :], "mean": view.mean, "lower": view.lower, "upper": view.upper}))
        columns = {name: x[: own.known] for name, x in view.parts.columns().items()}
        parts.append((label, {"time": own.t[: own.known], "observed": own.y[: own.known]} | columns))
        estimates = {"estimate": list(fit.params.values()), "sd": list(fit.sd.values())}
        values.append((label, {"parameter": list(fit.params)} | estimates))

    def joined(pieces: list[tuple[Any, dict[str, Any]]]) -> pd.DataFrame:
        table = pd.DataFrame({name: np.concatenate([own[name] for _, own in pieces]) for name in pieces[0][1]})
        if "time" in table:
            table["time"] = found.clock.shown(table["time"].to_numpy())
        if found.by:
            counts = [len(next(iter(own.values()))) for _, own in pieces]
            table.insert(0, "series", np.repeat([label for label, _ in pieces], counts), allow_duplicates=True)
        return table

    return dict(zip(TABLES, map(joined, (ahead, parts, values)), strict=True))


def _described(model: Structural, seasons: list[float]) -> str:
    first = model.components[0]
    parts = [f"a {first.form} trend" if isinstance(first, Trend) else "a level"]
    parts += [f"a season of {period:g}" for period in seasons]
    parts += [f"a regression on {x.label}" for x in model.components if isinstance(x, Regression)]
    return listing(parts + [f"{model.family.replace('_', ' ')} observations"] * (model.family != "normal"))
