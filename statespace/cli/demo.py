"""``statespace demo``."""

from pathlib import Path
from typing import Annotated

import typer

from statespace.cli import options


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("demo"),
    seed: options.Seed = 0,
) -> None:
    """Fit a simulated GPS track with three engines, and run a small study."""
    from statespace.cli.track_demo import run_track_demo

    run_track_demo(out, seed)
