"""The list of commands, and how they end."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from statespace import __version__
from statespace.cli.demo import demo
from statespace.cli.fit import fit
from statespace.cli.track import track
from statespace.core.errors import StateSpaceError

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False, pretty_exceptions_enable=False, context_settings={"help_option_names": ["-h", "--help"]}
)
app.command()(track)
app.command()(fit)
app.command()(demo)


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
    try:
        return app(words or ["--help"], prog_name="statespace", standalone_mode=False) or 0
    except StateSpaceError as error:
        return _refuse(str(error))
    except Exception as error:
        # Usage errors are Click's in some versions of Typer, and its own private copies of them in others.
        if not hasattr(error, "format_message"):
            raise
        return _refuse(error.format_message())


def _refuse(message: str) -> int:
    print(" ".join(message.splitlines()), file=sys.stderr)
    return BAD_INPUT
