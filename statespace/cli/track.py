"""``statespace track``."""

from pathlib import Path
from typing import Annotated

import typer

from statespace.cli import options
from statespace.cli.options import column_flag


def track(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A GPX file, an NMEA log or a table.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="ou: motion with friction and random pushes.")] = "ou",
    out: options.Out = None,
    every: Annotated[float | None, typer.Option(metavar="SECONDS", help="Give the path at even times.")] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Fit a track for each value; in GPX, track or segment.")
    ] = None,
    speed_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="m/s, km/h, knots or mph; by default as stated, or inferred.")
    ] = None,
    time: Annotated[str | None, column_flag("Dates and times, or seconds.")] = None,
    lat: Annotated[str | None, column_flag("Latitude, in degrees.")] = None,
    lon: Annotated[str | None, column_flag("Longitude, in degrees.")] = None,
    speed: Annotated[str | None, column_flag("Speed over the ground.")] = None,
    bearing: Annotated[str | None, column_flag("Degrees clockwise from true north.")] = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    sheet: options.Sheet = None,
) -> None:
    """Smooth a GPS log into a path with its speed and uncertainty."""
    from statespace.cli.job import Job
    from statespace.io import TableFormat, read_gps
    from statespace.io.source import counted
    from statespace.models.trajectory import smooth_track

    job = Job("track", out or options.default_folder(file, "track"), [file], ["track.csv", "parameters.csv"])
    with job.working(f"Reading {file.name}"):
        written = TableFormat(encoding, separator, decimal, date_order, sheet)
        log = read_gps(file, time=time, lat=lat, lon=lon, speed=speed, bearing=bearing, group=group, format=written)
        result = smooth_track(
            log,
            method=method,
            every=every,
            group=group,
            speed_unit=speed_unit,
            progress=lambda done, total: job.say(f"Fitting track {done + 1} of {total}"),
        )
        job.notes[:0] = result.notes
        job.say("Writing the results")
        overview, parameters = result.overview(), result.parameters()
        headline = f"Smoothed {counted(len(overview), 'track')} into {counted(len(result.table), 'row')}."
        report = job.report(f"The path in {file.name}", headline)
        report.table(overview)
        report.figure(result.plot(), "East and north are measured from {:.5f}°, {:.5f}°.".format(*result.origin))
        report.heading("Parameters")
        report.table(parameters, "Estimates, with their standard deviations and 95% intervals.")
        facts = {"method": method, "rows": len(result.table), "tracks": len(overview), "speed_unit": result.speed_unit}
        origin = dict(zip(("lat", "lon"), result.origin, strict=True))
        tables = {"track.csv": result.table, "parameters.csv": parameters.reset_index()}
        job.write(result.fit, report, tables, **facts, origin=origin)
    job.show(headline, overview, *([] if group else [parameters]))
