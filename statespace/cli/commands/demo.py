"""``statespace demo``."""

from pathlib import Path
from typing import Annotated

import typer

from statespace.cli import options


def demo(
    context: typer.Context,
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]", help="timeseries, trajectory, density, flux, particles, diffusion or emulator."
        ),
    ] = None,
    out: Annotated[Path, options.flag("DIR", "The folder for the results.")] = Path("demo"),
    seed: options.Seed = 0,
) -> None:
    """Show a family on simulated files; or with no name, one model under three engines and a study."""
    if name is None:
        from statespace.cli.runs.track_demo import run_track_demo

        run_track_demo(out, seed)
    else:
        from statespace.cli.runs.family_demos import run_family_demo

        run_family_demo(name, out, seed, context.find_root().command)
