"""What every command does round its own work: progress, notes, and the files that all of them write."""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TextIO

import matplotlib
import pandas as pd
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from statespace import __version__
from statespace.core.errors import BoundaryWarning, ConvergenceWarning, InputWarning, listing
from statespace.core.results.fit import Fit
from statespace.core.runtime.cache import use_cache
from statespace.core.runtime.progress import watching
from statespace.io import OutputFolder
from statespace.io.output import CsvSpool, Writer
from statespace.report import Report
from statespace.report.page import readable

_ALWAYS = ("report.html", "summary.json", "fit.nc")
_MOST_PRINTED_ROWS = 20
_NOTED = (ConvergenceWarning, BoundaryWarning, InputWarning)


class Job:
    """One run of a command. Making it refuses a folder that could not take the results, before any long work.

    Attributes:
        notes: what was left out, assumed or doubted, for the printout, the summary and the report.
        warning: why the results should not be relied on, if that is so. It comes first in all three.
    """

    def __init__(self, command: str, out: Path, inputs: Sequence[Path], tables: Sequence[str]) -> None:
        self._command, self._out, self._inputs = command, out, inputs
        self._folder = OutputFolder(out, inputs)
        self._folder.check(*tables, *_ALWAYS)
        self.notes: list[str] = []
        self.warning: str | None = None
        self._written: list[str] = []
        columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
        self._progress = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._progress.add_task("")
        matplotlib.use("agg")
        use_cache()

    def say(self, doing: str) -> None:
        """Change what the terminal shows during :meth:`working`."""
        self._progress.update(self._task, description=doing)

    @contextmanager
    def working(self, doing: str, *, quiet: bool = False) -> Iterator[None]:
        """Show progress on a terminal, unless ``quiet``, and turn the warnings of fits into notes."""
        self.say(doing)
        show = warnings.showwarning

        def note(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if not issubclass(category, _NOTED):
                show(message, category, *where)
            elif str(message) not in self.notes:
                self.notes.append(str(message))

        shown = self._progress.console.is_terminal and not quiet
        with warnings.catch_warnings(), watching(doing, shown=False), self._progress if shown else nullcontext():
            for category in _NOTED:
                warnings.simplefilter("always", category)
            warnings.showwarning = note  # type: ignore[assignment]
            yield

    def report(self, title: str, headline: str) -> Report:
        """A report that opens with the headline and the notes so far."""
        report = Report(title)
        report.notes([self.warning] if self.warning else [])
        report.text(headline)
        report.notes(self.notes)
        return report

    def write(
        self,
        fit: Fit | None,
        report: Report,
        tables: Mapping[str, pd.DataFrame | CsvSpool | str | Writer],
        **facts: Any,
    ) -> None:
        """Put every file in place together. ``facts`` are the command's own entries in summary.json."""
        first = {"warning": self.warning} if self.warning else {}
        summary = first | {"command": self._command, "version": __version__, "inputs": list(self._inputs)}
        with self._folder as folder:
            for name, table in tables.items():
                if isinstance(table, str):
                    folder.write_text(name, table)
                elif callable(table):
                    folder.write_with(name, table)
                else:
                    folder.write_csv(name, table)
            folder.write_text("report.html", report.html())
            folder.write_json(
                "summary.json",
                summary | facts | (_described(fit) if fit else {}) | {"notes": [*first.values(), *self.notes]},
            )
            if fit:
                fit.save(folder.path("fit.nc"))
        self._written = [*tables, *(name for name in _ALWAYS if fit or name != "fit.nc")]

    def show(self, headline: str, *tables: pd.DataFrame, file: TextIO | None = None) -> None:
        """Print the short account of the run."""
        parts = [table.to_string(float_format=readable, max_rows=_MOST_PRINTED_ROWS) for table in tables]
        notes = "\n".join(f"Note: {note}" for note in self.notes)
        wrote = f"Wrote {listing(self._written)} in {self._out}."
        print("\n\n".join(filter(None, [self.warning, headline, *parts, notes, wrote])), file=file)


def complain(sentence: str) -> None:
    """Name a line of a stream that is left out."""
    print(f"Left out a line: {sentence}", file=sys.stderr, flush=True)


def _described(fit: Fit) -> dict[str, Any]:
    return {
        "model": fit.model,
        "engine": fit.engine,
        "settings": fit.settings,
        "parameters": fit.summary().to_dict("index"),
        "level": fit.level,
        "log_likelihood": fit.log_likelihood,
        "log_evidence": fit.log_evidence,
        "diagnostics": {key: value for key, value in fit.diagnostics.items() if not isinstance(value, dict)},
    }
