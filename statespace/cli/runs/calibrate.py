"""The work of ``statespace calibrate``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statespace.cli.job import Job
from statespace.cli.runs.checks_report import attempted, describe_checks
from statespace.io import Table, TableFormat, read_table
from statespace.io.names import listed, plain, words
from statespace.io.source import counted
from statespace.models.emulator import Calibration, calibrate
from statespace.models.emulator.plots import plot_discrepancy
from statespace.report import Report

_LABELS = ("id", "run", "index", "row", "filenumber", "runnumber", "runno", "rownumber", "jobnumber", "casenumber")


def run_calibrate(
    files: list[Path], written: TableFormat, out: Path, output: str, parameters: list[str], **settings: Any
) -> None:
    job = Job("calibrate", out, files, ["parameters.csv", "field.csv"])
    with job.working("Reading the tables"):
        field, runs = (read_table(file, written) for file in files)
        wanted = [part for name in parameters for part in ([name] if runs.find(name) else name.split(","))]
        wanted = [runs.column(name) for name in wanted]
        ours, theirs = _matched(field, runs, output, wanted, job.notes)
        frames = _whole(field, ours, files[0], job.notes), _whole(runs, theirs, files[1], job.notes)
        job.say("Calibrating")
        found = calibrate(*frames, runs.column(output), parameters=wanted or None, **settings)
        job.notes += _beyond(found, frames[1])

        job.say("Writing the results")
        table, sizes = found.summary(), f"{counted(len(frames[0]), 'measurement')} and {counted(len(frames[1]), 'run')}"
        headline = f"Calibrated {listed(table.index)} from {sizes}, with {listed(found.settings)} as settings."
        report = job.report(f"The calibration to {files[0].name}", headline)
        _fill(report, found)
        parts = {"simulator": found.simulator(), "discrepancy": found.discrepancy(), "reality": found.predict()}
        named = [part.add_prefix(f"{name}_") for name, part in parts.items()]
        each = pd.concat([found.field.reset_index(drop=True), *named], axis=1)
        facts = {"on_bound": found.on_bound, "bounds": found.bounds.to_dict("index"), "noise_sd": found.noise_sd}
        what = "Each residual is the standardised error of a measurement, or of a run, predicted from those before it."
        facts |= describe_checks(report, attempted(found.check), what)
        job.write(found.fit, report, {"parameters.csv": table.reset_index(), "field.csv": each}, **facts)
    job.show(headline, table)


def _matched(
    field: Table, runs: Table, output: str, parameters: list[str], notes: list[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """For each table, the columns to use, under the names that the runs have for them."""
    shared = {name: twin for name in runs.columns if (twin := field.find(name)) and runs.find(twin) == name}
    shared[runs.column(output)] = field.column(output)
    used = [name for name in runs.columns if name in (*shared, *parameters) or not parameters]
    used = [name for name in used if name in (runs.column(output), *parameters) or _mostly_numbers(runs, name)]
    used = [name for name in used if name in (runs.column(output), *parameters) or not _is_label(runs, name, shared)]
    ours = {name: shared[name] for name in used if name in shared and name not in parameters}
    for table, kept, what in ((field, ours.values(), "field"), (runs, used, "runs")):
        if unused := [name for name in table.columns if name not in kept]:
            notes.append(f"Did not use {listed(unused)} of the {what}.")
    return ours, {name: name for name in used}


def _is_label(runs: Table, name: str, shared: dict[str, str]) -> bool:
    """Whether a column only names the rows, or numbers the runs."""
    if name == runs.row_names:
        return True
    is_named_so = (words(name) or [""])[-1] in _LABELS or plain(name) in _LABELS
    return is_named_so and name not in shared and runs.is_numeric(name) and not np.nansum(runs.numbers(name) % 1)


def _mostly_numbers(table: Table, name: str) -> bool:
    """A column with a slip in it is still one of numbers, and is refused for the slip."""
    return table.has_numbers(name) or pd.to_numeric(pd.Series(table.text(name)), errors="coerce").notna().mean() > 0.5


def _whole(table: Table, columns: dict[str, str], file: Path, notes: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame({name: table.numbers(column) for name, column in columns.items()}, table.lines)
    whole = np.isfinite(frame).all(axis=1)
    notes += table.notes
    if not whole.all():
        notes.append(f"Left out {counted(int((~whole).sum()), 'row')} of {file.name} with a missing value.")
    return frame[whole]


def _beyond(found: Calibration, runs: pd.DataFrame) -> list[str]:
    low, high = runs[found.settings].min(), runs[found.settings].max()
    past = ((found.field[found.settings] - (low + high) / 2).abs() > 0.6 * (high - low)).any() & (high > low)
    return [f"The field reaches well beyond the runs in {listed(past.index[past])}."] if past.any() else []


def _fill(report: Report, found: Calibration) -> None:
    drawn = "draws from the posterior" if found.posterior else "replicates of the bootstrap"
    report.table(found.summary(), f"The intervals are of {found.level:.0%}, from {len(found.draws)} {drawn}.")
    report.figure(found.plot(), f"The {drawn}. The line is the estimate itself.")
    if found.settings:
        report.heading("The discrepancy")
        report.figure(plot_discrepancy(found), "Gray points are measurements. The discrepancy has its interval.")
    if found.surface:
        report.heading("The emulator")
        figure = found.surface.plot([*found.settings, *found.bounds.index])
        report.figure(figure, "Each input's effect, and how well each run is foretold by the others.")
