"""NMEA 0183 logs, in which several sentences in a row describe one fix."""

import numpy as np
import pandas as pd

from statespace.io.gps.log import GpsLog, make_log
from statespace.io.gps.nmea_sentences import Report, read_sentences
from statespace.io.source import Source
from statespace.io.tables.times import DAY, across_midnight, after

_LOOK_BACK = 20  # moments; how far a sentence may have strayed from the rest of its own
_MEASURED = ["lat", "lon", "speed", "bearing", "accuracy"]


def read_nmea(lines: list[str], source: Source, zone: str | None = None) -> GpsLog:
    """One fix for each moment that the sentences describe. Speeds are in knots."""
    epochs = _merge(_placeable(list(read_sentences(lines, source)), source))
    if not epochs:
        raise source.error("has no sound NMEA sentences with a time")
    values = pd.DataFrame([epoch.values for epoch in epochs], columns=[*_MEASURED, "day"], dtype=float)
    fixes, void = values[_MEASURED].copy(), np.array([epoch.void for epoch in epochs])
    days = values["day"].to_numpy(copy=True)
    if not np.isnan(days[~void]).all():
        days[void & _far_from(days, days[~void])] = np.nan
    times = _times(np.array([epoch.clock for epoch in epochs], dtype=float), days, source)
    fixes.insert(0, "time", times)
    fix = np.array([not epoch.kinds <= {"ZDA", "GST"} for epoch in epochs])  # a date alone is no fix
    numbers = np.array([epoch.line for epoch in epochs])
    return make_log(fixes[fix].copy(), numbers[fix], source, speed_unit="knots", utc=True, zone=zone, void=void[fix])


def _far_from(days: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Before its first fix a receiver may report the date that it left the factory with."""
    return (days < np.nanmin(sound) - 1) | (days > np.nanmax(sound) + 1)


def _placeable(reports: list[Report], source: Source) -> list[Report]:
    """VTG has no time, and goes with a sentence beside it: a guess too many if the log is shuffled."""
    timed = [report for report in reports if report.clock is not None]
    shuffled = (np.diff(across_midnight(np.array([report.clock for report in timed], dtype=float))) < 0).any()
    if not shuffled or not any("speed" in report.values for report in timed):
        return _after_their_own(reports) if _course_leads(reports) else reports
    source.left_out(len(reports) - len(timed), "VTG sentence", "that the log's disorder leaves with no time")
    return timed


def _course_leads(reports: list[Report]) -> bool:
    """Whether VTG opens each cycle: by which neighbour's RMC it repeats, or else by how the log begins and ends."""
    moving = [report for report in reports if "bearing" in report.values]
    votes = sum(
        (own.values["bearing"] == later.values["bearing"]) - (own.values["bearing"] == earlier.values["bearing"])
        for earlier, own, later in zip(moving, moving[1:], moving[2:], strict=False)
        if own.clock is None and None not in (earlier.clock, later.clock)
    )
    return votes > 0 if votes else bool(reports) and reports[0].clock is None and reports[-1].clock is not None


def _after_their_own(reports: list[Report]) -> list[Report]:
    ordered, waiting = [], []
    for report in reports:
        waiting.append(report)
        if report.clock is not None:
            ordered += [report, *waiting[:-1]]
            waiting = []
    return ordered


def _merge(reports: list[Report]) -> list[Report]:
    """Join the sentences of each moment. A second sentence of one kind with a new position is a new fix."""
    epochs: list[Report] = []
    for report in reports:
        recent = reversed(epochs[-_LOOK_BACK:])
        epoch = next((epoch for epoch in recent if report.clock in (None, epoch.clock)), None)
        if epoch is not None and (report.clock is None or not _contradicts(report, epoch)):
            epoch.values = report.values | epoch.values
            epoch.kinds |= report.kinds
            epoch.void |= report.void
        elif report.clock is not None:
            epochs.append(report)
    return epochs


def _contradicts(report: Report, epoch: Report) -> bool:
    return report.kinds <= epoch.kinds and not report.values.items() <= epoch.values.items()


def _times(clock: np.ndarray, days: np.ndarray, source: Source) -> np.ndarray:
    """Date each fix from the last one that had a date (or the first that will), counting midnights."""
    running = across_midnight(clock)
    start = pd.Series(days * DAY - np.round(running - clock)).ffill().bfill().to_numpy()
    if np.isnan(start).all():
        source.note("The log has no dates, so its times are seconds since the midnight before it starts.")
        return running
    return after(after(np.datetime64("1970-01-01", "us"), start), running)
