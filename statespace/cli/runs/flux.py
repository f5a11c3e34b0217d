"""The work of ``statespace flux``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statespace.cli.job import Job
from statespace.io import TableFormat, read_table
from statespace.io.source import counted
from statespace.models.flux import Selection, select_pieces
from statespace.models.flux.catalog import read_completeness, sources_of
from statespace.models.flux.segments import LEAST_SLOPE
from statespace.studies.resampling import Bootstrap, bootstrap


def run_flux(
    file: Path,
    written: TableFormat,
    columns: dict[str, Any],
    completeness: Path | None,
    out: Path,
    *,
    max_pieces: int,
    limit: float | None,
    replicates: int | None,
    seed: int,
) -> None:
    job = Job("flux", out, [path for path in (file, completeness) if path], ["sources.csv", "pieces.csv"])
    with job.working(f"Reading {file.name}"):
        table = read_table(file, written)
        sources, notes = sources_of(table, **columns, limit=limit)
        job.notes += notes
        job.say("Fitting each number of pieces")
        measured = {name: sources[name] for name in ("counts", "area", "background", "fluxes") if name in sources}
        curve = read_completeness(completeness) if completeness else None
        found = select_pieces(**measured, max_pieces=max_pieces, limit=limit, completeness=curve)
        job.say("Bootstrapping")
        count = replicates or int(np.clip(400_000 // len(sources), 20, 200))
        again = bootstrap(found.model, found.data, method="case", replicates=count, fit=found.fit, seed=seed)
        if max_pieces > 1 and found.pieces == max_pieces:
            job.notes.append("The most pieces that were tried fitted best; --max-pieces tries more.")
        if found.slopes[0] < 1.01 * LEAST_SLOPE:
            job.notes.append("The first slope is at its least: if faint sources were missed, see --limit.")
        job.say("Writing the results")
        headline = f"For {counted(len(sources), 'source')}, BIC chose a power law of {counted(found.pieces, 'piece')}."
        pieces = _write(job, f"The fluxes in {file.name}", headline, found, again, sources, len(table))
    job.show(headline, pieces, found.table[["log_likelihood", "aic", "bic"]])


def _write(
    job: Job, title: str, headline: str, found: Selection, again: Bootstrap, sources: pd.DataFrame, rows: int
) -> pd.DataFrame:
    """Write the files, and give the table of pieces."""
    errors, count = {name: again.draws[name].std(0, ddof=1) for name in ("slopes", "thresholds")}, len(again.table)
    law = {"slope": found.slopes, "slope_se": errors["slopes"]}
    law |= {"threshold": found.thresholds, "threshold_se": errors["thresholds"]}
    pieces = pd.DataFrame(law, pd.RangeIndex(1, found.pieces + 1, name="piece"))
    report = job.report(title, headline)
    report.table(pieces, f"The standard errors are from {count} resamples of the sources.")
    report.figure(found.plot(again.draws), "Each source is at its posterior median flux. Dotted lines are thresholds.")
    report.heading("The number of pieces")
    report.table(found.table.drop(columns="converged"), "Lower is better for AIC and BIC.")
    facts: dict[str, Any] = {"pieces": found.pieces, "slopes": found.slopes, "thresholds": found.thresholds}
    facts |= {f"{name}_se": se for name, se in errors.items()} | {"bootstrap": again.summary().to_dict("index")}
    facts |= {"sources": len(sources), "rows_left_out": rows - int(sources["rows"].sum())}
    facts |= {"comparison": found.table.reset_index().to_dict("records"), "replicates": count}
    each = pd.concat([sources.drop(columns="fluxes", errors="ignore"), found.sources()], axis=1)
    job.write(found.fit, report, {"sources.csv": each, "pieces.csv": found.table.reset_index()}, **facts)
    return pieces
