"""``ss.fit_each``: fitting every series of a panel apart, as a study fits its replicates."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from statespace.core.data.panel import Packed, Panel, buckets
from statespace.core.data.series import Data, Padded
from statespace.core.engine.base import Engine
from statespace.core.engine.status import Status
from statespace.core.errors import ConvergenceWarning, InputError, warn
from statespace.core.model.base import BaseModel, require_model
from statespace.core.results.fit import Fit, labeled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.core.storage.files import PathLike
from statespace.inference.checking.pointwise import remembering
from statespace.inference.choose import require_level
from statespace.inference.kinds.pooled import pooled, refusals
from statespace.inference.verbs.screening import screen
from statespace.studies import rows, typeset
from statespace.studies.grid import outlined, stream_of
from statespace.studies.measures import Outcome, troubles
from statespace.studies.methods import Fitted
from statespace.studies.run import MEMORY, Options, run_plan
from statespace.studies.schedule import OnProgress, assembled
from statespace.studies.sources import Replicate, Source

BUCKET_ROWS = 4_000_000
"""Compiling a fit for one more length takes about as long as fitting this many rows."""
SHORT = 100
"""Up to this many rows, padding is not worth skipping."""


class _Bucket(Source):
    """Series that are padded to one length. ``places`` has a row for each: its number, first row and length."""

    panel: Packed
    places: Any
    size: int = eqx.field(static=True)

    def key(self, index: Any, purpose: int) -> jax.Array:
        return super().key(jnp.asarray(self.places)[index, 0], purpose)

    def draw(self, one: Replicate) -> Any:
        number, first, length = jnp.asarray(self.places)[one.index]
        data = self.panel.padded(number, first, length, self.size)
        return data.replace(inputs={name: x for name, x in data.inputs.items() if not isinstance(x, int)})

    def data(self, drawn: Any) -> Data:
        sizes = {name: x for name, x in self.panel.constants.items() if isinstance(x, int)}
        data = drawn.replace(inputs=drawn.inputs | sizes)
        return Padded.of(data) if self.size > SHORT else data


class Fits(Mapping[Any, Fit]):
    """Separate fits of a panel's series, as ``ss.fit_each`` returns them.

    ``table`` has all the estimates. ``fits[name]`` fits that one series again, with the same random numbers, to give
    its whole ``Fit``.

    Args:
        table: a row for each series, with ``x``, ``x_sd``, ``x_lower`` and ``x_upper`` for each scalar ``x``, and
            ``fit_status``, ``fit_reason`` and ``fit_failed``, as in a study's.
        panel: the series.
        plan: the compiled work, from which a fit is run again.
        where: each series' place in the table and in that plan.
        **timings: ``seconds`` and ``compile_seconds``.

    Attributes:
        seconds: the time that this process took to fit.
        compile_seconds: the time that it took to compile.
    """

    def __init__(self, table: pd.DataFrame, panel: Panel, plan: Any, where: dict[Any, Any], **timings: float) -> None:
        self.table, self.seconds, self.compile_seconds = table, timings["seconds"], timings["compile_seconds"]
        self._panel, self._plan, self._where = panel, plan, where

    def __getitem__(self, name: Any) -> Fit:
        data, method = self._panel[name], self._plan.methods[0]
        if self.table["fit_failed"].iloc[(place := self._where[name])[0]]:
            raise InputError(f"The series {name!r} has no fit: {self.table['fit_reason'].iloc[place[0]]}.")
        found = method.replay(*self._plan.replicate(*place[1:]))
        found = dataclasses.replace(found, diagnostics=found.diagnostics | {"rows": len(data)})
        return remembering(labeled(found, method.model, data), method.model, data)

    def __contains__(self, name: object) -> bool:
        return name in self._panel

    def __iter__(self) -> Iterator[Any]:
        return iter(self._panel)

    def __len__(self) -> int:
        return len(self._panel)

    @property
    def failures(self) -> int:
        """How many series gave no estimate."""
        return int(self.table["fit_failed"].sum())

    def __repr__(self) -> str:
        return f"{len(self):,} fits of {self._plan.methods[0].model.model_name}, {self.failures:,} failed\n{self.table}"


def fit_each(
    model: BaseModel,
    panel: Panel,
    engine: Engine | None = None,
    seed: Seed = 0,
    *,
    level: float = 0.95,
    checkpoint: PathLike | None = None,
    executor: Any = None,
    workers: int | None = None,
    memory: float = MEMORY,
    batch_size: int | None = None,
    progress: bool | OnProgress = False,
) -> Fits:
    """Fit a model to each series of a panel on its own, with no pooling.

    The fits run in compiled batches on all cores. A series that fails is counted, and stays in the table with its
    reason.

    Args:
        model: the model of one series.
        panel: the series.
        engine: the fitting engine; by default, that of ``ss.fit``.
        seed: for all random numbers.
        level: the probability that each interval is to hold.
        checkpoint: a folder in which finished batches are saved. The same call then goes on from them.
        executor: a ``dask.distributed.Client``, to run on a cluster. By default the work runs on threads.
        workers: the number of those threads; by default, one for each core.
        memory: the bytes that the batches of one process may take together.
        batch_size: how many fits run in lockstep and are saved together; by default, what suits the engine and the
            memory.
        progress: whether to draw a bar; or a function that is told how many fits are done, and of how many.

    Returns:
        ``Fits``, with the ``table`` of all the estimates, and each series' ``Fit`` by its name.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> panel = ss.Panel({"rising": data, "falling": data.replace(y=-data.y)})
        >>> ss.fit_each(model, panel, ss.MaximumLikelihood()).table["slope"].round().to_dict()
        {'rising': 2.0, 'falling': -2.0}
    """
    require_model(model)
    if not isinstance(panel, Panel) or panel.packed.y is None:
        raise InputError("ss.fit_each takes an ss.Panel of observations; for one series, use ss.fit.")
    packed, key, refused = panel.packed, as_key(seed), dict(refusals(model, panel))
    usable = np.delete(np.arange(len(panel)), list(refused))
    if not len(usable):
        raise InputError(f"No series can be fitted. {next(iter(refused.values()))}")
    usable = usable[np.argsort(np.take(packed.lengths, usable), kind="stable")]  # so that a batch ends together
    groups = [
        (usable[group], size)
        for group, size in buckets(np.take(packed.lengths, usable), BUCKET_ROWS * model.sequential)
    ]
    places, shared = np.c_[np.arange(len(panel)), packed.starts, packed.lengths], jax.tree.map(_on_device, packed)
    sources: list[Source] = [_Bucket(stream_of(key), shared.replace(lengths=()), places[x], size) for x, size in groups]
    method = Fitted(model, engine or model.default_engine(), require_level(level))
    if not model.why_no_likelihood():
        screen(pooled(model), packed)
    described = {"model": model, "engine": engine, "panel": packed, "seed": key, "level": level}
    options = Options(len(usable), checkpoint, executor, workers, memory, batch_size, progress)
    record = outlined(method, sources[:1], {})
    done = run_plan(
        sources, [method], [], [len(group) for group, _ in groups], options, ("panel of fits", described, record)
    )
    failed = [
        {rows.STATUS: np.array([Status.RAISED], np.int8), rows.REASON: np.array([x.rstrip(".")])}
        for x in refused.values()
    ]
    order = np.argsort(np.concatenate([*(group for group, _ in groups), list(refused)]))
    columns = rows.stacked([*(assembled(pieces, 0, None) for pieces in done.pieces), *failed])
    outcome = Outcome({}, {}, {name: column[order] for name, column in columns.items()})
    if said := troubles([outcome]):
        warn(f"Of {len(panel)} series, {said}.", ConvergenceWarning)
    names = list(panel)
    where = {names[x]: (x, cell, index) for cell, (group, _) in enumerate(groups) for index, x in enumerate(group)}
    table = typeset.replicate_table(outcome).set_axis(pd.Index(names, name=panel.series, tupleize_cols=False))
    return Fits(table, panel, done.plan, where | {names[x]: (x,) for x in refused}, **done.timings)


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf
