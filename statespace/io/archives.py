"""Unpacking gzip, and a zip archive of one file."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable
from typing import IO

from statespace.core.errors import InputError

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"

_MOST_RATIO = 1040  # of deflate
_GLANCE = 30_000_000

Refusal = Callable[[str], InputError]


def unpacked(content: bytes, limit: int, error: Refusal) -> bytes:
    """What is inside, if that is at most ``limit`` bytes. A workbook, or anything else, stays as it is."""
    too_large = error(f"unpacks to more than the limit of {limit / 1e6:,.0f} MB")
    try:
        if content.startswith(GZIP):
            # The last four bytes state the size, unless the file was cut short; a glance inside tells which.
            claims_more = limit < int.from_bytes(content[-4:], "little") < _MOST_RATIO * len(content)
            return _at_most(
                gzip.GzipFile(fileobj=io.BytesIO(content)), min(_GLANCE, limit) if claims_more else limit, too_large
            )
        if not content.startswith(ZIP):
            return content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return content
            member = _only_member(archive, error)
            if member.file_size > limit:
                raise too_large
            return _at_most(archive.open(member), limit, too_large)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError) as cause:
        raise error("is compressed, but is damaged or cut short") from cause


def _at_most(stream: IO[bytes] | gzip.GzipFile, limit: int, too_large: InputError) -> bytes:
    parts, size = [], 0
    with stream:
        while part := stream.read(1 << 22):
            parts.append(part)
            if (size := size + len(part)) > limit:
                raise too_large
    return b"".join(parts)


def _only_member(archive: zipfile.ZipFile, error: Refusal) -> zipfile.ZipInfo:
    """Folders and hidden files do not count, and nor do the pictures beside a KMZ's one document."""
    files = [x for x in archive.infolist() if not x.is_dir() and not x.filename.rpartition("/")[2].startswith(".")]
    files = [x for x in files if x.filename.lower().endswith(".kml")] or files
    if len(files) != 1:
        raise error(f"is an archive of {len(files):,} files, and not an xlsx workbook: unpack it, and name one")
    if files[0].flag_bits & 1:
        raise error("is protected by a password: unpack it first")
    return files[0]
