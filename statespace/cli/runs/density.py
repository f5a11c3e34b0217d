"""The two ways in which ``statespace density`` runs, and its report."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace import Checks, check
from statespace.cli import options
from statespace.cli.job import Job, complain
from statespace.cli.runs.checks_report import ONE_STEP, attempted, describe_checks
from statespace.core.data.arrays import as_times
from statespace.core.errors import InputError, StateSpaceError
from statespace.core.results.fit import Fit
from statespace.io import TableFormat, read_table
from statespace.io.output import CsvSpool, csv_text, in_zone
from statespace.io.source import counted
from statespace.io.tables.follow import Follower, Frame
from statespace.models.density import Densities, DensityStream, PoissonSpline, bin_frames, plots, track_density
from statespace.models.density.frames import as_data, gather, outside_note
from statespace.models.density.stream import Answer
from statespace.models.density.tables import density_table, shape_table

TABLES = ("density.csv", "changes.csv", "shapes.csv")
MOST_DRAWN = 1000
"""A long stream's report shows this many frames, evenly thinned, and this many of its changes."""

MOST_CHECKED = 300
CHECKED = " There is one for each bin of each start-up frame, at most the first 300."


def _checked(model: PoissonSpline, counts: ArrayLike, t: ArrayLike, fit: Fit, index: pd.Index) -> Checks:
    """Only the start-up frames, since a later change of shape is what the command looks for."""
    data = as_data(np.asarray(counts)[:MOST_CHECKED], np.asarray(t)[:MOST_CHECKED])
    checks = attempted(lambda: check(model, data, fit, replicates=0))
    names = tuple(f"bin {number + 1}" for number in range(data.y.shape[1]))
    return dataclasses.replace(checks, names=names, index=index[:MOST_CHECKED])


class DensityRun:
    def __init__(self, file: Path | None, out: Path | None, time: str, value: str, written: TableFormat) -> None:
        self.file, self.time, self.value, self.written = file, time, value, written
        folder = out or options.default_folder(file or Path("stream"), "density")
        self.job = Job("density", folder, [file] if file else [], TABLES)

    def batch(self, settings: dict[str, Any]) -> None:
        assert self.file is not None
        with self.job.working(f"Tracking the density in {self.file.name}"):
            times, values, utc = self._read(self.file)
            track = track_density(times, values, **settings)
            self.job.notes += track.frames.notes
            tables = [in_zone(table, utc) for table in (track.table, track.changes, track.summary())]
            totals: dict[str, Any] = {
                "frames": len(track.changes),
                "outside": int(track.frames.outside.sum()),
                "startup": track.startup,
            }
            totals["changes"] = list(track.change_times)
            assert track.fit is not None
            early, index = slice(track.startup), pd.Index(track.frames.times[: track.startup], name="time")
            counts, t = track.frames.counts[early], track.frames.t[early]
            checks = _checked(track.densities.model, counts, t, track.fit, index)
            headline = self._write(track.fit, track.densities, track.changes, tables, totals, settings, checks)
        self.job.show(headline, track.fit.summary())

    def follow(self, settings: dict[str, Any]) -> None:
        """Results are written however the stream ends: at its end, by Ctrl-C, by a closed pipe or by bad input."""
        with self.job.working("Following standard input", quiet=True):
            stream, record, failure = self._primed(**settings), _Record(), None
            frames = Follower(sys.stdin.buffer, self.time, [self.value], self.written, complain)
            try:
                for frame in frames:
                    if record.frames == 0 and stream.count and as_times(frame.time) <= stream.t:
                        stream.restart()
                    record.add(frame, stream.update(frame.values[:, 0], frame.time), stream.fit is None)
            except (KeyboardInterrupt, BrokenPipeError):
                pass
            except StateSpaceError as error:
                failure = error
            if stream.bins is None or not record.frames:
                raise failure or InputError("Standard input held no frame.")
            if stream.fit is None:
                stream.learn()
            assert stream.fit is not None
            assert stream.learned_from is not None
            self.job.notes += frames.notes + outside_note(record.outside, stream.bins) + [str(failure)] * bool(failure)
            mean, cov, rows = zip(*record.drawn, strict=True)
            curves = Densities(stream.model, stream.bins, np.array(mean), np.array(cov))
            totals = {name: getattr(record, name) for name in ("frames", "outside", "startup", "changes")}
            index = pd.RangeIndex(1, 1 + len(stream.learned_from.t), name="frame")
            checks = _checked(stream.model, stream.learned_from.y, stream.learned_from.t, stream.fit, index)
            headline = self._write(stream.fit, curves, pd.DataFrame(rows), record.spools, totals, settings, checks)
        if failure:
            raise failure
        self.job.show(headline, stream.fit.summary(), file=sys.stderr)

    def _read(self, file: Path) -> tuple[np.ndarray, np.ndarray, bool]:
        table = read_table(file, self.written)
        columns = table.times(self.time), table.numbers(self.value), table.states_zone(self.time)
        self.job.notes += table.notes
        return columns

    def _primed(self, **settings: Any) -> DensityStream:
        """A stream that has already seen the file, if there is one."""
        startup = settings.pop("startup")
        if self.file is None:
            return DensityStream(**settings, startup=100 if startup is None else startup)
        times, values, _ = self._read(self.file)
        frames = bin_frames(times, values, **{key: settings[key] for key in ("bins", "range", "normalize", "areas")})
        startup = min(int(frames.counts.any(1).sum()), 300) if startup is None else startup
        settings["range"] = frames.bins.low, frames.bins.high
        stream = DensityStream(**settings, startup=startup)
        rows = gather(times, values)
        for t, frame in zip(rows.t, rows.by_frame(), strict=True):
            stream.update(frame, t)
        self.job.notes += frames.notes
        return stream

    def _write(
        self,
        fit: Fit,
        curves: Densities,
        changes: pd.DataFrame,
        tables: list[Any],
        totals: dict[str, Any],
        settings: dict[str, Any],
        checks: Checks,
    ) -> str:
        label = f"radius from {self.value}" if settings["areas"] else self.value
        label += " / frame mean" * settings["normalize"]
        times, found = changes["time"].to_numpy(), totals["changes"]
        headline = (
            f"Tracked {counted(totals['frames'], 'frame')}, and flagged {counted(len(found), 'change')} of shape."
        )
        if changes["statistic"].isna().all():
            self.job.notes.append("There are too few frames to look for a change.")
        report = self.job.report(f"The distribution of {self.value}", headline)
        known = "all the frames" if settings.get("smooth") else "the frames up to its own"
        rate = f"{settings['false_alarm']:g}"
        report.figure(
            plots.plot_track(times, curves, changes, np.ceil(totals["startup"] * len(times) / totals["frames"]), label),
            f"Each density, from {known}. A frame like those of the start-up passes the limit with probability {rate}.",
        )
        report.figure(plots.plot_densities(times, curves, label), "Some frames' densities, with pointwise 95% bands.")
        if found:
            report.table(pd.DataFrame({"time of change": found}), "The first frame of each flagged run.")
        report.heading("Parameters")
        report.table(fit.summary(), "The walk's variances, for each usual time between frames.")
        facts = {"range": [curves.bins.low, curves.bins.high], "interval": curves.model.interval}
        facts |= {key: settings.get(key, False) for key in ("normalize", "areas", "smooth", "false_alarm")}
        facts |= describe_checks(report, checks, ONE_STEP + CHECKED)
        self.job.write(fit, report, dict(zip(TABLES, tables, strict=True)), **totals, **facts)
        return headline


class _Record:
    """Prints each answer, and keeps the tables on disk and a thinned copy for the report."""

    def __init__(self) -> None:
        self.spools = [CsvSpool() for _ in TABLES]
        self.frames = self.outside = self.startup = 0
        self.changes: list[Any] = []
        self.drawn: list[tuple[np.ndarray, np.ndarray, dict[str, Any]]] = []
        self._stride, self._flagged = 1, False

    def add(self, frame: Frame, answer: Answer, starting: bool) -> None:
        times, curves = np.array([frame.time]), answer.densities
        row = {"time": frame.time} | {
            name: getattr(answer, name) for name in ("count", "outside", "statistic", "limit", "flagged")
        }
        tables = density_table(times, curves), pd.DataFrame([row]), shape_table(times, curves)
        for spool, table in zip(self.spools, tables, strict=True):
            spool.add(in_zone(table, frame.utc))
        if answer.flagged and not self._flagged and len(self.changes) < MOST_DRAWN:
            self.changes.append(frame.time)
        self._flagged = answer.flagged if answer.count else self._flagged
        if self.frames % self._stride == 0:
            self.drawn.append((curves.mean[0], curves.cov[0], row))
        if len(self.drawn) > MOST_DRAWN:
            self.drawn, self._stride = self.drawn[::2], 2 * self._stride
        self.frames, self.outside, self.startup = (
            self.frames + 1,
            self.outside + answer.outside,
            self.startup + starting,
        )
        line = in_zone(tables[1].join(tables[2].drop(columns="time")), frame.utc)
        print(csv_text(line, header=self.frames == 1), end="", flush=True)
