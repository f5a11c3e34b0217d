"""``statespace flux``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from statespace.cli import options


def flux(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A catalogue, as a table.")],
    counts: Annotated[str | None, options.flag("COLUMN", "Raw counts, with the background in them.")] = None,
    area: Annotated[str | None, options.flag("COLUMN|NUMBER", "The counts that a unit of flux gives.")] = None,
    background: Annotated[
        str | None, options.flag("COLUMN|NUMBER", "The expected background count; by default 0.")
    ] = None,
    flux: Annotated[str | None, options.flag("COLUMN", "Fluxes taken as exact, in place of those three.")] = None,
    id: Annotated[str | None, options.flag("COLUMN", "The source's name, if it has several rows.")] = None,
    out: options.Out = None,
    max_pieces: Annotated[int, options.flag("N", "The most pieces to try.", min=1, max=8)] = 4,
    limit: Annotated[float | None, options.flag("X", "The least count, or flux, at which none was missed.")] = None,
    completeness: Annotated[
        Path | None, options.flag("FILE", "A table of flux and the share of sources found.")
    ] = None,
    replicates: Annotated[
        int | None, options.flag("N", "Of the bootstrap; 200, or fewer for a large catalogue.", min=2)
    ] = None,
    seed: options.Seed = 0,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    sheet: options.Sheet = None,
) -> None:
    """Fit a broken power law to a catalogue's fluxes, and choose its number of pieces."""
    import numpy as np
    import pandas as pd

    import statespace as ss
    from statespace.cli.job import Job
    from statespace.io import TableFormat, read_table
    from statespace.io.source import counted
    from statespace.models.flux import select_pieces
    from statespace.models.flux.catalogue import read_completeness, sources_of
    from statespace.models.flux.segments import LEAST_SLOPE

    inputs = [file, *([completeness] if completeness else [])]
    job = Job("flux", out or options.default_folder(file, "flux"), inputs, ["sources.csv", "pieces.csv"])
    with job.working(f"Reading {file.name}"):
        table = read_table(file, TableFormat(encoding, separator, decimal, date_order, sheet))
        sources, notes = sources_of(
            table, counts=counts, area=area, background=background, flux=flux, id=id, limit=limit
        )
        job.notes += notes
        job.say("Fitting each number of pieces")
        measured = {name: sources[name] for name in ("counts", "area", "background", "fluxes") if name in sources}
        curve = read_completeness(completeness) if completeness else None
        found = select_pieces(**measured, max_pieces=max_pieces, limit=limit, completeness=curve)
        job.say("Bootstrapping")
        count = replicates or int(np.clip(400_000 // len(sources), 20, 200))
        again = ss.bootstrap(found.model, found.data, method="case", replicates=count, fit=found.fit, seed=seed)
        if max_pieces > 1 and found.pieces == max_pieces:
            job.notes.append("The most pieces that were tried fitted best; --max-pieces tries more.")
        if found.slopes[0] < 1.01 * LEAST_SLOPE:
            job.notes.append("The first slope is at its least: if faint sources were missed, see --limit.")

        job.say("Writing the results")
        errors = {name: again.draws[name].std(0, ddof=1) for name in ("slopes", "thresholds")}
        law = {"slope": found.slopes, "slope_se": errors["slopes"]}
        law |= {"threshold": found.thresholds, "threshold_se": errors["thresholds"]}
        pieces = pd.DataFrame(law, pd.RangeIndex(1, found.pieces + 1, name="piece"))
        headline = f"For {counted(len(sources), 'source')}, BIC chose a power law of {counted(found.pieces, 'piece')}."
        report = job.report(f"The fluxes in {file.name}", headline)
        report.table(pieces, f"The standard errors are from {count} resamples of the sources.")
        report.figure(
            found.plot(again.draws), "Each source is at its posterior median flux. Dotted lines are thresholds."
        )
        report.heading("The number of pieces")
        report.table(found.table.drop(columns="converged"), "Lower is better for AIC and BIC.")
        facts: dict[str, Any] = {"pieces": found.pieces, "slopes": found.slopes, "thresholds": found.thresholds}
        facts |= {f"{name}_se": se for name, se in errors.items()} | {"bootstrap": again.summary().to_dict("index")}
        facts |= {"sources": len(sources), "rows_left_out": len(table) - int(sources["rows"].sum())}
        facts |= {"comparison": found.table.reset_index().to_dict("records"), "replicates": count}
        each = pd.concat([sources.drop(columns="fluxes", errors="ignore"), found.sources()], axis=1)
        job.write(found.fit, report, {"sources.csv": each, "pieces.csv": found.table.reset_index()}, **facts)
    job.show(headline, pieces, found.table[["log_likelihood", "aic", "bic"]])
