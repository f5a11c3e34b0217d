"""``ss.study``: simulating and fitting replicates as compiled batches."""

import numbers
import warnings
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

from statespace.core.errors import ConvergenceWarning, InputError
from statespace.core.method import require_count
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed, as_key
from statespace.core.storage.checkpoint import Checkpoint, Piece
from statespace.core.storage.description import describe
from statespace.core.storage.files import PathLike
from statespace.inference.choose import require_level
from statespace.studies.grid import Grid, crossed
from statespace.studies.methods import Function, Method
from statespace.studies.plan import Plan
from statespace.studies.result import Study
from statespace.studies.schedule import OnProgress, reporting, run_pieces
from statespace.studies.sources import Source
from statespace.studies.workers import cluster, threads, worker_count

MEMORY = 1e9


class Options(NamedTuple):
    """How a study is run. None of it changes a replicate's result."""

    replicates: int
    checkpoint: PathLike | None = None
    executor: Any = None
    workers: int | None = None
    memory: float = MEMORY
    batch_size: int | None = None
    progress: bool | OnProgress = False


def study(
    model: Any = None,
    engine: Any = None,
    *,
    truth: Any = None,
    design: Any = None,
    simulator: Any = None,
    metrics: Mapping[str, Callable[..., Any]] | None = None,
    replicates: int = 1000,
    seed: Seed = 0,
    level: float = 0.95,
    checkpoint: PathLike | None = None,
    executor: Any = None,
    workers: int | None = None,
    memory: float = MEMORY,
    batch_size: int | None = None,
    progress: bool | OnProgress = False,
) -> Study:
    """Run a simulation study: simulate data sets from known values, fit each, and measure bias, RMSE and coverage.

    No fit is told the truth. Each of the first five arguments may be a list, or a dict by label, and all are crossed.
    Every model and engine sees the same data sets. A replicate's random numbers depend only on the seed, its truth and
    design, and its index.

    Args:
        model: the model to fit. An estimator needs none.
        engine: a fitting engine, by default that of ``ss.fit``; or an estimator, ``function(data)``, which returns a
            dict of estimates or a ``Fit``.
        truth: a dict of values, a ``Fit``, or ``"prior"`` for a new draw in each replicate.
        design: the times and inputs, or a panel of them. What is missing in its ``y`` is missing in every replicate.
        simulator: the model that makes the data, by default the first one; or ``function(truth, design, seed)``.
        metrics: by name, functions ``(estimate, data, truth)`` that return a number, an array or a dict of them.
        replicates: how many data sets to simulate for each simulator, truth and design.
        seed: for the data and the fits.
        level: the probability that each interval is to hold.
        checkpoint: a folder in which finished batches are saved. The same call then goes on from them.
        executor: a ``dask.distributed.Client``, to run on a cluster. By default the work runs on threads.
        workers: the number of those threads; by default, one for each core.
        memory: the bytes that the batches of one process may take together.
        batch_size: how many fits run in lockstep and are saved together; by default, what suits the engine and the
            memory.
        progress: whether to draw a bar; or a function that is told how many fits are done, and of how many.

    Returns:
        A ``Study``, whose ``summary()`` gives each measure with its Monte Carlo error.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> study = ss.study(model, ss.MaximumLikelihood(), truth=truth, design=data, replicates=200)
        >>> slope = study.summary().loc["slope"]
        >>> bool(abs(slope["bias"]) < 0.05 and slope["coverage"] > 0.88)
        True
    """
    if not isinstance(metrics, Mapping | None):
        raise InputError(f"The metrics must be a dict of functions by name, not {type(metrics).__name__}.")
    key = as_key(seed)
    grid = crossed(model, engine, truth, design, simulator, key, require_level(level))
    options = Options(replicates, checkpoint, executor, workers, memory, batch_size, progress)
    return RUNNER.get()(grid, dict(metrics or {}), key, options)


class Run(NamedTuple):
    """Each cell's pieces, the plan that made them, what had to be run again, and the time that it took."""

    pieces: list[list[Piece]]
    plan: Plan
    notes: list[str]
    timings: dict[str, float]


def run_plan(
    sources: list[Source],
    methods: list[Method],
    metrics: list[Function],
    counts: list[int],
    options: Options,
    saved: tuple[str, dict[str, Any], Any],
) -> Run:
    """Apply the methods to this many of each source's data sets.

    ``saved`` is for a checkpoint: its kind, the things that it must hold the same, and a record of plain values.
    """
    _, checkpoint, executor, workers, memory, batch_size, progress = options
    require_count(1 if batch_size is None else batch_size, "The batch size")
    if not isinstance(memory, numbers.Real) or not memory >= 1e5:
        raise InputError(f"The memory is in bytes, such as 2e9, but is {memory!r}.")
    count = worker_count(executor, workers)
    sharing = count if executor is None else max(executor.nthreads().values(), default=1)
    stopwatch = compiled.Stopwatch()
    folder = None if checkpoint is None else Checkpoint.of(checkpoint, saved[0], describe(saved[1]), saved[2])
    methods = [method.under(folder.defaults) for method in methods] if folder else methods
    plan = Plan(sources, methods, metrics, [-(-own // count) for own in counts], memory / sharing, batch_size)
    with threads(plan, count) if executor is None else cluster(plan, executor) as pool, reporting(progress) as report:
        pieces = run_pieces(plan, counts, pool, folder, report)
    redone = [f"The batch {name} was damaged, so it was run again." for name in (folder.damaged if folder else [])]
    return Run(pieces, plan, redone, stopwatch.read())


def run_grid(grid: Grid, metrics: dict[str, Any], key: Any, options: Options) -> Study:
    replicates = options.replicates
    require_count(replicates, "The number of replicates")
    functions, counts = [Function.of(*metric) for metric in metrics.items()], [replicates] * len(grid.sources)
    described = grid.described() | {"metrics": metrics, "seed": key, "level": grid.outline["level"]}
    done = run_plan(grid.sources, grid.methods, functions, counts, options, ("study", described, grid.outline))
    result = Study.of(grid.outline, done.pieces, replicates, done.notes, done.plan, **done.timings)
    if troubles := result.troubles():
        fits = replicates * len(grid.sources) * len(grid.methods)
        what = "replicates" if fits == replicates else "fits"
        warnings.warn(f"Of {fits} {what}, {troubles}.", ConvergenceWarning, stacklevel=3)
    return result


RUNNER: ContextVar[Callable[..., Study]] = ContextVar("runner", default=run_grid)
"""``statespace study`` sets this, to give the studies of a script their folder, cluster and progress bar."""
