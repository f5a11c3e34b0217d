"""A folder of finished pieces of a long run. Each is there whole or not at all, and none is ever changed."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from statespace.core.errors import InputError
from statespace.core.storage.description import Description, checksum, differences
from statespace.core.storage.files import DEFAULTS, PathLike, atomic_path, require_format

FORMAT = 1
MANIFEST = "checkpoint.json"
_DAMAGE = (ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile, zlib.error)
_MOST_NAMED = 4


class Piece(NamedTuple):
    """The steps or replicates from ``first`` up to ``last``, of the chain or cell ``part``."""

    part: int
    first: int
    last: int
    record: dict[str, Any]
    arrays: list[np.ndarray]


class Checkpoint:
    """Pieces carry their run's checksum in their names, so runs that share a folder cannot mix.

    Attributes:
        record: the plain values that were saved with the description.
        defaults: the revision of the default filters under which it was begun.
        damaged: the names of the files that could not be read.
    """

    def __init__(self, path: PathLike, kind: str) -> None:
        """Open a folder that exists."""
        self._folder = Path(path)
        self.damaged: list[str] = []
        if (manifest := _read_manifest(self._folder)) is None:
            raise InputError(f"{self._folder / MANIFEST} is missing or damaged, so {path} is no checkpoint.")
        require_format(path, manifest["format"], FORMAT)
        if manifest["kind"] != kind:
            raise InputError(f"{path} is the checkpoint of a {manifest['kind']}, not of a {kind}.")
        self._run, self._description, self.record = manifest["run"], manifest["description"], manifest["record"]
        self.defaults = manifest.get("defaults", 1)

    @classmethod
    def of(cls, path: PathLike, kind: str, description: Description, record: Any = None) -> "Checkpoint":
        """Begin a folder, or go on with one that was begun for the same run."""
        folder, run = Path(path), checksum(sorted(description.items()))
        if _read_manifest(folder) is None:
            if any(not file.name.startswith(run) for file in folder.glob("*-*-*-*.npz")):
                raise InputError(f"{folder / MANIFEST} is missing or damaged, and another run has results there.")
            manifest = {"format": FORMAT, "kind": kind, "run": run, "description": description, "record": record}
            with atomic_path(folder / MANIFEST) as scratch:
                scratch.write_text(json.dumps(manifest | {"defaults": DEFAULTS}, indent=1), encoding="utf-8")
        found = cls(path, kind)
        if changes := differences(found._description, description):
            more = f"; and {len(changes) - _MOST_NAMED} more" * (len(changes) > _MOST_NAMED)
            named = "; ".join(changes[:_MOST_NAMED])
            raise InputError(f"{path} holds another {kind} ({named}{more}): undo that, or name a new folder.")
        return found

    def write(self, piece: Piece) -> None:
        name = f"{self._run}-{piece.part}-{piece.first}-{piece.last}.npz"
        with atomic_path(self._folder / name) as scratch, scratch.open("wb") as file:
            np.savez(file, *piece.arrays, record=np.frombuffer(json.dumps(piece.record).encode(), np.uint8))

    def pieces(self, part: int) -> Iterator[Piece]:
        """In order of their beginnings, the longest first. They may overlap."""
        files = self._folder.glob(f"{self._run}-{part}-*-*.npz")
        spans = {file: ends for file in files if all(map(str.isdigit, ends := file.stem.split("-")[2:]))}
        for file in sorted(spans, key=lambda file: (int(spans[file][0]), -int(spans[file][1]))):
            try:
                with file.open("rb") as opened, np.load(opened) as saved:
                    arrays = [saved[f"arr_{index}"] for index in range(len(saved.files) - 1)]
                    record = json.loads(saved["record"].tobytes())
            except (OSError, *_DAMAGE):
                self.damaged.append(file.name)
                continue
            yield Piece(part, int(spans[file][0]), int(spans[file][1]), record, arrays)

    def discard_damaged(self) -> None:
        for name in self.damaged:
            with suppress(OSError):
                (self._folder / name).unlink()


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    except OSError as error:
        raise InputError(f"Cannot read {folder / MANIFEST}: {error.strerror}.") from error
    return manifest if isinstance(manifest, dict) and isinstance(manifest.get("format"), int) else None
