"""``statespace study`` and ``statespace reproduce``."""

from pathlib import Path
from typing import Annotated

import typer

from statespace.cli import options

Replicates = Annotated[int | None, options.flag("N", "How many to run, in place of the usual number.", min=1)]
Scheduler = Annotated[str | None, options.flag("ADDRESS", "A Dask scheduler to run on, in place of these cores.")]


def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY.py", help="A Python file that calls ss.study or ss.sbc.")],
    out: options.Out = None,
    replicates: Replicates = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a file's simulation studies, and write their tables. After an interruption, the same command goes on."""
    from statespace.cli.runs.study import run_script

    run_script(file, out or options.default_folder(file, "study"), replicates, scheduler)


def reproduce(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="density, modes, vspline, online, flux, particles, voxels, crossing, branin or calibration.",
        ),
    ],
    out: Annotated[Path | None, options.flag("DIR", "A folder for the results, and for going on after a stop.")] = None,
    replicates: Replicates = None,
    scheduler: Scheduler = None,
    seed: options.Seed = 0,
) -> None:
    """Run a paper's simulation table again, and print our figures beside the published ones."""
    from statespace.cli.runs.study import run_table

    run_table(name, out, replicates, scheduler, seed)
