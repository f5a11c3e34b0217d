"""The work of ``statespace suggest``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statespace.cli.job import Job
from statespace.cli.runs.checks_report import attempted, describe_checks
from statespace.core.errors import InputError, listing
from statespace.io import Table, TableFormat, read_table
from statespace.io.names import listed
from statespace.io.source import counted, quoted
from statespace.models.emulator import Optimum, Search
from statespace.models.emulator.plots import plot_search
from statespace.models.emulator.search import LEAST_RUNS
from statespace.report import Report


def run_suggest(
    runs: Path | None, bounds: Path, written: TableFormat, out: Path, *, output: str, batch: int, sign: int, seed: int
) -> None:
    job = Job("suggest", out, [path for path in (runs, bounds) if path], ["next.csv"])
    with job.working("Reading the runs"):
        limits = read_bounds(bounds, TableFormat(written.encoding, decimal=written.decimal))
        search = Search(limits.to_numpy(), initial=1 if runs else batch, batch_size=batch, seed=seed)
        names = list(limits.index)
        if runs:
            table = read_table(runs, written)
            names, output = [table.column(name) for name in names], table.column(output)
            x, y = _runs(table, names, output, limits, job.notes)
            search.tell(x, sign * y)
        job.say("Choosing the next runs")
        following = pd.DataFrame(search.ask(), columns=names)
        found = search.result() if np.isfinite(search.values).sum() >= LEAST_RUNS else None
        headline = _headline(found, names, output, sign)
        report = job.report(f"The next {counted(batch, 'run')}", headline)
        report.table(following, "As in next.csv.")
        facts = _describe(found, report, following, sign) if found else {}
        job.write(found.fit if found else None, report, {"next.csv": following}, runs=len(search.values), **facts)
    job.show(headline, following)


def read_bounds(path: Path, written: TableFormat) -> pd.DataFrame:
    """From a row for each input, with its name; or a column for each, with the lower bound above the upper."""
    table = read_table(path, written)
    numeric = [name for name in table.columns if table.is_numeric(name)]
    labels = [name for name in table.columns if name not in numeric]
    ends = [table.find("lower", "low", "min", "minimum", "lo"), table.find("upper", "high", "max", "maximum", "hi")]
    sides = bool(labels) and table.text(labels[0])[0].lower() in ("lower", "low", "min", "minimum", "lo")
    if len(table) == 2 and numeric and (sides or not labels):
        limits = pd.DataFrame([table.numbers(name) for name in numeric], numeric)
    elif labels and (all(ends) or len(numeric) == 2):
        columns = [table.numbers(str(name)) for name in (ends if all(ends) else numeric)]
        limits = pd.DataFrame(np.transpose(columns), table.text(table.find("name", "input") or labels[0]))
    else:
        raise InputError(f"{path.name} needs the columns name, lower and upper, but has {listed(table.columns)}.")
    limits = limits[(limits.index != "") | limits.notna().any(axis=1)]
    if limits.index.has_duplicates:
        raise InputError(f"{path.name} has {quoted(limits.index[limits.index.duplicated()][0])} twice.")
    if (bad := ~(np.isfinite(limits).all(axis=1) & (limits[0] < limits[1]))).any():
        raise InputError(f"In {path.name}, {quoted(bad.idxmax())} needs a finite lower bound below its upper one.")
    return limits


def _runs(table: Table, names: list[str], output: str, limits: pd.DataFrame, notes: list[str]) -> tuple[Any, Any]:
    if output in names:
        raise InputError(f"{quoted(output)} is the output, so it cannot also have bounds as an input.")
    x, y = np.column_stack([table.numbers(name) for name in names]), table.numbers(output)
    notes += table.notes
    whole = np.isfinite(x).all(1)
    if not whole.any():
        raise InputError(f"No run has a value for each of {listed(names)}.")
    outside = ((x < limits[0].to_numpy()) | (x > limits[1].to_numpy())).any(1)
    for rows, note in [
        (~whole, "Left out {} with a missing input."),
        (whole & ~np.isfinite(y), "Took {} with no output as failed, and kept away from there."),
        (whole & outside, "The emulator also learned from {} outside the bounds."),
    ]:
        if rows.any():
            notes.append(note.format(counted(int(rows.sum()), "run")))
    if unused := [name for name in table.columns if name not in (*names, output)]:
        notes.append(f"Did not use {listed(unused)}, for which there are no bounds.")
    return x[whole], y[whole]


def _headline(found: Optimum | None, names: list[str], output: str, sign: int) -> str:
    if found is None:
        return f"An emulator needs {LEAST_RUNS} runs with an output, so this batch only fills the space."
    place = listing(f"{names[index]} = {found.x[index]:.4g}" for index in found.active)
    extreme = f"{'least' if sign > 0 else 'greatest'} {output} is about {sign * found.value:.4g} ± {found.sd:.2g}"
    return f"From {counted(len(found.values), 'run')}, the {extreme}, at {place}."


def _describe(found: Optimum, report: Report, following: pd.DataFrame, sign: int) -> dict[str, Any]:
    """Fill the report, and give the entries of summary.json."""
    names, region = list(following.columns), found.credible_set()
    parts = region.parts.rename(
        columns={f"{end}_{index}": f"{name}_{end}" for end in ("lower", "upper") for index, name in enumerate(names)}
    )
    report.figure(plot_search(found, following.to_numpy(), names, sign), "The search so far.")
    report.table(parts, f"The parts of the 95% credible set, which covers {region.volume:.1%} of the bounds.")
    report.heading("The emulator")
    caption = "Each input's effect, with its bounds at 0 and 1, and how well each run is foretold by the others."
    report.figure(found.surface.plot(names), caption + " The output is negated." * (sign < 0))
    what = "Each residual is the standardised error with which the emulator predicts a run from those before it."
    return describe_checks(report, attempted(found.surface.check), what) | {
        "best": {"x": dict(zip(names, found.x, strict=True)), "value": sign * found.value, "sd": found.sd},
        "active": [names[index] for index in found.active],
        "credible_set": {"level": region.level, "volume": region.volume, "parts": parts.to_dict("records")},
    }
