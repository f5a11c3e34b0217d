"""Each family's demonstration: simulated files, and the commands that a user would run on them."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statespace.core.errors import InputError, import_extra, listing
from statespace.io import OutputFolder

INPUTS = "simulated"


class Demo(NamedTuple):
    """Tables or writers by file name; and command lines, in which those names stand for the files."""

    files: dict[str, Any]
    lines: list[str]


def _timeseries(seed: int) -> Demo:
    from statespace.models.timeseries import simulate_sales

    return Demo({"sales.csv": simulate_sales(seed=seed)}, ["forecast sales.csv --y sales --inputs price --steps 12"])


def _trajectory(seed: int) -> Demo:
    from statespace.models.trajectory import simulate_gps

    return Demo({"tractor.csv": simulate_gps(seed=seed)}, ["track tractor.csv --speed-unit m/s"])


def _density(seed: int) -> Demo:
    from statespace.models.density import simulate_growth, simulate_path

    files = {"sizes.csv": simulate_growth(400, 300, seed=seed), "points.csv": simulate_path(points=600, seed=seed)}
    density = "density sizes.csv --time time --value radius --normalize --startup 200"
    return Demo(files, [density, "modes points.csv --time time --columns x --columns y"])


def _flux(seed: int) -> Demo:
    from statespace.models.flux import simulate_sources

    line = "flux sources.csv --counts counts --area area --background background --max-pieces 3 --replicates 50"
    return Demo({"sources.csv": simulate_sources(seed=seed)}, [line])


def _particles(seed: int) -> Demo:
    pillow = import_extra("PIL.Image", "images")
    from statespace.models.particles import simulate_micrograph

    image = pillow.fromarray(simulate_micrograph(seed=seed).image.clip(0, 255).astype(np.uint8))
    return Demo({"micrograph.png": image.save}, ["particles micrograph.png"])


def _diffusion(seed: int) -> Demo:
    nibabel = import_extra("nibabel", "mri")
    from statespace.models.diffusion import simulate_crossing

    scan = simulate_crossing(seed=seed)
    files = {
        "dwi.nii.gz": nibabel.Nifti1Image(scan.signals.astype(np.int16), np.diag([2, 2, 2, 1])).to_filename,
        "dwi.bval": lambda path: np.savetxt(path, scan.bvals[None], "%g"),
        "dwi.bvec": lambda path: np.savetxt(path, scan.bvecs.T, "%.6f"),
    }
    return Demo(files, ["fibers dwi.nii.gz --bval dwi.bval --bvec dwi.bvec --bvec-frame voxel"])


def _emulator(seed: int) -> Demo:
    from statespace.models.emulator import Search, branin, simulate_calibration

    field, runs = simulate_calibration(seed=seed)
    bounds = pd.DataFrame({"name": ["a", "b", "idle"], "lower": 0, "upper": 1})
    tried = pd.DataFrame(Search([(0, 1)] * 3, 60, seed=seed).ask(), columns=bounds["name"])
    tried["cost"] = branin(tried) + np.random.default_rng(seed).normal(0, 3, len(tried))
    files = {"field.csv": field, "runs.csv": runs, "tried.csv": tried, "bounds.csv": bounds}
    return Demo(
        files, ["calibrate field.csv runs.csv --output y", "suggest tried.csv --output cost --bounds bounds.csv"]
    )


FAMILIES: dict[str, Callable[[int], Demo]] = {
    "timeseries": _timeseries,
    "trajectory": _trajectory,
    "density": _density,
    "flux": _flux,
    "particles": _particles,
    "diffusion": _diffusion,
    "emulator": _emulator,
}
_BY_COMMAND = {"forecast": "timeseries", "track": "trajectory", "modes": "density", "fibers": "diffusion"}
_BY_COMMAND |= {"calibrate": "emulator", "suggest": "emulator"}


def run_family_demo(name: str, out: Path, seed: int, program: Any) -> None:
    """The first command writes to ``out``, and a second to a folder in it. A command's name shows it alone."""
    if (family := _BY_COMMAND.get(name, name)) not in FAMILIES:
        raise InputError(f"There is no demonstration {name!r}: choose {listing(FAMILIES, 'or')}.")
    files, lines = FAMILIES[family](seed)
    with OutputFolder(out / INPUTS) as folder:
        for file, content in files.items():
            folder.write_with(file, content) if callable(content) else folder.write_csv(file, content)
    commands = [line.split() for line in lines if name == family or line.startswith(name)]
    for number, words in enumerate(commands):
        words = [str(out / INPUTS / word) if word in files else word for word in words]
        words += ["--out", str(out / words[0] if number else out)]
        print("\n" * bool(number) + f"$ statespace {shlex.join(words)}", flush=True)
        program.main(words, "statespace", standalone_mode=False)
