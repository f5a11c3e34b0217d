"""The work of ``statespace flux``."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statespace import Checks, Data, check
from statespace.cli.job import Job
from statespace.cli.runs.checks_report import BY_ROW, attempted, describe_checks
from statespace.core.errors import InputError
from statespace.io import Table
from statespace.io.source import counted
from statespace.models.flux import KnownFluxes, Selection, completeness_limit, select_pieces
from statespace.models.flux.catalog import read_completeness, sources_of
from statespace.models.flux.segments import LEAST_SLOPE
from statespace.models.flux.turnover import turns_over
from statespace.studies.resampling import Bootstrap, bootstrap

MOST_CHECKED = 5000


def run_flux(
    file: Path,
    table: Table,
    columns: dict[str, Any],
    completeness: Path | None,
    out: Path,
    *,
    max_pieces: int,
    limit: float | str | None,
    replicates: int | None,
    seed: int,
) -> None:
    job = Job("flux", out, [path for path in (file, completeness) if path], ["sources.csv", "pieces.csv"])
    with job.working(f"Reading {file.name}"):
        limit = _found_limit(limit, table, columns, job.notes) if isinstance(limit, str) else limit
        sources, notes = sources_of(table, **columns, limit=limit)
        job.notes += notes
        job.say("Fitting each number of pieces")
        measured = {name: sources[name] for name in ("counts", "area", "background", "fluxes") if name in sources}
        curve = read_completeness(completeness) if completeness else None
        found = select_pieces(**measured, max_pieces=max_pieces, limit=limit, completeness=curve)
        job.say("Bootstrapping")
        count = replicates or int(np.clip(400_000 // len(sources), 20, 200))
        again = bootstrap(found.model, found.data, method="case", replicates=count, fit=found.fit, seed=seed)
        job.notes += _notes(found, max_pieces)
        unit = table.unit(columns["flux"]) if columns["flux"] else None
        job.say("Writing the results")
        headline = f"For {counted(len(sources), 'source')}, BIC chose a power law of {counted(found.pieces, 'piece')}."
        headline += f" Fluxes are in {unit}." if unit else ""
        pieces = _write(
            job,
            f"The fluxes in {file.name}",
            headline,
            found,
            again,
            sources,
            len(table),
            {"limit": limit, "flux_unit": unit},
        )
    job.show(headline, pieces, found.table[["log_likelihood", "aic", "bic"]])


def _found_limit(word: str, table: Table, columns: dict[str, Any], notes: list[str]) -> float | None:
    if word.lower() != "auto":
        raise InputError(f"--limit takes a number or auto, not {word!r}.")
    sources = sources_of(table, **columns)[0]
    values = (sources["fluxes"] if "fluxes" in sources else sources["counts"]).to_numpy()
    if not turns_over(values[values > 0]):
        notes.append("The faint end does not turn over, so no limit was set.")
        return None
    limit = completeness_limit(values[values > 0])
    notes.append(f"The counts stop steepening at {limit:g}, which was taken as the limit; the errors take it as known.")
    return limit


def _notes(found: Selection, max_pieces: int) -> list[str]:
    rounding = getattr(found.model, "rounding", None)
    notes = [f"The fluxes look {rounding}, which the fit allows for."] if rounding else []
    if (
        isinstance(found.model, KnownFluxes)
        and found.model.completeness is None
        and turns_over(np.asarray(found.data.y))
    ):
        return notes  # a warning has said so, and more pieces would only follow the turnover
    if found.slopes[0] < 1.01 * LEAST_SLOPE:
        return [*notes, "The first slope is at its least: if faint sources were missed, see --limit."]
    is_at_most = max_pieces > 1 and found.pieces == max_pieces
    return notes + ["The most pieces that were tried fitted best; --max-pieces tries more."] * is_at_most


def _checked(found: Selection) -> Checks:
    """Of a sample of the sources, if there are many. Their order in the catalogue means nothing."""
    data, size = found.data, len(found.data)
    kept = np.sort(np.random.default_rng(0).permutation(size)[:MOST_CHECKED])
    inputs = {name: np.asarray(x)[kept] if np.ndim(x) else x for name, x in data.inputs.items()}
    checks = check(found.model, Data(np.asarray(data.y)[kept], **inputs), found.fit, replicates=39)
    name = "flux" if isinstance(found.model, KnownFluxes) else "count"
    notes = (f"These are {MOST_CHECKED:,} of the sources, drawn at random.",) * (size > MOST_CHECKED)
    return dataclasses.replace(checks, ordered=False, predicted=None, names=(name,), notes=checks.notes + notes)


def _sd(draws: np.ndarray) -> np.ndarray:
    """Exactly zero for what is fixed."""
    return (draws - draws[0]).std(0, ddof=1)


def _write(
    job: Job,
    title: str,
    headline: str,
    found: Selection,
    again: Bootstrap,
    sources: pd.DataFrame,
    rows: int,
    given: dict[str, Any],
) -> pd.DataFrame:
    """Write the files, and give the table of pieces."""
    errors, count = {name: _sd(again.draws[name]) for name in ("slopes", "thresholds")}, len(again.table)
    law = {"slope": found.slopes, "slope_se": errors["slopes"]}
    law |= {"threshold": found.thresholds, "threshold_se": errors["thresholds"]}
    pieces = pd.DataFrame(law, pd.RangeIndex(1, found.pieces + 1, name="piece"))
    report = job.report(title, headline)
    report.table(pieces, f"The standard errors are from {count} resamples of the sources.")
    report.figure(found.plot(again.draws), "Each source is at its posterior median flux. Dotted lines are thresholds.")
    report.heading("The number of pieces")
    report.table(found.table.drop(columns="converged"), "Lower is better for AIC and BIC.")
    checks = attempted(lambda: _checked(found))
    given = given | describe_checks(report, checks, BY_ROW.replace("a value", "a source"))
    facts: dict[str, Any] = given | {"pieces": found.pieces, "slopes": found.slopes, "thresholds": found.thresholds}
    facts |= {f"{name}_se": se for name, se in errors.items()} | {"bootstrap": again.summary().to_dict("index")}
    facts |= {"sources": len(sources), "rows_left_out": rows - int(sources["rows"].sum())}
    facts |= {"comparison": found.table.reset_index().to_dict("records"), "replicates": count}
    each = pd.concat([sources.drop(columns="fluxes", errors="ignore"), found.sources()], axis=1)
    job.write(found.fit, report, {"sources.csv": each, "pieces.csv": found.table.reset_index()}, **facts)
    return pieces
