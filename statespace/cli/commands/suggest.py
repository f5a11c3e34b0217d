"""``statespace suggest``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from statespace.cli import options

if TYPE_CHECKING:
    from statespace.io import TableFormat


@options.reads_tables
def suggest(
    bounds: Annotated[Path, options.flag("FILE", "A table of each input's name, lower bound and upper bound.")],
    output: Annotated[str, options.flag("COLUMN", "What is to be minimised. An empty cell is a failed run.")],
    runs: Annotated[
        Path | None, typer.Argument(metavar="[RUNS]", help="The runs so far. Without any, the batch fills the space.")
    ] = None,
    batch: Annotated[int, options.flag("N", "How many runs to suggest.", min=1, max=1000)] = 10,
    maximize: Annotated[bool, typer.Option("--maximize", help="Look for the greatest output.")] = False,
    out: options.Out = None,
    seed: options.Seed = 0,
    *,
    written: "TableFormat",
) -> None:
    """Suggest where to run a costly simulator next, and say where its minimum may be."""
    from statespace.cli.runs.suggest import run_suggest

    out = out or options.default_folder(runs or bounds, "suggest")
    run_suggest(runs, bounds, written, out, output=output, batch=batch, sign=-1 if maximize else 1, seed=seed)
