"""Saved results: netCDF files that state their kind and format, and hold no code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import jax
import numpy as np
import pandas as pd
import xarray as xr

from statespace.core.errors import InputError
from statespace.core.runtime.seeds import is_key
from statespace.core.storage.files import PathLike, atomic_path, require_format

FORMAT = 1

Groups = dict[str, dict[str, Any]]
"""Arrays by name, in named groups."""

Axes = Mapping[str, Mapping[Any, list[Any]]]
"""For some arrays, each axis's name and labels."""

_OPENERS = {"fit": "ss.load", "stream": "ss.resume", "search": "emulator.Search.load"}


def dataset(arrays: Mapping[str, Any], leading: tuple[str, ...] = (), axes: Axes | None = None) -> xr.Dataset:
    """Arrays as a data set. They share the ``leading`` dimensions; the others have their ``axes``, or ArviZ's names."""
    variables, coordinates = {}, dict[str, Any]()
    for name, x in arrays.items():
        dimensions = [f"{name}_dim_{i}" for i in range(np.ndim(x) - len(leading))]
        for place, (axis, given) in enumerate((axes or {}).get(name, {}).items()):
            own, ticks = _escape(str(axis)), _coordinate(given)
            clashes = own in (*arrays, *dimensions) or not np.array_equal(coordinates.get(own, ticks), ticks)
            if np.shape(x)[len(leading) + place :][:1] == ticks.shape:
                dimensions[place] = dimensions[place] if clashes else own
                coordinates[dimensions[place]] = ticks
        variables[name] = (*leading, *dimensions), np.asarray(x)
    result = xr.Dataset(variables, coordinates)
    return result.assign_coords({dimension: np.arange(result.sizes[dimension]) for dimension in leading})


def _coordinate(ticks: list[Any]) -> np.ndarray:
    """Numbers, dates that have no zone, or else text."""
    index = pd.Index(ticks, tupleize_cols=False)
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM"
    return index.to_numpy("M8[ns]" if index.dtype.kind == "M" else None) if plain else np.array(list(map(str, ticks)))


def encoded(ticks: list[Any]) -> dict[str, Any]:
    """Labels as plain values, for the record."""
    index = pd.Index(ticks, tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex):
        return {"dates": index.as_unit("us").asi8.tolist(), "zone": index.tz and str(index.tz)}
    if isinstance(index, pd.PeriodIndex):
        return {"values": list(map(str, index)), "periods": index.dtype.name}
    return {"values": [x if isinstance(x, str | int | float) else str(x) for x in index.tolist()]}


def decoded(record: dict[str, Any]) -> list[Any]:
    if "dates" in record:
        return list(pd.to_datetime(record["dates"], unit="us", utc=True).tz_convert(record["zone"]))
    return list(pd.PeriodIndex(record["values"], dtype=record["periods"])) if "periods" in record else record["values"]


def write(path: PathLike, kind: str, record: dict[str, Any], groups: Groups, axes: Axes | None = None) -> None:
    """Save plain values and groups of arrays in a netCDF file, which is written whole or not at all.

    Args:
        path: the file to write.
        kind: what it holds, such as ``"stream"``, which ``read`` checks.
        record: values that JSON can hold.
        groups: dicts of arrays, by name. A group ``posterior`` is laid out so that ArviZ can read it.
        axes: for some arrays, each axis's name and labels.
    """
    named = {_escape(name): own for name, own in (axes or {}).items()}
    nodes = {
        group: dataset({_escape(k): x for k, x in arrays.items()}, ("chain", "draw") * (group == "posterior"), named)
        for group, arrays in groups.items()
        if arrays
    }
    header = {"statespace_kind": kind, "statespace_format": FORMAT, "record": json.dumps(record)}
    with atomic_path(path) as scratch:
        xr.DataTree.from_dict({"/": xr.Dataset(attrs=header)} | nodes).to_netcdf(scratch, engine="h5netcdf")


def read(path: PathLike, kind: str) -> tuple[dict[str, Any], Groups]:
    """Read a file that ``write`` saved, and raise an ``ss.InputError`` if it is missing, damaged or of another kind.

    Args:
        path: the file.
        kind: what it should hold.

    Returns:
        The record, and the groups of arrays.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            found, version = tree.attrs["statespace_kind"], tree.attrs["statespace_format"]
            record = json.loads(tree.attrs["record"])
            groups = {
                group: {unquote(str(name)): x.to_numpy() for name, x in node.data_vars.items()}
                for group, node in tree.children.items()
            }
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or was not saved by statespace.") from error
    require_format(path, version, FORMAT)
    if found != kind:
        remedy = f": open it with {_OPENERS[found]}" if found in _OPENERS else f", not a {kind}"
        raise InputError(f"{path} holds a saved {found}{remedy}.")
    return record, groups


def named_leaves(tree: Any) -> dict[str, Any]:
    """A tree's arrays, named by where they are in it."""
    return {
        _leaf_name(place): jax.random.key_data(leaf) if is_key(leaf) else leaf
        for place, leaf in jax.tree.leaves_with_path(tree)
    }


def fill_leaves(like: Any, saved: Mapping[str, Any], path: PathLike) -> Any:
    """A tree of the same form as ``like``, from what :func:`named_leaves` gave."""
    shapes = [{name: np.shape(x) for name, x in arrays.items()} for arrays in (saved, named_leaves(like))]
    if shapes[0] != shapes[1]:
        raise InputError(f"{path} holds a state of shape {shapes[0]}, but these settings need {shapes[1]}.")
    return jax.tree.map_with_path(
        lambda place, leaf: (jax.random.wrap_key_data if is_key(leaf) else jax.device_put)(saved[_leaf_name(place)]),
        like,
    )


def _leaf_name(place: Any) -> str:
    return jax.tree_util.keystr(place, simple=True, separator=".") or "value"


def _escape(name: str) -> str:
    """A name that netCDF allows, and that no dimension has."""
    if name in ("chain", "draw") or "_dim_" in name:
        return "".join(f"%{byte:02X}" for byte in name.encode())
    return "".join(x if x.isalnum() else quote(x, safe="") for x in name)
