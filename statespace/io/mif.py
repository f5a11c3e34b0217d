"""MRtrix's image format, for which no library is kept: a header of text, and then the values in any order."""

import gzip
import math
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

MOST_HEADER_BYTES = 5_000_000

_TYPE = re.compile(r"(float|u?int)(8|16|32|64)(le|be)?", re.IGNORECASE)


def is_mif(path: Path) -> bool:
    return path.name.lower().endswith((".mif", ".mif.gz", ".mih"))


class Mif:
    """It stands where one of nibabel's images would. A damaged file raises ``ValueError``, or the like.

    Attributes:
        header: the lines of each key, such as ``dw_scheme``.
    """

    def __init__(self, path: Path) -> None:
        with _opened(path) as file:
            head, ended, _ = file.read(MOST_HEADER_BYTES).replace(b"\r\n", b"\n").partition(b"\nEND\n")
        if not head.startswith(b"mrtrix image") or not (ended or path.suffix == ".mih"):
            raise ValueError("it has no header")
        self.header: dict[str, list[str]] = {}
        for key, _, value in (line.partition(":") for line in head.decode(errors="replace").splitlines()[1:]):
            self.header.setdefault(key.strip().lower(), []).append(value.strip())
        self.shape = tuple(int(size) for size in self.numbers("dim")[0])
        (name, *offset), self.affine = self.header["file"][0].rsplit(maxsplit=1), np.eye(4)
        self.file, self._offset = path if name == "." else path.with_name(name), int(offset[0]) if offset else 0
        self.affine[:3] = self.numbers("transform")[:3] if "transform" in self.header else self.affine[:3]
        self.affine[:3, :3] *= self.numbers("vox")[0, :3]
        self._is_bits = self.header["datatype"][0].lower() == "bit"

    def numbers(self, key: str) -> np.ndarray:
        return np.array([line.split(",") for line in self.header[key]], float)

    @property
    def dtype(self) -> np.dtype:
        if self._is_bits:
            return np.dtype("u1")
        if not (found := _TYPE.fullmatch(self.header["datatype"][0])):
            raise ValueError("its values are not real numbers")
        return np.dtype((found[1] + found[2]).lower()).newbyteorder(">" if (found[3] or "").lower() == "be" else "<")

    @property
    def stored_bytes(self) -> int:
        return -(-math.prod(self.shape) // 8) if self._is_bits else math.prod(self.shape) * self.dtype.itemsize

    def values(self) -> np.ndarray:
        """The layout gives each axis's rank in the file, from the fastest, and whether it runs backward."""
        with _opened(self.file) as file:
            file.seek(self._offset)
            flat = np.frombuffer(file.read(self.stored_bytes), self.dtype)
        flat = np.unpackbits(flat)[: math.prod(self.shape)] if self._is_bits else flat
        layout = [entry.strip() for entry in self.header["layout"][0].split(",")]
        slowest_first = np.argsort([-abs(int(entry)) for entry in layout], kind="stable")
        values = flat.reshape([self.shape[axis] for axis in slowest_first]).transpose(np.argsort(slowest_first))
        values = np.flip(values, tuple(axis for axis, entry in enumerate(layout) if entry.startswith("-")))
        offset, scale = self.numbers("scaling")[0] if "scaling" in self.header else (0, 1)
        if (offset, scale) == (0, 1):
            return values.astype(self.dtype.newbyteorder("="))
        return (offset + scale * values).astype(np.float32)


def _opened(path: Path) -> IO[bytes] | Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")
