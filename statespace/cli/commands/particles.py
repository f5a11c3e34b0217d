"""``statespace particles``."""

from pathlib import Path
from typing import Annotated

import typer

from statespace.cli import options


def particles(
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="PNG, JPEG, TIFF, DM3, DM4, MRC, SER or EMD.")
    ],
    out: options.Out = None,
    bright: Annotated[bool, typer.Option("--bright", help="The particles are lighter than the background.")] = False,
    dark: Annotated[bool, typer.Option("--dark", help="They are darker. With neither flag, both are tried.")] = False,
    size: Annotated[float | None, options.flag("PIXELS", "A rough diameter; by default all sizes are tried.")] = None,
    start: Annotated[Path | None, options.flag("LABELS.png", "Another program's segmentation, to start from.")] = None,
    pixel_size: Annotated[
        float | None, options.flag("LENGTH", "Of a pixel, in the unit for the results; by default the file's.")
    ] = None,
    crop: Annotated[str | None, options.flag("X,Y,WIDTH,HEIGHT", "The part to look at, in pixels.")] = None,
    shapes: Annotated[str | None, options.flag("NAMES", "Only these, such as circle,rod.")] = None,
    keep_writing: Annotated[bool, typer.Option("--keep-writing", help="Do not hide scale bars and labels.")] = False,
    seed: options.Seed = 0,
) -> None:
    """Count, measure and classify the particles in a micrograph."""
    from statespace.io.images import describe_images, require_analyzable

    facts = [describe_images(file) for file in images]
    for shape in [] if crop else (shape for own in facts for shape in own.shapes):
        require_analyzable(shape)

    # This takes seconds to load, which a file that is refused should not wait for.
    from statespace.cli.runs.particles import parse_crop, parse_shapes, run_particles

    run_particles(
        list(zip(images, facts, strict=True)),
        out or options.default_folder(images[0], "particles"),
        pixel_size,
        start,
        bright=bright,
        dark=dark,
        size=size,
        crop=parse_crop(crop),
        templates=parse_shapes(shapes),
        hide_writing=not keep_writing,
        seed=seed,
    )
