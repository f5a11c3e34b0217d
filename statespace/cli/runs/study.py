"""The work of ``statespace study`` and ``statespace reproduce``."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import typer

from statespace.cli.job import Job
from statespace.cli.script import running
from statespace.core.errors import InputError, import_extra
from statespace.core.runtime.cache import use_cache
from statespace.io.source import counted
from statespace.report import Report
from statespace.studies import typeset
from statespace.studies.grid import Grid
from statespace.studies.papers.catalog import paper, reproduce
from statespace.studies.ranks import RankCheck
from statespace.studies.result import Study
from statespace.studies.run import RUNNER, Options, run_grid

INTERRUPTED = 130
CONNECT_SECONDS = 10
_TABLES = ("summary.csv", "tidy.csv", "replicates.csv", "summary.md", "summary.tex")


def run_script(file: Path, out: Path, replicates: int | None, scheduler: str | None) -> None:
    job = Job("study", out, [file], _TABLES)
    with (
        job.working("", quiet=True),
        _hosting(out, replicates, scheduler) as studies,
        running(file, "__main__") as names,
    ):
        checks = [x for x in names.values() if isinstance(x, RankCheck)]
    if not studies:
        raise InputError(f"{file} ran no study: call ss.study in it.")
    headline = f"Ran {counted(sum(len(x.table) for x in studies), 'fit')} for {file.name}."
    job.notes += [note for x in studies for note in x.notes]
    report = job.report(f"The study in {file.name}", headline)
    tables: dict[str, Any] = {}
    for number, found in enumerate(studies, 1):
        tables |= _described(report, found, f"-{number}" * (number > 1))
    for check in checks:
        report.heading(f"The ranks of {check.study.engine}")
        report.table(check.summary(), f"It {'passes' if check.passed else 'fails'} at the level {check.alpha:g}.")
        report.figure(check.plot(), "A right sampler stays inside the band.")
    facts = [{"summary": x.summary().reset_index().to_dict("records"), "seconds": x.seconds} for x in studies]
    job.write(None, report, tables, studies=facts)
    shown = [typeset.compact(x.summary()).to_string(index=False, max_rows=60) for x in studies]
    job.show("\n\n".join([headline, *shown, *map(repr, checks)]))


def run_table(name: str, out: Path | None, replicates: int | None, scheduler: str | None, seed: int) -> None:
    paper(name)
    if out is None:
        use_cache()
        with _hosting(None, None, scheduler):
            print(reproduce(name, replicates, seed=seed))
        return
    job = Job("reproduce", out, [], ["table.csv", *_TABLES])
    with job.working("", quiet=True), _hosting(out, None, scheduler):
        found = reproduce(name, replicates, seed=seed)
    report, table = job.report(f"The table {name}, run again", found.source), found.table.reset_index()
    report.table(typeset.compact(found.table), "Monte Carlo errors are in brackets.")
    job.write(None, report, {"table.csv": table} | _described(report, found.study, ""), table=table.to_dict("records"))
    job.show(repr(found))


@contextmanager
def _hosting(out: Path | None, replicates: int | None, scheduler: str | None) -> Iterator[list[Study]]:
    """Give every study that is run in the block a checkpoint, the cluster and a bar; and stop cleanly at Ctrl-C."""
    studies: list[Study] = []

    def run(grid: Grid, metrics: dict[str, Any], key: Any, asked: Options) -> Study:
        folder = out and out / ("checkpoint" + f"-{len(studies) + 1}" * bool(studies))
        options = asked._replace(
            replicates=replicates or asked.replicates,
            checkpoint=asked.checkpoint or folder,
            executor=client or asked.executor,
            progress=asked.progress or sys.stderr.isatty(),
        )
        studies.append(run_grid(grid, metrics, key, options))
        return studies[-1]

    with ExitStack() as stack:
        client = stack.enter_context(_client(scheduler)) if scheduler else None
        stack.callback(RUNNER.reset, RUNNER.set(run))
        try:
            yield studies
        except KeyboardInterrupt:
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second one does not wait for the batches in hand
            kept = f" The finished batches are in {out}: the same command goes on from them." if out else ""
            print(f"Stopped.{kept}", file=sys.stderr)
            raise typer.Exit(INTERRUPTED) from None


def _client(address: str) -> Any:
    try:
        return import_extra("distributed", "dask").Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({str(error).rstrip('.')}).") from error


def _described(report: Report, found: Study, suffix: str) -> dict[str, Any]:
    """Add a study to the report, and give its files."""
    report.heading(f"{found.model} by {found.engine}" if found.model else "The replicates")
    report.table(
        typeset.compact(found.summary()), f"Monte Carlo errors are in brackets. Intervals are of {found.level:.0%}."
    )
    report.figure(
        found.plot(), "Each figure with two Monte Carlo errors." if len(found.outcomes) > 1 else "The estimates."
    )
    tidy = found.tidy()
    if len(rates := tidy[tidy["measure"].str.startswith("selected")]):
        report.table(rates.drop(columns="parameter"), "How often each model was chosen.")
    contents = found.summary().reset_index(), tidy, found.table.reset_index(), found.to_markdown(), found.to_latex()
    return {name.replace(".", f"{suffix}."): content for name, content in zip(_TABLES, contents, strict=True)}
