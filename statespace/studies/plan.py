"""A study's work as a worker sees it: a range of one cell's replicates goes in, and columns come out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from statespace.core.errors import InputError
from statespace.core.runtime import compiled, devices
from statespace.core.storage.checkpoint import Piece
from statespace.studies import rows
from statespace.studies.batches import Width, for_all, power_of_two, take
from statespace.studies.methods import MISTAKES, Done, Function, Method, measured, one_by_one
from statespace.studies.rows import Columns
from statespace.studies.sources import Given, Replicate, Source

ACCELERATOR_FACTOR = 256
"""How much wider than a core's an accelerator's batch is."""

MOST_STRIDES = 32
"""The data for this many calls are made together, to spread the work that needs the interpreter."""

WORKING_COPIES = 16
"""A first guess at a fit's memory, in multiples of its data's. The compiler's own figure then has the last word."""


@dataclass(frozen=True)
class Plan:
    """Every method is applied to every source's data sets.

    Attributes:
        shares: about how many of each cell's replicates fall to each worker, which no batch should exceed.
        memory: the bytes that each worker may use.
        batch_size: if given, it overrides both.
    """

    sources: list[Source]
    methods: list[Method]
    metrics: list[Function]
    shares: list[int]
    memory: float
    batch_size: int | None

    def width(self, cell: int, method: Method) -> Width:
        available = devices.available()
        count = len(available)
        if self.sources[cell].why_on_host():
            return Width(1, math.inf)
        if self.batch_size:
            return Width(-(-self.batch_size // count), math.inf)
        suited = method.batch_size * (1 if available[0].platform == "cpu" else ACCELERATOR_FACTOR)
        affordable = self._affordable(cell) / count
        return Width(power_of_two(min(suited, affordable, 2 * self.shares[cell] / count - 1)), self.memory / count)

    def stride(self, cell: int) -> int:
        """How many data sets the widest method fits at once."""
        if self.sources[cell].why_on_host():
            return 1
        return max(self.width(cell, method).batch_size for method in self.methods) * len(devices.available())

    def run(self, cell: int, first: int, last: int) -> Piece:
        notes: set[str] = set()
        stride, widths = self.stride(cell), [self.width(cell, method) for method in self.methods]
        if not self.sources[cell].why_on_host():
            stride *= int(np.clip(self._affordable(cell) / stride, 1, MOST_STRIDES))
        parts: list[list[Columns]] = [[] for _ in self.methods]
        for start in range(first, last, stride):
            source, batch = self._drawn(cell, np.arange(start, min(start + stride, last)), max(widths), notes)
            for method, width, found in zip(self.methods, widths, parts, strict=True):
                found += [source] if isinstance(source, dict) else self._applied(method, source, batch, width, notes)
        columns = {(index, *key): x for index, found in enumerate(parts) for key, x in rows.stacked(found).items()}
        return Piece(cell, first, last, {"columns": list(columns), "notes": sorted(notes)}, list(columns.values()))

    def replicate(self, cell: int, index: int) -> tuple[Source, Replicate]:
        source, one = self.sources[cell], Replicate(np.int64(index))
        if source.why_on_host():
            return source, one._replace(drawn=source.draw(one))
        return source, take(self._drawn(cell, np.array([index]), Width(1, math.inf), set())[1], 0)

    def _affordable(self, cell: int) -> float:
        return self.memory / (WORKING_COPIES * self.sources[cell].drawn_bytes() + 1)

    def _drawn(self, cell: int, indices: np.ndarray, width: Width, notes: set[str]) -> tuple[Any, Replicate]:
        """The source of a batch, and the batch; or in the source's place, the row of an error that it raised."""
        source, batch = self.sources[cell], Replicate(indices)
        if not (why := source.why_on_host()):
            return source, batch._replace(drawn=for_all(type(source).draw, source, batch, width))
        notes.add(one_by_one("The simulator", why))
        try:
            return Given(source.stream, source.draw(take(batch, 0)), source.truth(None)), batch
        except MISTAKES:
            raise
        except Exception as error:
            return rows.of_error(error, "the simulator"), batch

    def _applied(
        self, method: Method, source: Source, batch: Replicate, width: Width, notes: set[str]
    ) -> Iterator[Columns]:
        """Each chunk's draws are reduced to its columns before the next is begun."""
        for done in method.run(source, batch, width, notes):
            columns = done.columns | rows.scalars("truth", source.varying(done.batch.drawn))
            columns[rows.SECONDS] = np.atleast_1d(done.seconds)
            yield rows.blanked(self._with_metrics(columns, source, done, width, notes))

    def _with_metrics(self, columns: Columns, source: Source, done: Done, width: Width, notes: set[str]) -> Columns:
        for metric in self.metrics if done.estimates else ():
            new = measured(metric, source, done, width, notes)
            if taken := [name for part, name in new if part == "estimate" and (part, name) in columns]:
                raise InputError(f"A metric is called {taken[0]!r}, as an estimate or another metric is: rename it.")
            if rows.REASON in new and rows.REASON in columns:
                new[rows.REASON] = np.where(columns[rows.REASON] == "", new[rows.REASON], columns[rows.REASON])
            columns = columns | new
        return columns


def timed_run(plan: Plan, cell: int, first: int, last: int) -> tuple[Piece, float]:
    """The piece, and the seconds that it took beside compiling."""
    stopwatch = compiled.Stopwatch()
    return plan.run(cell, first, last), stopwatch.read()["seconds"]


def unpacked(piece: Piece, method: int) -> Columns:
    named = zip(piece.record["columns"], piece.arrays, strict=True)
    return {(part, name): column for (owner, part, name), column in named if owner == method}
