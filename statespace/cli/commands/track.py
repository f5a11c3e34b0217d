"""``statespace track``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from statespace.cli import options
from statespace.cli.options import column_flag
from statespace.core.errors import InputError

if TYPE_CHECKING:
    from statespace.io import TableFormat


@options.reads_tables
def track(
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="A GPX file, an NMEA log or a table.")] = None,
    method: Annotated[
        str | None, options.flag("NAME", "vspline, ou or online; by default, what predicts best.")
    ] = None,
    out: options.Out = None,
    every: Annotated[float | None, options.flag("SECONDS", "Give the path at even times.")] = None,
    group: Annotated[
        str | None, options.flag("COLUMN", "Fit a track for each value; in GPX, track or segment.")
    ] = None,
    state: Annotated[str | None, options.flag("COLUMN", "The operating state; each gets its own smoothing.")] = None,
    robust: Annotated[
        bool | None, typer.Option(help="Heavy-tailed noise; by default, if a position looks wild.", show_default=False)
    ] = None,
    simplify: Annotated[bool, typer.Option("--simplify", help="Also write the path with fewer points.")] = False,
    tolerance: Annotated[float, typer.Option(metavar="METERS", min=0, help="The miss that --simplify allows.")] = 2.0,
    follow: Annotated[bool, typer.Option("--follow", help="Answer fixes from standard input as they come.")] = False,
    seed: options.Seed = 0,
    speed_unit: Annotated[
        str | None, options.flag("UNIT", "m/s, km/h, knots or mph; by default as stated, or inferred.")
    ] = None,
    time: Annotated[str | None, column_flag("Dates and times, or seconds.")] = None,
    lat: Annotated[str | None, column_flag("Latitude, in degrees.")] = None,
    lon: Annotated[str | None, column_flag("Longitude, in degrees.")] = None,
    speed: Annotated[str | None, column_flag("Speed over the ground.")] = None,
    bearing: Annotated[str | None, column_flag("Degrees clockwise from true north.")] = None,
    *,
    written: "TableFormat",
) -> None:
    """Smooth a GPS log into a path with its speed and uncertainty."""
    from statespace.cli.job import Job, complain
    from statespace.cli.runs import track as run
    from statespace.io import read_gps
    from statespace.io.gps.follow import GpsFollower
    from statespace.models.trajectory import smooth_track

    file = None if follow and file == Path("-") else file
    if follow == (file is not None):
        raise InputError("Give either a FILE, or --follow to read standard input.")
    if follow and (method not in (None, "online") or every is not None or group or state):
        raise InputError("--follow tracks one vehicle by --method online, without --every, --group or --state.")
    folder, source = out or options.default_folder(file or Path("stream"), "track"), file.name if file else "the stream"
    job = Job("track", folder, [file] if file else [], run.FILES + ["simplified.csv"] * simplify)
    failure = None
    names = {"time": time, "lat": lat, "lon": lon, "speed": speed, "bearing": bearing}
    with job.working(f"Reading {source}", quiet=follow):
        if file is None:
            fixes = GpsFollower(sys.stdin.buffer, names, written, complain)
            result, failure = run.follow(fixes, speed_unit, robust is not False, seed)
        else:
            result = smooth_track(
                read_gps(file, **names, group=group, state=state, format=written),
                method=method,
                every=every,
                group=group,
                speed_unit=speed_unit,
                robust=robust,
                seed=seed,
                progress=lambda done, total: job.say(f"Fitting track {done + 1} of {total}"),
            )
        job.say("Writing the results")
        headline, tables = run.write_track(job, result, source, tolerance if simplify else None)
    if failure:
        raise failure
    job.show(headline, *tables, file=sys.stderr if follow else None)
