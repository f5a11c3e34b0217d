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
from statespace.core.storage.checkpoint import Checkpoint
from statespace.core.storage.description import describe
from statespace.core.storage.files import PathLike
from statespace.inference.choose import require_level
from statespace.studies.grid import Grid, crossed
from statespace.studies.methods import Function
from statespace.studies.plan import Plan
from statespace.studies.result import Study
from statespace.studies.schedule import OnProgress, reporting, run_pieces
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
    """Simulate data sets from ``truth``, fit each, and see how well the truth is recovered. No fit is told it.

    Each of the first five arguments may be a list, or a dict by label, and all are crossed. Every model and engine sees
    the same data sets. A replicate's random numbers depend only on the seed, its truth and design, and its index.

    Args:
        engine: an engine; or an estimator, ``function(data)``, which returns a dict of estimates or a ``Fit``.
        truth: a dict of values, a ``Fit``, or ``"prior"`` for a new draw in each replicate.
        design: the times and inputs. If it has a ``y``, its missing values are missing in every replicate.
        simulator: the model that makes the data, by default the first one; or ``function(truth, design, seed)``.
        metrics: by name, functions ``(estimate, data, truth)`` that return a number, an array or a dict of them.
        level: the probability that each interval is to hold.
        checkpoint: a folder for finished batches. Run again, the study goes on from them.
        executor: a ``dask.distributed.Client``; by default the study runs on ``workers`` threads, one for each core.
        memory: the bytes that the batches of one process may take together.
        batch_size: how many replicates run in lockstep and are saved together, in place of what suits the memory.
        progress: whether to draw a bar; or a function that is told how many replicates are done, and of how many.
    """
    if not isinstance(metrics, Mapping | None):
        raise InputError(f"The metrics must be a dict of functions by name, not {type(metrics).__name__}.")
    key = as_key(seed)
    grid = crossed(model, engine, truth, design, simulator, key, require_level(level))
    options = Options(replicates, checkpoint, executor, workers, memory, batch_size, progress)
    return RUNNER.get()(grid, dict(metrics or {}), key, options)


def run_grid(
    grid: Grid,
    metrics: dict[str, Any],
    key: Any,
    options: Options,
) -> Study:
    replicates, checkpoint, executor, workers, memory, batch_size, progress = options
    require_count(replicates, "The number of replicates")
    require_count(1 if batch_size is None else batch_size, "The batch size")
    if not isinstance(memory, numbers.Real) or not memory >= 1e5:
        raise InputError(f"The memory is in bytes, such as 2e9, but is {memory!r}.")
    count, functions = worker_count(executor, workers), [Function.of(*metric) for metric in metrics.items()]
    sharing = count if executor is None else max(executor.nthreads().values(), default=1)
    plan = Plan(grid.sources, grid.methods, functions, -(-replicates // count), memory / sharing, batch_size)
    folder, stopwatch = None, compiled.Stopwatch()
    if checkpoint is not None:
        settings = {"metrics": metrics, "seed": key, "level": grid.outline["level"]}
        folder = Checkpoint.of(checkpoint, "study", describe(grid.described() | settings), grid.outline)
    with threads(plan, count) if executor is None else cluster(plan, executor) as pool, reporting(progress) as report:
        pieces = run_pieces(plan, replicates, pool, folder, report)
    redone = [f"The batch {name} was damaged, so it was run again." for name in (folder.damaged if folder else [])]
    result = Study.of(grid.outline, pieces, replicates, redone, plan, **stopwatch.read())
    if troubles := result.troubles():
        fits = replicates * len(grid.sources) * len(grid.methods)
        what = "replicates" if fits == replicates else "fits"
        warnings.warn(f"Of {fits} {what}, {troubles}.", ConvergenceWarning, stacklevel=3)
    return result


RUNNER: ContextVar[Callable[..., Study]] = ContextVar("runner", default=run_grid)
"""``statespace study`` sets this, to give the studies of a script their folder, cluster and progress bar."""
