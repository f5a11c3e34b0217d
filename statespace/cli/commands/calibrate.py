"""``statespace calibrate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from statespace.cli import options

if TYPE_CHECKING:
    from statespace.io import TableFormat


@options.reads_tables
def calibrate(
    field: Annotated[Path, typer.Argument(metavar="FIELD", help="A table of settings, and what was measured.")],
    runs: Annotated[Path, typer.Argument(metavar="RUNS", help="A table of the simulator's runs.")],
    output: Annotated[str, options.flag("COLUMN", "The output, in both tables.")],
    parameters: Annotated[
        list[str] | None, options.flag("COLUMN ...", "The unknowns; by default the columns that only RUNS has.")
    ] = None,
    emulator: Annotated[str, options.flag("NAME", "additive, gp, matern, spline, cosso or acosso.")] = "additive",
    replicates: Annotated[int, options.flag("N", "Of the bootstrap.", min=2, max=10_000)] = 400,
    undersmooth: Annotated[float, options.flag("X", "The share of the smoothing that the bootstrap keeps.")] = 1.0,
    resample_design: Annotated[
        bool, typer.Option("--resample-design", help="If the field's settings were drawn at random.")
    ] = False,
    noise_sd: Annotated[float | None, options.flag("X", "That of the measurements, if you know it.")] = None,
    bayesian: Annotated[
        bool, typer.Option("--bayesian", help="Sample Kennedy and O'Hagan's posterior, in the place of least squares.")
    ] = False,
    out: options.Out = None,
    seed: options.Seed = 0,
    *,
    written: "TableFormat",
) -> None:
    """Find the parameters that bring a simulator nearest to measurements, and the discrepancy that is left."""
    from statespace.cli.runs.calibrate import run_calibrate

    run_calibrate(
        [field, runs],
        written,
        out or options.default_folder(field, "calibrate"),
        output,
        parameters or [],
        emulator=emulator,
        replicates=replicates,
        undersmooth=undersmooth,
        resample_design=resample_design,
        seed=seed,
        noise_sd=noise_sd,
        bayesian=bayesian,
    )
