"""The flags that commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _format_flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="How the table is written (detected if not given)")


def flag(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, **limits)


def column_flag(text: str) -> Any:
    """A flag that names a column of the input."""
    return typer.Option(metavar="COLUMN", help=text, rich_help_panel="Columns (found by their names if not given)")


def default_folder(file: Path, command: str) -> Path:
    """Where results go without ``--out``: ``walk-track`` for ``statespace track walk.gpx``."""
    return Path(f"{file.stem}-{command}")


Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder for the results; by default named after the input and the command."),
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**32 - 1, help="The same seed gives the same result.")]

Encoding = Annotated[str | None, _format_flag("NAME", "Such as utf-8 or cp1251.")]
Separator = Annotated[str | None, _format_flag("MARK", "One character, or comma, semicolon, tab, pipe or space.")]
Decimal = Annotated[str | None, _format_flag("MARK", "point or comma.")]
DateOrder = Annotated[str | None, _format_flag("ORDER", "dmy, mdy or ymd.")]
Sheet = Annotated[str | None, _format_flag("NAME", "A workbook's sheet, by name or by its number from 1.")]
