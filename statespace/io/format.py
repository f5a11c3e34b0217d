"""The settings that settle what a file leaves open."""

from dataclasses import dataclass

from statespace.core.errors import InputError, listing

DATE_ORDERS = ("dmy", "mdy", "ymd")
_WORDS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " ", "point": "."}


@dataclass(frozen=True)
class TableFormat:
    """How a table is written. Whatever is left as ``None`` is detected.

    Attributes:
        encoding: A codec's name, such as ``"cp1251"`` (``--encoding``).
        separator: One character, or ``"comma"``, ``"semicolon"``, ``"tab"``, ``"pipe"`` or ``"space"``,
            which are easier to type in a shell (``--separator``).
        decimal: ``"."`` or ``","``, also spelled ``"point"`` and ``"comma"`` (``--decimal``).
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"`` (``--date-order``).
        sheet: A workbook's sheet, or a table of a FITS or VOTable file,
            by name or by its number from 1 (``--sheet``).
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        for field in ("separator", "decimal", "date_order"):
            if (value := getattr(self, field)) is not None:
                object.__setattr__(self, field, _WORDS.get(value.lower(), value.lower()))
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"--separator takes one character, tab or space, not {self.separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes point or comma, not {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order takes {listing(DATE_ORDERS, 'or')}, not {self.date_order!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding takes a name such as cp1252, not {self.encoding!r}.") from None
