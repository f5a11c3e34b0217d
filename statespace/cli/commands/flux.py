"""``statespace flux``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from statespace.cli import options

if TYPE_CHECKING:
    from statespace.io import TableFormat


@options.reads_tables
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
    limit: Annotated[str | None, options.flag("X|auto", "The least count, or flux, at which none was missed.")] = None,
    completeness: Annotated[
        Path | None, options.flag("FILE", "A table of flux and the share of sources found.")
    ] = None,
    replicates: Annotated[
        int | None, options.flag("N", "Of the bootstrap; 200, or fewer for a large catalogue.", min=2)
    ] = None,
    seed: options.Seed = 0,
    *,
    written: "TableFormat",
) -> None:
    """Fit a broken power law to a catalogue's fluxes, and choose its number of pieces."""
    from statespace.io import read_table

    table = read_table(file, written)

    # This takes seconds to load, which a file that is refused should not wait for.
    from statespace.cli.runs.flux import run_flux

    columns = {"counts": counts, "area": area, "background": background, "flux": flux, "id": id}
    out = out or options.default_folder(file, "flux")
    run_flux(
        file,
        table,
        columns,
        completeness,
        out,
        max_pieces=max_pieces,
        limit=None if limit is None else options.number_or_word(limit),
        replicates=replicates,
        seed=seed,
    )
