"""A fit in the form that ArviZ takes."""

from typing import Any

import xarray as xr

from statespace.core.errors import import_extra
from statespace.core.storage.netcdf import dataset

DRAWN = ("chain", "draw")


def to_arviz(fit: Any, data_groups: dict[str, xr.Dataset]) -> Any:
    arviz = import_extra("arviz", "arviz")
    names = {name: allowed(name, DRAWN) for name in fit.draws}
    draws, axes = ({names[x]: part[x] for x in names if x in part} for part in (fit.draws, fit.axes))
    groups = {"posterior": dataset(draws, DRAWN, axes)} | data_groups
    if fit.sample_stats:
        groups["sample_stats"] = dataset(fit.sample_stats, DRAWN)
    tree = xr.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def allowed(name: str, taken: tuple[str, ...]) -> str:
    """xarray forbids a slash in a name, and the name of a dimension."""
    return name.replace("/", ".") + "_" * (name in taken)
