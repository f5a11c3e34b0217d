"""Matching the name that a user typed to the one that a file has."""

import re
import unicodedata
from collections.abc import Collection

from statespace.core.errors import listing
from statespace.io.source import Source, quoted

_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")
_MOST_LISTED = 40


def plain(name: str) -> str:
    """A name without its case, accents, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def stem(name: str) -> str:
    """The plain name without a unit in brackets."""
    return plain(_BRACKETS.sub("", name))


def matches(name: str, columns: Collection[str]) -> list[str]:
    """The columns that a name fits best: exactly, else plainly, else with a unit left off."""
    if name in columns:
        return [name]
    if not (key := plain(name)):
        return []
    return (
        [column for column in columns if plain(column) == key]
        or [column for column in columns if stem(column) == key]
        or [column for column in columns if plain(column) == stem(name) != ""]
    )


def resolve(name: str, columns: Collection[str], source: Source) -> str:
    """The one column that a name means."""
    found = matches(name, columns)
    if not found:
        raise source.error(f"has no column {quoted(name)}; its columns are {listed(columns)}")
    if len(found) > 1:
        raise source.error(f"has several columns like {quoted(name)}: choose among {listed(found)}")
    return found[0]


def listed(columns: Collection[str]) -> str:
    """Column names for a message."""
    shown = [quoted(column) for column in list(columns)[:_MOST_LISTED]]
    rest = len(columns) - len(shown)
    return listing([*shown, f"{rest:,} more"] if rest else shown)


def words(name: str) -> list[str]:
    """The plain words of a name, parted at punctuation and at the humps of ``camelCase``."""
    return [plain(word) for word in re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))]
