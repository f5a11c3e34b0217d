"""Handing out the replicates that are still to do, and gathering their results."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from statespace.core.runtime.progress import Pace
from statespace.core.storage.checkpoint import Checkpoint, Piece
from statespace.studies import rows
from statespace.studies.plan import Plan, unpacked
from statespace.studies.workers import Workers

OnProgress = Callable[[int, int], object]
"""Is told how many replicates are done, and how many there are, over all the cells."""


class Span(NamedTuple):
    cell: int
    first: int
    last: int


def run_pieces(
    plan: Plan, counts: list[int], workers: Workers, folder: Checkpoint | None, report: OnProgress
) -> list[list[Piece]]:
    """Each cell's pieces: those that the folder has, and new ones for the gaps between them."""
    cells = range(len(plan.sources))
    pieces = [list(folder.pieces(cell)) if folder else [] for cell in cells]
    if folder:
        folder.discard_damaged()
    left = deque(span for cell in cells for span in _gaps(cell, pieces[cell], counts[cell]))
    total, paces = sum(counts), [Pace() for _ in cells]
    done = total - sum(span.last - span.first for span in left)
    running: set[Any] = set()
    report(done, total)
    while left or running:
        count = workers.size()
        while left and len(running) <= count + count // 4:
            fair = sum(span.last - span.first for span in left) // (2 * count)
            cell = left[0].cell
            running.add(
                workers.submit(*_cut(left, plan.batch_size or _whole(min(paces[cell].size, fair), plan.stride(cell))))
            )
        ended, running = wait(running, 1.0, FIRST_COMPLETED)
        for piece, seconds in (future.result() for future in ended):
            if folder:
                folder.write(piece)
            pieces[piece.part].append(piece)
            paces[piece.part].took(piece.last - piece.first, seconds)
            done += piece.last - piece.first
            report(done, total)
    return pieces


def assembled(pieces: Iterable[Piece], method: int, replicates: int | None) -> rows.Columns:
    """One method's columns from a cell's pieces, each replicate once, up to the first gap."""
    parts, reached = [], 0
    for piece in sorted(pieces, key=lambda piece: piece.first):
        if piece.first <= reached < (last := min(piece.last, replicates or piece.last)):
            parts.append(
                {key: x[reached - piece.first : last - piece.first] for key, x in unpacked(piece, method).items()}
            )
            reached = last
    return rows.stacked(parts)


@contextmanager
def reporting(progress: bool | OnProgress) -> Iterator[OnProgress]:
    if not isinstance(progress, bool):
        yield progress
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not progress) as bar:
        task = bar.add_task("Replicates", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _gaps(cell: int, pieces: list[Piece], replicates: int) -> Iterator[Span]:
    reached = 0
    for first, last in [*sorted((piece.first, piece.last) for piece in pieces), (replicates, replicates)]:
        if reached < min(first, replicates):
            yield Span(cell, reached, min(first, replicates))
        reached = max(reached, last)


def _whole(size: int, stride: int) -> int:
    return max(1, size // stride) * stride


def _cut(left: deque[Span], size: int) -> Span:
    span = left.popleft()
    if span.first + size < span.last:
        left.appendleft(span._replace(first=span.first + size))
    return span._replace(last=min(span.last, span.first + size))
