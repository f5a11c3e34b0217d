"""``statespace forecast``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from statespace.cli import options
from statespace.cli.options import column_flag

if TYPE_CHECKING:
    from statespace.io import TableFormat

_model_flag = options.panel("The model")


@options.reads_tables
def forecast(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, as text or xlsx.")],
    out: options.Out = None,
    seed: options.Seed = 0,
    steps: Annotated[int | None, options.flag("N", "How many periods ahead.", min=1, max=100_000)] = None,
    level: Annotated[float, options.flag("P", "The probability of the intervals.")] = 0.95,
    y: Annotated[str | None, column_flag("What to forecast.")] = None,
    time: Annotated[str | None, column_flag("Each row's date, or its time as a number.")] = None,
    series: Annotated[str | None, column_flag("Each row's series, if there are several; each is fitted apart.")] = None,
    inputs: Annotated[list[str] | None, column_flag("Regressors, which the rows with no y must give ahead.")] = None,
    trials: Annotated[str | None, column_flag("For a binomial observation, each row's number of trials.")] = None,
    exposure: Annotated[str | None, column_flag("For counts, what multiplies each row's rate.")] = None,
    observation: Annotated[
        str, _model_flag("NAME", "normal, poisson, negative-binomial, binomial or student-t.")
    ] = "normal",
    trend: Annotated[str | None, _model_flag("FORM", "local, damped, or none for a level alone.")] = None,
    season: Annotated[
        list[str] | None, _model_flag("ROWS", "A period such as 12 or 365.25, or none; repeatable.")
    ] = None,
    *,
    written: "TableFormat",
) -> None:
    """Forecast a series, or many, with a trend and seasons."""
    from statespace.cli.job import Job
    from statespace.cli.runs.forecast import TABLES, Choices, run_forecast
    from statespace.cli.runs.forecast_table import read_series
    from statespace.io import read_table

    job = Job("forecast", out or options.default_folder(file, "forecast"), [file], TABLES)
    with job.working(f"Reading {file.name}"):
        sizes = {name: x for name, x in (("trials", trials), ("exposure", exposure)) if x is not None}
        found = read_series(read_table(file, written), y, time, series, inputs or [], sizes, steps)
        shown = run_forecast(job, file.name, found, Choices(observation, trend, season, level, seed))
    job.show(*shown)
