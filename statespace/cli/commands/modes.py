"""``statespace modes``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from statespace.cli import options

if TYPE_CHECKING:
    from statespace.io import TableFormat


_estimator_flag = options.panel("The estimator")


@options.reads_tables
def modes(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, with a point a row.")],
    time: Annotated[str, options.flag("COLUMN", "Each point's time, as a number or a date.")],
    columns: Annotated[list[str], options.flag("X Y ...", "The coordinates, as many as there are.")],
    out: options.Out = None,
    window: Annotated[
        str, _estimator_flag("W", "one-step, cross-validation, or a length of time; for dates, in seconds.")
    ] = "one-step",
    drift: Annotated[
        bool, typer.Option(help="Correct for the drift within a window.", rich_help_panel="The estimator")
    ] = True,
    time_kernel: Annotated[str | None, _estimator_flag("NAME", "biweight, epanechnikov, uniform or linear.")] = None,
    bandwidth: Annotated[float, _estimator_flag("B", "A multiple of the reference rule's bandwidth.")] = 1.0,
    search: Annotated[str, _estimator_flag("NAME", "mean-shift or grid.")] = "mean-shift",
    capacity: Annotated[int | None, _estimator_flag("N", "The most points in a window.")] = None,
    *,
    written: "TableFormat",
) -> None:
    """Follow the mode of a drifting cloud of points, using only the past."""
    import pandas as pd

    from statespace.cli.job import Job
    from statespace.cli.runs.checks_report import attempted, describe_checks
    from statespace.io import read_table
    from statespace.io.output import in_zone
    from statespace.io.source import counted
    from statespace.models.density import track_modes

    job = Job("modes", out or options.default_folder(file, "modes"), [file], ["modes.csv"])
    with job.working(f"Reading {file.name}"):
        table = read_table(file, written)
        track = track_modes(
            table.times(time),
            pd.DataFrame({table.column(name): table.numbers(name) for name in columns}),
            window=options.number_or_word(window),
            drift=drift,
            time_kernel=time_kernel,
            bandwidth=bandwidth,
            search=search,
            capacity=capacity,
            progress=lambda done, total: job.say(f"Tracking time {done + 1:,} of {total:,}"),
        )
        job.notes += table.notes + track.notes
        points, times = len(track.rows.frame), len(track.times)
        headline = f"Followed the mode of {counted(points, 'point')} over {counted(times, 'time')}."
        ends = track.table.iloc[sorted({0, times - 1})].set_axis(["first", "last"][:times]).rename_axis("mode")
        report = job.report(f"The moving mode in {file.name}", headline)
        report.figure(track.plot(), "The points in grey, and the mode as it was known at each time.")
        report.table(ends)
        what = "Each residual is a point's quantile in the estimate from the times before it, as a normal score."
        facts = describe_checks(report, attempted(track.check), what)
        tables = {"modes.csv": in_zone(track.table, table.states_zone(time))}
        job.write(track.fit, report, tables, points=points, times=times, columns=track.names, **facts)
    job.show(headline, ends)
