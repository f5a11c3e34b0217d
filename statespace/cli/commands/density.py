"""``statespace density``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from statespace.cli import options

if TYPE_CHECKING:
    from statespace.io import TableFormat


_tracker_flag = options.panel("The tracker")


@options.reads_tables
def density(
    time: Annotated[str, options.flag("COLUMN", "Rows with the same time are one frame.")],
    value: Annotated[str, options.flag("COLUMN", "What is measured, such as a particle's radius.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="A table; with --follow, an optional start-up stretch.")
    ] = None,
    out: options.Out = None,
    normalize: Annotated[bool, typer.Option("--normalize", help="Divide each size by its frame's mean.")] = False,
    areas: Annotated[bool, typer.Option("--areas", help="The values are areas: track the radii.")] = False,
    range: Annotated[
        tuple[float, float] | None, options.flag("A B", "The sizes to cover; by default, as found.")
    ] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later frames too for each density.")] = False,
    follow: Annotated[bool, typer.Option("--follow", help="Answer frames from standard input as they end.")] = False,
    bins: Annotated[int, _tracker_flag("N", "The bins of each histogram.")] = 21,
    splines: Annotated[int, _tracker_flag("N", "The B-splines of each density.")] = 20,
    walk: Annotated[str, _tracker_flag("NAME", "smooth or plain.")] = "smooth",
    startup: Annotated[int | None, _tracker_flag("N", "The frames that the variances are learned from.")] = None,
    engine: Annotated[str | None, _tracker_flag("NAME", "What learns them: map, adaptive-mh, gibbs, ...")] = None,
    false_alarm: Annotated[float, _tracker_flag("P", "The chance that an unchanged frame is flagged.")] = 0.001,
    seed: options.Seed = 0,
    *,
    written: "TableFormat",
) -> None:
    """Track a distribution from frame to frame, and flag changes in its shape."""
    from statespace.cli.engines import named_engine
    from statespace.cli.runs import density as runs
    from statespace.core.errors import InputError

    file = None if follow and file == Path("-") else file
    if file is None and not follow:
        raise InputError("Give a FILE, or --follow to read standard input.")
    if smooth and follow:
        raise InputError("--smooth needs the later frames, so it cannot go with --follow.")
    settings: dict[str, Any] = {"range": range, "normalize": normalize, "areas": areas, "startup": startup}
    settings |= {"bins": bins, "splines": splines, "walk": walk, "false_alarm": false_alarm}
    settings |= {"engine": engine and named_engine(engine), "seed": seed}
    run = runs.DensityRun(file, out, time, value, written)
    if follow:
        run.follow(settings)
    else:
        run.batch(settings | {"smooth": smooth})
