"""Many series, each with its own times and inputs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from statespace.core.data import frames
from statespace.core.data.labels import Labels
from statespace.core.data.series import Data
from statespace.core.errors import InputError
from statespace.core.runtime.compiled import is_traced

MOST_PADDING, ALWAYS_SHORT = 4, 1024
"""A series is padded to at most this many times its length, or to this many rows."""


class Names(NamedTuple):
    """What the series of a panel are, and each one's name and labels."""

    series: Any
    labels: tuple[tuple[Any, Labels], ...]


class BySeries(Mapping[Any, Any]):
    """A result for each series of a panel, by name."""

    def __init__(self, results: Mapping[Any, Any], series: Any = None) -> None:
        self._results, self.series = dict(results), "series" if series is None else series

    def __getitem__(self, name: Any) -> Any:
        return self._results[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {len(self):,} series: {', '.join(map(repr, list(self)[:5]))}" + ", ..." * (
            len(self) > 5
        )

    def to_frame(self) -> Any:
        """Each series' frame, one below another, with its name as the first level of the index."""
        import pandas as pd

        parts = [result.to_frame() for result in self.values()]
        return pd.concat(parts, keys=pd.Index(list(self), tupleize_cols=False), names=[self.series])


class Panel(BySeries):
    """Panel, or longitudinal, data: several series of any lengths, by name.

    The series must have the same inputs, and rows of the same shape. ``ss.fit`` shares the parameters between them,
    ``ss.Hierarchical`` lets some vary, and ``ss.fit_each`` fits the series apart. For a long table, see
    ``Panel.from_frame``.

    Args:
        results: a dict of ``ss.Data`` by name.
        series: what the names are names of, such as ``"animal"``, for the frames of results.

    Examples:
        >>> panel = ss.Panel({"a": ss.Data([1.0, 1.4, 0.9]), "b": ss.Data([2.2, 2.0], t=[0, 5])})
        >>> {name: len(data) for name, data in panel.items()}
        {'a': 3, 'b': 2}
    """

    def __init__(self, results: Mapping[Any, Data], series: Any = None) -> None:
        if not isinstance(results, Mapping) or not results or not all(isinstance(x, Data) for x in results.values()):
            raise InputError("ss.Panel takes a dict of ss.Data by name, with at least one series.")
        super().__init__(results, series)
        (first, form), *others = ((name, _form(data)) for name, data in self.items())
        for name, other in others:
            if other != form:
                raise InputError(f"The series {name!r} has {_words(other)}, but {first!r} has {_words(form)}.")
        if empty := [name for name, data in self.items() if not len(data)]:
            raise InputError(f"The series {empty[0]!r} has no rows.")

    @classmethod
    def from_frame(
        cls,
        table: Any,
        series: Any,
        y: Any = None,
        time: Any = None,
        inputs: Sequence[str] = (),
        unit: str | None = None,
    ) -> "Panel":
        """Make a panel from a long pandas table, which is read as ``Data.from_frame`` reads one.

        The series share one calendar, on which the table's first date is ``t`` = 0.

        Args:
            table: a row for each observation, in any order.
            series: the column that names each row's series.
            y: the column of observations, or a list of columns; none for a design.
            time: the column of times. By default the table's index if that holds dates, and otherwise 0, 1, ...
            inputs: the columns that the model may read, by their names.
            unit: for dates on no regular calendar, the length of one unit of ``t``, such as ``"D"`` or ``"15min"``.

        Returns:
            The ``Panel``.
        """
        return cls(
            {rows.name: Data.of_rows(rows) for rows in frames.read(table, series, y, time, inputs, unit)}, series
        )

    @property
    def labels(self) -> Names:
        return Names(self.series, tuple((name, data.labels) for name, data in self.items()))

    @cached_property
    def packed(self) -> "Packed":
        """The same as engines take it."""
        return Packed(list(self.values()))


def _form(data: Data) -> tuple[Any, list[str]]:
    return None if data.y is None else data.y.shape[1:], sorted(data.inputs)


def _words(form: tuple[Any, list[str]]) -> str:
    return f"{'no y' if form[0] is None else f'rows of shape {form[0]}'} and the inputs {form[1]}"


class Packed(Data):
    """A panel's series end to end, as one data set. ``inputs`` holds those that have a value for each row.

    Attributes:
        constants: the other inputs, stacked by series; or a Python integer that all of them share.
        lengths: each series' number of rows.
    """

    constants: dict[str, Any]
    lengths: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, series: Sequence[Data]) -> None:
        self.lengths, self.latent, self.labels = tuple(map(len, series)), None, series[0].bare().labels
        xp: Any = jnp if is_traced(series) else np
        self.y = None if series[0].y is None else xp.concatenate([data.y for data in series])
        self.t, inputs, constants = xp.concatenate([data.t for data in series]), {}, {}
        for name in series[0].inputs:
            values = [data.inputs[name] for data in series]
            try:
                if all(np.shape(x)[:1] == (size,) for x, size in zip(values, self.lengths, strict=True)):
                    inputs[name] = xp.concatenate(values)
                else:
                    constants[name] = (
                        values[0] if {type(x) for x in values} == {int} and len(set(values)) == 1 else xp.stack(values)
                    )
            except ValueError:
                raise InputError(f"The input {name!r} must have a value a row, or one shape in every series.") from None
        self.inputs, self.constants = inputs, constants

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum((0, *self.lengths[:-1]))

    def one(self, number: int) -> Data:
        """A series by its place."""
        first = sum(self.lengths[:number])
        return self._rows(number, slice(first, first + self.lengths[number]))

    def padded(self, number: Any, first: Any, length: Any, size: int) -> Data:
        """A series that begins at the row ``first``, with empty rows at its last time up to ``size``."""
        places = jnp.arange(size)
        data = jax.tree.map(_as_jax, self)._rows(number, first + jnp.minimum(places, length - 1))
        return data if data.y is None else data.replace(y=jnp.where(places < length, data.y.T, jnp.nan).T)

    def unpacked(self, names: Names) -> Panel:
        """With the names and dates of the panel that it was packed from, and any hidden values that go by row."""
        whole = self if is_traced(self) else jax.device_get(self)
        found = {}
        for number, ((name, labels), first) in enumerate(zip(names.labels, self.starts, strict=True)):
            rows = slice(first, first + self.lengths[number])
            latent = None if whole.latent is None or whole.latent["rows"] is None else whole.latent["rows"][rows]
            found[name] = whole._rows(number, rows).replace(latent=latent, labels=labels)
        return Panel(found, names.series)

    def _rows(self, number: Any, rows: Any) -> Data:
        inputs = {name: x[rows] for name, x in self.inputs.items()}
        inputs |= {name: x if isinstance(x, int) else x[number] for name, x in self.constants.items()}
        return Data.of_rows(
            frames.Rows(None, None if self.y is None else self.y[rows], self.t[rows], inputs, self.labels)
        )


def _as_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def buckets(lengths: Any, cost: float) -> list[tuple[np.ndarray, int]]:
    """Groups of series, by their places, each with the length that it is padded to.

    They have the fewest rows in all, if a group itself, which has to be compiled, counts as ``cost`` rows. With a
    cost of zero nothing is padded.
    """
    sizes, counts = np.unique(lengths, return_counts=True)
    before, least, cut = np.r_[0, counts.cumsum()], np.zeros(len(sizes) + 1), np.zeros(len(sizes) + 1, int)
    for end, size in enumerate(sizes, 1):
        totals = least[:end] + (before[end] - before[:end]) * size + cost
        totals[size > np.maximum(MOST_PADDING * sizes[:end], ALWAYS_SHORT)] = np.inf
        cut[end], least[end] = totals.argmin(), totals.min()
    found, end, given = [], len(sizes), np.asarray(lengths)
    while end:
        found.append((np.flatnonzero((given >= sizes[cut[end]]) & (given <= sizes[end - 1])), int(sizes[end - 1])))
        end = cut[end]
    return found[::-1]
