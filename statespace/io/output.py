"""A command's output folder: results arrive together or not at all, and never on top of an input."""

import datetime
import json
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, Self, TextIO

import numpy as np
import pandas as pd

from statespace.core.errors import InputError
from statespace.core.storage.files import PathLike

Writer = Callable[[Path], object]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_TIME_UNITS: tuple[Literal["s", "ms", "us", "ns"], ...] = ("s", "ms", "us", "ns")


class OutputFolder:
    """A folder of results, whose files arrive together or not at all, and never on top of an input.

    Files are staged inside a ``with`` block, and put in place when it ends without an error.

    Args:
        path: the folder, which is made if need be. Files in it with other names are left alone.
        inputs: files that must not be overwritten, under whatever name or link.

    Examples:
        >>> from pathlib import Path
        >>> with ss.io.OutputFolder("results") as folder:
        ...     folder.write_json("summary.json", {"slope": 2.0})
        >>> Path("results/summary.json").exists()
        True
    """

    def __init__(self, path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
        self._folder = Path(path)
        self._inputs = [Path(file) for file in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
        self._stage: Path | None = None
        self._made: list[Path] = []

    def __enter__(self) -> Self:
        self.check()
        with self._writing():
            self._made = [folder for folder in (self._folder, *self._folder.parents) if not folder.exists()]
            self._folder.mkdir(parents=True, exist_ok=True)
            self._stage = Path(tempfile.mkdtemp(prefix=".", suffix=".part", dir=self._folder))
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        stage, self._stage = self._staging(), None
        try:
            if error_type is None:
                self._publish(stage)
                self._made = []
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            with suppress(OSError):
                for folder in self._made:
                    folder.rmdir()

    def check(self, *names: str) -> None:
        """Refuse now, before any long work, if these files could not be written. Changes nothing."""
        with self._writing():
            nearest = next(p for p in (self._folder, *self._folder.absolute().parents) if os.path.lexists(p))
            if not nearest.is_dir():
                raise InputError(f"Cannot write to {self._folder}: {nearest} is not a folder.")
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise InputError(f"Cannot write to {self._folder}: there is no permission for {nearest}.")
            for name in names:
                self._check_name(name)

    def path(self, name: str) -> Path:
        """A staged path for another writer to fill."""
        self.check(name)
        return self._staging() / name

    def write_with(self, name: str, writer: Writer) -> None:
        """Stage whatever ``writer(path)`` writes."""
        with self._writing():
            writer(self.path(name))

    def write_text(self, name: str, text: str) -> None:
        """Stage text, in UTF-8."""
        with self._writing():
            self.path(name).write_text(text, encoding="utf-8", errors="backslashreplace", newline="")

    def write_json(self, name: str, obj: object) -> None:
        """Stage strict JSON, in which NaN and infinity are ``null``."""
        self.write_text(name, json.dumps(_jsonable(obj), indent=2, ensure_ascii=False, allow_nan=False) + "\n")

    def write_csv(self, name: str, table: "pd.DataFrame | CsvSpool") -> None:
        """Stage a table, as :func:`csv_text` writes it."""
        with (
            self._writing(),
            self.path(name).open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
        ):
            if isinstance(table, CsvSpool):
                table.copy_to(file)
            else:
                _write_csv(table, file, header=True)

    def _check_name(self, name: str) -> None:
        target = self._folder / name
        if name in ("", "..") or Path(name).name != name:
            raise InputError(f"An output needs a plain file name, not {name!r}.")
        if target.is_dir():
            raise InputError(f"Cannot write {target}: a folder has that name.")
        for file in self._inputs:
            same_name = os.path.realpath(target) == os.path.realpath(file)
            if same_name or (target.exists() and file.exists() and target.samefile(file)):
                raise InputError(f"Writing {target} would overwrite the input {file}: choose another --out.")

    def _staging(self) -> Path:
        if self._stage is None:
            raise RuntimeError("An OutputFolder is written to inside a `with` block.")
        return self._stage

    def _publish(self, stage: Path) -> None:
        """Do all that can fail before the first rename."""
        with self._writing():
            files = sorted(stage.iterdir())
            self.check(*(file.name for file in files))
            for file in files:
                with file.open("r+b") as written:
                    os.fsync(written.fileno())
            for file in files:
                file.replace(self._folder / file.name)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot write to {self._folder}: {error.strerror or error}.") from error


class CsvSpool:
    """A table that grows in a temporary file, so that an endless stream takes no more memory."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile("w+", encoding="utf-8", newline="")  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, rows: pd.DataFrame) -> None:
        self._file.write(csv_text(rows, header=self._file.tell() == 0))

    def read(self) -> pd.DataFrame:
        """The whole table. A first column of text is taken to be dates."""
        self._file.seek(0)
        table = pd.read_csv(self._file)
        if table.dtypes.iloc[0].kind not in "iuf":
            table.isetitem(0, pd.to_datetime(table.iloc[:, 0], format="ISO8601"))
        return table

    def copy_to(self, file: TextIO) -> None:
        self._file.seek(0)
        shutil.copyfileobj(self._file, file)


def csv_text(frame: pd.DataFrame, *, header: bool = True) -> str:
    """A frame's columns, with ISO 8601 times and no text that a spreadsheet would run."""
    return _write_csv(frame, None, header=header)


def in_zone(table: pd.DataFrame, utc: bool) -> pd.DataFrame:
    """The table with the dates of its first column marked as UTC, if the input stated a zone."""
    if not utc or table.dtypes.iloc[0].kind != "M":
        return table
    marked = table.copy(deep=False)
    marked.isetitem(0, table.iloc[:, 0].dt.tz_localize("UTC"))
    return marked


def _write_csv(frame: pd.DataFrame, file: TextIO | None, *, header: bool) -> Any:
    safe = pd.DataFrame({i: _csv_cells(column) for i, (_, column) in enumerate(frame.items())})
    names = header and [_defused(label) for label in frame.columns]
    return safe.to_csv(file, header=names, index=False, lineterminator="\n")


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.datetime64 | datetime.date):
        return None if pd.isna(value) else pd.Timestamp(value).isoformat()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return _jsonable(list(array) if array.ndim else array[()] if array.dtype.kind == "M" else array.item())
    return None if value is pd.NA else value


def _csv_cells(column: pd.Series) -> Any:
    if column.dtype.kind == "M":
        return iso_times(column)
    if column.dtype.kind in "biufm":
        return column.array
    return np.array([_defused(cell) for cell in column], dtype=object)


def _defused(cell: object) -> object:
    """A leading apostrophe makes a spreadsheet show text instead of running it."""
    risky = isinstance(cell, str) and (cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith("="))
    return f"'{cell}" if risky else cell


def iso_times(column: pd.Series) -> np.ndarray:
    """Times to the coarsest of seconds, milliseconds and so on that loses nothing; Z if they had a zone."""
    zoned = column.dt.tz is not None
    times = (column.dt.tz_convert(None) if zoned else column).to_numpy()
    known = ~np.isnat(times)
    unit = next(unit for unit in _TIME_UNITS if (times[known].astype(f"M8[{unit}]") == times[known]).all())
    return np.where(known, np.datetime_as_string(times, unit, "UTC" if zoned else "naive"), "")
