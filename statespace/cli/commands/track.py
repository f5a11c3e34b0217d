"""``statespace track``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from statespace.cli import options
from statespace.cli.options import column_flag
from statespace.core.errors import InputError

if TYPE_CHECKING:
    from statespace.io import TableFormat


@options.reads_tables
def track(
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="GPX, TCX, KML, FIT, GeoJSON, NMEA or a table.")
    ] = None,
    method: Annotated[
        str | None, options.flag("NAME", "vspline, ou or online; by default a weighted mean of the first two.")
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
    east: Annotated[str | None, column_flag("Metres east, in the place of --lon.")] = None,
    north: Annotated[str | None, column_flag("Metres north, in the place of --lat.")] = None,
    crs: Annotated[str | None, options.flag("NAME", "The reference system of a table, such as EPSG:32632.")] = None,
    timezone: Annotated[str | None, options.flag("NAME", "That of local times, such as Europe/Berlin.")] = None,
    accuracy: Annotated[
        str | None, options.flag("METERS|COLUMN", "The receiver's error; by default the file's own figure.")
    ] = None,
    *,
    written: "TableFormat",
) -> None:
    """Smooth a GPS log into a path with its speed and uncertainty."""
    from statespace.io import read_gps

    file = None if follow and file == Path("-") else file
    if follow == (file is not None):
        raise InputError("Give either a FILE, or --follow to read standard input.")
    if follow and (method not in (None, "online") or every is not None or group or state or accuracy):
        raise InputError(
            "--follow tracks one vehicle by --method online, without --every, --group, --state or --accuracy."
        )
    names: dict[str, Any] = {"time": time, "lat": lat, "lon": lon, "speed": speed, "bearing": bearing}
    stated = accuracy and options.number_or_word(accuracy)
    names |= {"east": east, "north": north, "accuracy": stated if isinstance(stated, str) else None}
    log = file and read_gps(file, **names, group=group, state=state, format=written, crs=crs, timezone=timezone)

    # These take seconds to load, which a file that is refused should not wait for.
    from statespace.cli.job import Job, complain
    from statespace.cli.runs import track as run
    from statespace.io.gps.follow import GpsFollower
    from statespace.models.trajectory import smooth_track

    folder, source = out or options.default_folder(file or Path("stream"), "track"), file.name if file else "the stream"
    job, failure = Job("track", folder, [file] if file else [], run.FILES + ["simplified.csv"] * simplify), None
    with job.working(f"Reading {source}", quiet=follow):
        if log is None:
            fixes = GpsFollower(sys.stdin.buffer, names, written, complain, crs, timezone)
            result, failure = run.follow(fixes, speed_unit, robust is not False, seed)
        else:
            result = smooth_track(
                log,
                method=method,
                every=every,
                group=group,
                speed_unit=speed_unit,
                robust=robust,
                seed=seed,
                accuracy=stated if isinstance(stated, float) else None,
                progress=lambda done, total: job.say(f"Fitting track {done + 1} of {total}"),
            )
        job.say("Writing the results")
        headline, tables = run.write_track(job, result, source, tolerance if simplify else None)
    if failure:
        raise failure
    job.show(headline, *tables, file=sys.stderr if follow else None)
