"""The list of commands, and how they end."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from statespace import __version__
from statespace.cli.commands.calibrate import calibrate
from statespace.cli.commands.demo import demo
from statespace.cli.commands.density import density
from statespace.cli.commands.doctor import doctor
from statespace.cli.commands.fibers import fibers
from statespace.cli.commands.fit import fit
from statespace.cli.commands.flux import flux
from statespace.cli.commands.forecast import forecast
from statespace.cli.commands.modes import modes
from statespace.cli.commands.particles import particles
from statespace.cli.commands.study import reproduce, study
from statespace.cli.commands.suggest import suggest
from statespace.cli.commands.track import track
from statespace.core.errors import StateSpaceError

BAD_INPUT = 2
LIST_FLAGS = ("--columns", "--parameters", "--inputs")

app = typer.Typer(
    add_completion=False, pretty_exceptions_enable=False, context_settings={"help_option_names": ["-h", "--help"]}
)
app.command()(forecast)
app.command()(track)
app.command()(density)
app.command()(modes)
app.command()(flux)
app.command()(particles)
app.command()(fibers)
app.command()(suggest)
app.command()(calibrate)
app.command()(fit)
app.command()(study)
app.command()(reproduce)
app.command()(demo)
app.command()(doctor)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"statespace {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Fit probabilistic models to your files. Each command writes tables and a report to a folder."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status. Bad input gets one sentence, and the status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may be past the console's code page
    words = list(sys.argv[1:] if arguments is None else arguments)
    if arguments is None:  # the process is the command's own, and searching its libraries for garbage takes seconds
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        return app(_spread_lists(words) or ["--help"], prog_name="statespace", standalone_mode=False) or 0
    except StateSpaceError as error:
        return _refuse(str(error))
    except Exception as error:
        # Usage errors are Click's in some versions of Typer, and its own private copies of them in others.
        if not hasattr(error, "format_message"):
            raise
        return _refuse(error.format_message())


def _spread_lists(words: list[str]) -> list[str]:
    """Repeat a flag that takes several values, as Typer needs. The list ends at the next flag, or at a file."""
    spread: list[str] = []
    for word in words:
        if len(spread) > 1 and spread[-2] in LIST_FLAGS and not word.startswith("-") and not _is_file(word):
            spread.append(spread[-2])
        spread.append(word)
    return spread


def _is_file(word: str) -> bool:
    return ("." in word or "/" in word) and os.path.exists(word)  # noqa: PTH110  (never raises, whatever the word)


def _refuse(message: str) -> int:
    print(" ".join(message.splitlines()), file=sys.stderr)
    return BAD_INPUT
