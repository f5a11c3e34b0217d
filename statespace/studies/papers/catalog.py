"""``ss.reproduce``."""

import importlib
from typing import Any

import pandas as pd

from statespace.core.errors import InputError, listing
from statespace.studies.papers.table import Paper, Reproduction
from statespace.studies.run import study

TABLES = {
    "density": ("density", "HELD_OUT"),
    "modes": ("density", "MODES"),
    "vspline": ("trajectory", "VSPLINE"),
    "online": ("online", "ONLINE"),
    "flux": ("flux", "PIECES"),
    "particles": ("particles", "OBJECTS"),
    "voxels": ("diffusion", "VOXELS"),
    "crossing": ("diffusion", "CROSSING"),
    "branin": ("emulator", "BRANIN"),
    "calibration": ("emulator", "CALIBRATION"),
}


def reproduce(name: str, replicates: int | None = None, **options: Any) -> Reproduction:
    """Run a paper's simulation table again, and set our figures beside the published ones.

    Args:
        name: which table: density, modes, vspline, online, flux, particles, voxels, crossing, branin or calibration.
        replicates: how many data sets to simulate; by default, a number that suits the table.
        **options: for ``ss.study``, such as ``seed``, ``checkpoint`` and ``executor``.

    Returns:
        A ``Reproduction``, which prints as the two sets of figures.
    """
    found = paper(name)
    if replicates is not None:
        options["replicates"] = replicates
    result = study(**found.study | options)
    return Reproduction(found.source, pd.DataFrame(found.figures(result)).set_index(["setting", "measure"]), result)


def paper(name: str) -> Paper:
    """A family is imported only when its table is asked for, since it may need an extra."""
    if name not in TABLES:
        raise InputError(f"There is no table {name!r}: the tables are {listing(TABLES)}.")
    module, attribute = TABLES[name]
    return getattr(importlib.import_module(f"{__package__}.{module}"), attribute)
