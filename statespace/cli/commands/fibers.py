"""``statespace fibers``."""

from pathlib import Path
from typing import Annotated

import typer

from statespace.cli import options
from statespace.cli.options import flag


def fibers(
    dwi: Annotated[Path, typer.Argument(metavar="DWI", help="A diffusion-weighted scan, in NIfTI or MRtrix's .mif.")],
    bval: Annotated[Path | None, flag("FILE", "Each volume's b-value.")] = None,
    bvec: Annotated[Path | None, flag("FILE", "Each volume's gradient, in rows or in columns.")] = None,
    grad: Annotated[Path | None, flag("FILE", "Instead, a table of x, y, z and b. A .mif may hold its own.")] = None,
    mask: Annotated[Path | None, flag("FILE", "The voxels to fit; by default those clear of the noise.")] = None,
    out: options.Out = None,
    bvec_frame: Annotated[
        str, flag("fsl|voxel|world", "The axes of the gradients; those of a table are the world's.")
    ] = "fsl",
    shell: Annotated[float | None, flag("B", "Use this shell alone; by default all.")] = None,
    noise_sd: Annotated[float | None, flag("X", "The noise, if you know it.")] = None,
    min_fa: Annotated[float, flag("X", "A voxel of lower FA has no fiber.")] = 0.05,
    max_fibers: Annotated[int, flag("N", "The most to try in a voxel.", min=1, max=4)] = 4,
    bandwidth: Annotated[str, flag("MM|KIND", "A length, or ordinary, trimmed or median cross-validation.")] = "median",
    seeds: Annotated[Path | None, flag("FILE", "The region to track from; by default everywhere.")] = None,
    max_angle: Annotated[float, flag("DEGREES", "The sharpest turn of a tract.")] = 30.0,
    skip: Annotated[int, flag("N", "The voxels that a tract may cross without a direction.", min=0)] = 1,
) -> None:
    """Find the crossing fibers in a diffusion MRI scan, smooth their directions, and track them."""
    from statespace.io.volumes import read_volume

    scan = read_volume(dwi)

    # This takes seconds to load, which a file that is refused should not wait for.
    from statespace.cli.runs.fibers import run_fibers

    fitting: dict[str, object] = {"bvec_frame": bvec_frame, "shell": shell, "noise_sd": noise_sd, "min_fa": min_fa}
    fitting |= {"max_fibers": max_fibers, "bandwidth": options.number_or_word(bandwidth)}
    folder = out or options.default_folder(Path(dwi.name.removesuffix(".gz")), "fibers")
    run_fibers(dwi, scan, bval, bvec, grad, mask, seeds, folder, fitting, max_angle, skip)
