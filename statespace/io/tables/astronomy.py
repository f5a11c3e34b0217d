"""Astronomers' tables, through Astropy: FITS, VOTable, IPAC, CDS and ECSV, with their units."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statespace.core.errors import StateSpaceError, import_extra, listing
from statespace.io.source import Source, decode, quoted
from statespace.io.tables.cells import Column
from statespace.io.tables.frames import require_size, typed_columns

WIDEST_ARRAY = 32
"""A cell of up to this many values becomes as many columns."""

_MOST_README_BYTES = 5_000_000
_DESCRIPTION = re.compile(r"(?ims)^Byte-by-byte Description of files?:([^\n]*)\n(?:.*?^-{20,}\s*?\n){3}")
_BARS = rb"\|.*\|[ \r]*\n"
_TYPES = rb"(?:\|[ -]*(?:double|real|float|int|long|char|date|[dricfl])[ -]*)+\|[ \r]*\n"
_SIGNS = {
    "FITS": rb"\ASIMPLE  =",
    "VOTable": rb"(?is)\A(?:\xef\xbb\xbf)?\s*<.{0,4000}?(?<=[<:])VOTABLE\b",
    "ECSV": rb"\A# %ECSV",
    "CDS": rb"(?im)^Byte-by-byte Description of",
    "IPAC": rb"\A\s*(?:(?:\\.*\n\s*)+" + _BARS + rb"|" + _BARS + _TYPES + rb"(?:" + _BARS + rb"){0,2} )",
}


def astronomical_kind(content: bytes, source: Source) -> str | None:
    """Which of those formats it is in, if any. A CDS table may have its description in a ReadMe beside it."""
    kind = next((kind for kind, sign in _SIGNS.items() if re.search(sign, content[:65_536])), None)
    return kind or ("CDS" if _readme(source) else None)


def read_astronomical(content: bytes, kind: str, source: Source) -> dict[str, Column]:
    import_extra("astropy", "astro")
    try:
        with warnings.catch_warnings(action="ignore"):  # of units and keywords that the standards do not know
            read = {"FITS": _fits, "VOTable": _votable}.get(kind)
            return _columns(read(content, source) if read else _text(content, source, kind), source)
    except StateSpaceError:
        raise
    except Exception as error:  # Astropy passes on whatever a damaged part happens to raise
        raise source.error(f"is damaged or cut short, though it begins as a table in the format {kind}") from error


def _fits(content: bytes, source: Source) -> Any:
    from astropy.io import fits

    with fits.open(io.BytesIO(content)) as file:
        tables = [x for x in file if isinstance(x, fits.BinTableHDU | fits.TableHDU)]
        for header in (x.header for x in tables):
            require_size(header["NAXIS2"], header["TFIELDS"], source)
        if any(x.fileinfo()["datLoc"] + x.size > len(content) for x in tables) or (not tables and len(content) % 2880):
            raise EOFError
        from astropy.table import Table

        chosen = _chosen(tables, [x.name for x in tables], [x.header["NAXIS2"] for x in tables], source)
        return Table.read(chosen, unit_parse_strict="silent")


def _votable(content: bytes, source: Source) -> Any:
    if b"<!ENTITY" in content:
        raise source.error("declares XML entities, which a VOTable has no use for and which are unsafe")
    if not re.search(rb"(?i)VOTABLE\s*>", content[-4096:]):
        raise EOFError
    for rows in re.findall(rb"""nrows=["'](\d+)""", content):  # Astropy makes room for them before it reads any
        require_size(int(rows), max(content.count(b"<FIELD"), 1), source)
    from astropy.io import votable

    tables = list(votable.parse(io.BytesIO(content), verify="ignore").iter_tables())
    chosen = _chosen(tables, [x.name or x.ID or "" for x in tables], [len(x.array) for x in tables], source)
    return chosen.to_table(use_names_over_ids=True)


def _text(content: bytes, source: Source, kind: str) -> Any:
    from astropy.io import ascii

    lines = decode(content, source).splitlines()
    if kind == "CDS" and not re.search(_SIGNS["CDS"], content[:65_536]):
        lines = [*_readme(source), *lines]
    return ascii.read(lines, format=kind.lower(), guess=False)


def _readme(source: Source) -> list[str]:
    """The part of a ReadMe in the same folder that describes this file's bytes."""
    file = Path(source.name)
    readme, name = file.with_name("ReadMe"), file.name.removesuffix(".gz")
    if not readme.is_file() or readme.stat().st_size > _MOST_README_BYTES:
        return []
    parts = _DESCRIPTION.finditer(readme.read_text("latin-1"))
    described = (x[0] for x in parts if any(Path(name).match(pattern) for pattern in re.findall(r"[^\s,]+", x[1])))
    return next(described, "").splitlines()


def _chosen(tables: Sequence[Any], names: list[str], rows: list[int], source: Source) -> Any:
    """That which ``--sheet`` names or numbers, and by default the longest."""
    if not tables:
        raise source.error("holds no table")
    if (wanted := source.format.sheet) is None:
        place = int(np.argmax(rows))
        if len(tables) > 1:
            source.note(f"Read table {place + 1} of {len(tables)}, {quoted(names[place])}; --sheet chooses another.")
        return tables[place]
    for place, name in enumerate(names):
        if str(wanted).strip().casefold() in (str(place + 1), name.casefold()):
            return tables[place]
    raise source.error(f"has no table {quoted(wanted)}: --sheet takes {listing(map(quoted, names), 'or')}")


def _columns(table: Any, source: Source) -> dict[str, Column]:
    require_size(len(table), len(table.colnames), source)
    series, units = {}, {}
    for name in table.colnames:
        column = table[name]
        values = np.ma.asarray(column.isot if hasattr(column, "isot") else getattr(column, "value", column))
        parts = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
        if len(parts) > WIDEST_ARRAY or (values.dtype.kind == "O" and any(np.ndim(x) for x in values[:100])):
            source.note(f"Left out the column {quoted(name)}, which holds an array in each row.")
            continue
        for place, part in enumerate(parts):
            own = name if len(parts) == 1 else f"{name}_{place + 1}"
            series[own], units[own] = _series(np.ma.asarray(part)), str(getattr(column, "unit", None) or "")
    return typed_columns(series, source, 1, {name: unit for name, unit in units.items() if unit})


def _series(values: np.ma.MaskedArray) -> pd.Series:
    data = np.asarray(values.data)
    data = (
        np.char.decode(data, "utf-8", "replace")
        if data.dtype.kind == "S"
        else data.astype(data.dtype.newbyteorder("="))
    )
    series = pd.Series(data, dtype="Int64" if data.dtype.kind == "i" else object if data.dtype.kind == "b" else None)
    return series.mask(np.ma.getmaskarray(values))
