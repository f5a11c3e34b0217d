"""The flags that commands share."""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer


def flag(metavar: str, text: str, **settings: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, **settings)


def panel(title: str) -> Callable[..., Any]:
    """As :func:`flag`, for the flags that ``--help`` shows under one title."""
    return functools.partial(flag, rich_help_panel=title)


column_flag = functools.partial(panel("Columns (found by their names if not given)"), "COLUMN")


def default_folder(file: Path, command: str) -> Path:
    """Where results go without ``--out``: ``walk-track`` for ``statespace track walk.gpx``."""
    return Path(f"{Path(file.name.removesuffix('.gz')).stem}-{command}")


Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder for the results; by default named after the input and the command."),
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**32 - 1, help="The same seed gives the same result.")]

_FORMAT_FLAGS = {
    "encoding": ("NAME", "Such as utf-8 or cp1251."),
    "separator": ("MARK", "One character, or comma, semicolon, tab, pipe or space."),
    "decimal": ("MARK", "point or comma."),
    "date_order": ("ORDER", "dmy, mdy or ymd."),
    "sheet": ("NAME", "A workbook's sheet or a FITS table, by name or by its number from 1."),
}


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Put the flags that say how a table is written in the place of a command's argument ``written``."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        from statespace.io import TableFormat

        written = TableFormat(**{name: arguments.pop(name) for name in _FORMAT_FLAGS})
        command(**arguments, written=written)

    kept = [x for x in inspect.signature(command).parameters.values() if x.name != "written"]
    for name, (metavar, text) in _FORMAT_FLAGS.items():
        option = flag(metavar, text, rich_help_panel="How the table is written (detected if not given)")
        kept.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, option]))
    with_flags.__signature__ = inspect.Signature(kept)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {x.name: x.annotation for x in kept}
    return with_flags


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
