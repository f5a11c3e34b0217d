"""Writing a file whole or not at all, and refusing one from a later release."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from statespace.core.errors import InputError

PathLike = str | os.PathLike[str]

DEFAULTS = 2
"""The revision of the default filters, which a run that can go on saves. One that states none was begun under 1."""


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block ends without an error."""
    final = Path(path)
    scratch = final.parent / f".{uuid.uuid4().hex}.part"
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(final)
    except OSError as error:
        raise InputError(f"Cannot write {final}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def require_format(path: PathLike, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(f"{path} has format {found}, and this release reads up to {newest}: upgrade statespace.")
