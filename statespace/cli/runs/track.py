"""What ``statespace track`` writes, and how it follows standard input."""

from typing import Any

import numpy as np
import pandas as pd

from statespace.cli.job import Job
from statespace.cli.runs.checks_report import attempted, describe_checks
from statespace.core.errors import InputError, StateSpaceError
from statespace.io.gps.export import geojson_text, gpx_text
from statespace.io.gps.follow import GpsFollower
from statespace.io.output import CsvSpool, csv_text, in_zone
from statespace.io.source import counted
from statespace.models.trajectory import Track, TrackStream
from statespace.models.trajectory.innovations import MOST_ROWS
from statespace.models.trajectory.result import COLUMNS, doubts
from statespace.models.trajectory.speed_unit import require_speed_unit

FILES = ["track.csv", "parameters.csv", "doubtful.csv", "track.gpx", "track.geojson"]


def write_track(job: Job, track: Track, name: str, tolerance: float | None) -> tuple[str, list[pd.DataFrame]]:
    """Write everything, and return what is to be printed. With a tolerance, the maps get the simplified path."""
    job.notes[:0] = track.notes
    overview, parameters, shown = track.summary(), track.parameters(), track.table
    files: dict[str, Any] = {
        "track.csv": shown,
        "parameters.csv": parameters.reset_index(),
        "doubtful.csv": track.doubtful,
    }
    methods = " and ".join(f"{name} ({share:.0%})" for name, share in track.weights.items())
    how = f"a weighted mean of the methods {methods}" if len(track.weights) > 1 else f"the method {track.method}"
    headline = f"Estimated {counted(len(overview), 'track')} in {counted(len(shown), 'row')}, by {how}."
    if tolerance is not None:
        shown = files["simplified.csv"] = track.simplified(tolerance)
        headline += f" The simplified path keeps {len(shown):,} of them."
    paths = (
        {str(label): rows for label, rows in shown.groupby(track.group, sort=False)} if track.group else {name: shown}
    )
    is_mapped = not np.isnan(track.origin[0])
    report = job.report(f"The path in {name}", headline)
    report.table(overview)
    origin = "East and north are measured from {:.5f}°, {:.5f}°.".format(*track.origin) * is_mapped
    report.figure(track.plot(), f"Each estimate has its 95% region shaded. {origin}")
    report.heading("Parameters")
    report.table(
        parameters, f"The estimates of the method {track.method}, with their standard deviations and 95% intervals."
    )
    if len(track.doubtful):
        report.heading("Doubtful fixes")
        report.table(track.doubtful)
    facts = {"method": track.method, "rows": len(track.table), "tracks": len(overview), "speed_unit": track.speed_unit}
    facts |= {"doubtful": len(track.doubtful), "origin": dict(zip(("lat", "lon"), track.origin, strict=True))}
    what = f"Each residual is the standardised error with which the method {track.method} predicts the next reading."
    facts |= describe_checks(report, attempted(track.check), what)
    maps = {"track.gpx": gpx_text(paths), "track.geojson": geojson_text(paths)} if is_mapped else {}
    job.write(track.fit, report, files | maps, **facts, weights=track.weights)
    return headline, [overview] if track.group else [overview, parameters]


def follow(fixes: GpsFollower, speed_unit: str | None, robust: bool, seed: int) -> tuple[Track, Exception | None]:
    """Answer each fix on standard output. Return the track however the stream ends, and the error that ended it."""
    spool, stream, failure, unit = CsvSpool(), None, None, speed_unit
    residuals: list[np.ndarray] = []
    require_speed_unit(speed_unit)
    try:
        for fix in fixes:
            if first := stream is None:
                unit = speed_unit or fixes.speed_unit
                stream = TrackStream(unit or "m/s", robust, seed)
            row = stream.update(*(fix if unit else fix[:3]))
            if len(residuals) < MOST_ROWS:
                residuals.append(stream.tracker.residuals)
            spool.add(pd.DataFrame([row | {"fix_lat": fix.lat, "fix_lon": fix.lon}]))
            print(csv_text(in_zone(pd.DataFrame([row]), fixes.utc), header=first), end="", flush=True)
    except (KeyboardInterrupt, BrokenPipeError):
        pass
    except StateSpaceError as error:
        failure = error
    if stream is None or stream.plane is None or not stream.tracker.stream.count:
        raise failure or InputError("Standard input held no fix with a position.")
    rows = in_zone(spool.read(), fixes.utc)
    places = stream.plane.positions(rows["fix_lat"].to_numpy(), rows["fix_lon"].to_numpy())
    used = pd.DataFrame({"time": rows["time"], "east": places[:, 0], "north": places[:, 1], "speed": np.nan})
    used = used.assign(lat=rows["fix_lat"], lon=rows["fix_lon"], **doubts(rows.filter(like="doubtful_").to_numpy()))
    notes = ["Only the positions were used: to follow a stream's speeds, give --speed-unit."] * (unit is None)
    notes += [f"Left out {counted(fixes.left_out, 'line')} that could not be used."] * bool(fixes.left_out)
    fit = stream.tracker.fit
    notes += [f"The last window's fit is in doubt: {fit.diagnostics['message']}."] * (not fit.diagnostics["converged"])
    table = rows[list(COLUMNS)].drop_duplicates("time", keep="last", ignore_index=True)
    origin = stream.plane.lat, stream.plane.lon
    notes += [str(failure)] * bool(failure)
    return Track(
        table, used, fit, None, origin, unit, notes, "online", sources=(np.reshape(residuals, (-1, 4)),)
    ), failure
