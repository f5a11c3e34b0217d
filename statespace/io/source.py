"""From a path to text: size limits, encodings and line ends, in the one place that every reader uses."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path

from statespace.core.errors import InputError
from statespace.core.storage.files import PathLike
from statespace.io.archives import unpacked
from statespace.io.format import TableFormat

MOST_FILE_BYTES = 500_000_000
MOST_LINE_CHARACTERS = 1_000_000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file: save it as plain xlsx or as CSV",
    b"\x1f\x8b": "is compressed where it cannot be unpacked: unpack it first",
    b"BZh91AY": "is compressed by bzip2: unpack it, or use gzip",
    b"\xfd7zXZ": "is compressed by xz: unpack it, or use gzip",
    b"%PDF-": "is a PDF document, not a data file",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


@dataclass
class Source:
    """Where data comes from, and the notes on what was assumed or left out while reading it."""

    name: str
    format: TableFormat = field(default_factory=TableFormat)
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"

    def note(self, sentence: str) -> None:
        """Record a sentence, once however often a column is read."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def left_out(self, count: int, noun: str, why: str = "") -> None:
        """Record that some rows were dropped, if any were."""
        if count:
            self.note(f"Left out {counted(count, noun)} {why}".rstrip() + ".")

    def error(self, problem: str, line: int | None = None) -> InputError:
        """An error about the whole source (``"is empty"``), or about one of its lines."""
        place = self.name if line is None else f"{self.name}, {self.row_word} {line}:"
        return InputError(f"{place} {problem}.")


def counted(count: int, noun: str) -> str:
    """``1 row``, ``2 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """Text from a file, made short and safe to print on one line."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def load(path: PathLike, format: TableFormat | None) -> tuple[bytes, Source]:
    """A file's content, unpacked, unless it is missing, empty or past the limit."""
    file, source = Path(path), Source(str(path), format or TableFormat())
    too_large = source.error(f"is larger than the limit of {MOST_FILE_BYTES / 1e6:,.0f} MB")
    try:
        if file.is_dir():
            raise source.error("is a folder, not a file")
        size = file.stat().st_size
        if size > MOST_FILE_BYTES:
            raise too_large
        with file.open("rb") as stream:
            content = stream.read(size or MOST_FILE_BYTES + 1)  # a pipe reports no size
    except FileNotFoundError:
        raise source.error("does not exist") from None
    except OSError as error:
        raise source.error(f"cannot be read: {error.strerror or error}") from error
    if len(content) > MOST_FILE_BYTES:
        raise too_large
    return unpacked(content, MOST_FILE_BYTES, source.error), source


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes that UTF-16 puts beside digits."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 4, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(content: bytes, source: Source, declared: str | None = None) -> str:
    """The text of a file, with ``\\n`` for every kind of line end."""
    for start, problem in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise source.error(problem)
    text = _characters(content, source, declared).replace("\ufeff", "").rstrip("\0\x1a")
    head = text[:65536]
    if len(_CONTROL.findall(head)) > len(head) / 50 or head.count("\0") > len(head) / 4:
        raise source.error("holds binary data, not text")
    if "\0" in text:  # a logger that loses power leaves a run of them
        source.left_out(text.count("\0"), "zero byte")
        text = text.replace("\0", "")
    if not text or text.isspace():
        raise source.error("is empty")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _characters(content: bytes, source: Source, declared: str | None) -> str:
    if encoding := source.format.encoding or marked_encoding(content):
        try:
            return content.decode(encoding)
        except UnicodeError:
            raise source.error(f"is not {encoding} text: name its encoding with --encoding") from None
    for encoding in filter(None, ("utf-8", declared)):
        try:
            return content.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    text = content.decode("utf-8", errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 2 * stray:
        source.note(f"The file is UTF-8 but for {counted(stray, 'byte')}, shown as \ufffd.")
        return text
    source.note("The file is not UTF-8 and was read as Windows-1252; if letters look wrong, use --encoding.")
    return content.decode("cp1252", errors="replace")


def split_lines(text: str, source: Source) -> list[str]:
    """The lines of decoded text, unless one is past the limit."""
    lines = text.removesuffix("\n").split("\n")
    longest = max(lines, key=len)
    if len(longest) > MOST_LINE_CHARACTERS:
        problem = f"the line is longer than the limit of {MOST_LINE_CHARACTERS:,} characters"
        raise source.error(problem, lines.index(longest) + 1)
    return lines
