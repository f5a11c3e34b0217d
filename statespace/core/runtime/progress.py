"""A bar for work that turns out to be long, and waiting for compiled code so that Ctrl-C is heard."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from statespace.core.runtime import devices

Result = TypeVar("Result")

PATIENCE = 2.0
"""Seconds before a bar appears."""

REFRESH = 0.2


class Reporter:
    """Counts the work done, from any thread.

    Attributes:
        total: of the work, if that is known.
        stopped: set when the work is no longer wanted.
    """

    def __init__(self, outer: "Reporter | None" = None) -> None:
        self.done, self.unit, self._outer = 0, "", outer
        self.total: int | None = None
        self.stopped, self._lock = threading.Event(), threading.Lock()

    def begin(self, unit: str, total: int | None = None) -> None:
        self.done, self.unit, self.total = 0, unit, total

    def advance(self, count: int = 1) -> None:
        """Raises ``KeyboardInterrupt`` in a thread whose work has been stopped."""
        if self.stopped.is_set() or (self._outer and self._outer.stopped.is_set()):
            raise KeyboardInterrupt
        with self._lock:
            self.done += count

    def __str__(self) -> str:
        if not self.done:
            return ""
        return f"{self.done:,} {self.unit}" if self.total is None else f"{self.done:,} of {self.total:,} {self.unit}"


_reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


class Pace:
    """How much to put in a piece: so many seconds' work at first, and up to ``longest`` later in a long run."""

    def __init__(self, seconds: float = 1.0, longest: float = 10.0) -> None:
        self.size, self._began, self._limits = 1, time.monotonic(), (seconds, longest)

    def took(self, size: int, seconds: float) -> None:
        wanted = min(max((time.monotonic() - self._began) / 100, self._limits[0]), self._limits[1])
        self.size = max(1, int(min(8 * max(size, self.size), size * wanted / max(seconds, 1e-9))))


def reporter() -> Reporter:
    """That of the work in hand."""
    return _reporter.get() or Reporter()


@contextmanager
def watching(title: str, shown: bool | None) -> Iterator[None]:
    """Give the work a reporter, and a bar if it is long. ``None`` shows it on a terminal or in a notebook.

    Work inside other watched work shows no bar of its own.
    """
    outer = _reporter.get()
    report = Reporter(outer)
    if shown is None:
        shown = outer is None and threading.current_thread() is threading.main_thread() and _is_watched()
    painter = threading.Thread(target=_paint, args=(title, report), daemon=True) if shown else None
    token = _reporter.set(report)
    try:
        if painter:
            painter.start()
        yield
    finally:
        report.stopped.set()
        _reporter.reset(token)
        if painter:
            painter.join()


def interruptibly(work: Callable[[], Result]) -> Result:
    """Python hears Ctrl-C only between calls, so one that may be long runs in a thread, which is then left to end."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    return in_background(work, daemon=True).result()


def in_background(work: Callable[[], Result], daemon: bool = False) -> "Future[Result]":
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=devices.in_this_setting(run), daemon=daemon).start()
    return future


def _is_watched() -> bool:
    return _notebook() is not None or bool(sys.stderr and sys.stderr.isatty())


def _notebook() -> Any:
    """IPython's module for display, if this is a notebook's kernel."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return sys.modules.get("IPython.display") if hasattr(shell, "kernel") else None


def _paint(title: str, report: Reporter) -> None:
    began = time.monotonic()
    if report.stopped.wait(PATIENCE):
        return
    with (_in_notebook if _notebook() else _on_terminal)(title) as draw:
        while True:
            minutes, seconds = divmod(int(time.monotonic() - began), 60)
            draw(report.done, report.total, f"{report} {minutes}:{seconds:02}".strip())
            if report.stopped.wait(REFRESH):
                return


@contextmanager
def _on_terminal(title: str) -> Iterator[Callable[[int, int | None, str], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[text]}")
    plain: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False, "auto_refresh": False}
    with Progress(*columns, console=Console(stderr=True, force_terminal=True), transient=True, **plain) as bar:
        task = bar.add_task(title, total=None, text="")
        yield lambda done, total, text: bar.update(task, completed=done, total=total, text=text, refresh=True)


@contextmanager
def _in_notebook(title: str) -> Iterator[Callable[[int, int | None, str], None]]:
    """Plain HTML, which needs no widgets."""
    import html

    display = _notebook()
    place = display.display(display.HTML(""), display_id=True)

    def draw(done: int, total: int | None, text: str) -> None:
        share = f' value="{done}" max="{total}"' if total else ""
        place.update(display.HTML(f"{html.escape(title)} <progress{share}></progress> {text}"))

    try:
        yield draw
    finally:
        place.update(display.HTML(""))
