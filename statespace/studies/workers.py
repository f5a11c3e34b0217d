"""Who runs a study's pieces: this process's threads, or a Dask cluster."""

import functools
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from statespace.core.errors import ConvergenceWarning, InputError, import_extra
from statespace.core.method import require_count
from statespace.core.runtime import devices
from statespace.core.runtime.startup import core_count
from statespace.core.runtime.threads import one_blas_thread
from statespace.core.storage.checkpoint import Piece
from statespace.studies.plan import Plan, timed_run


class Workers(NamedTuple):
    """``submit(cell, first, last)`` begins a piece; ``size()`` says how many can run at once just now."""

    submit: Callable[[int, int, int], "Future[tuple[Piece, float]]"]
    size: Callable[[], int]


def worker_count(executor: Any, workers: int | None) -> int:
    if executor is not None:
        if not isinstance(executor, import_extra("distributed", "dask").Client):
            raise InputError(f"The executor must be a dask.distributed.Client, not {type(executor).__name__}.")
        return max(1, sum(executor.nthreads().values()))
    if workers is not None:
        require_count(workers, "The number of workers")
        return int(workers)
    available = devices.available()
    if available[0].platform != "cpu":
        return 2  # one sums up a batch while the devices run the other's
    return max(1, core_count() // len(available))


@contextmanager
def threads(plan: Plan, count: int) -> Iterator[Workers]:
    """A fit that is in doubt is counted, so it need not also warn."""
    pool, task = ThreadPoolExecutor(count), devices.in_this_setting(timed_run)
    try:
        with one_blas_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            yield Workers(lambda *span: pool.submit(task, plan, *span), lambda: count)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def cluster(plan: Plan, client: Any) -> Iterator[Workers]:
    """The plan is sent as a task, not scattered, so that the scheduler can give it again to a worker that is new."""
    try:
        packed = import_extra("cloudpickle", "dask").dumps(plan)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"The study holds something that cannot be sent to a worker ({error}).") from error
    sent, pool = client.submit(bytes, packed, pure=False), client.get_executor(pure=False)
    try:
        yield Workers(functools.partial(pool.submit, _run_packed, sent), lambda: worker_count(client, None))
    finally:
        pool.shutdown(wait=False)


_unpacking = threading.Lock()


def _run_packed(packed: bytes, cell: int, first: int, last: int) -> tuple[Piece, float]:
    with _unpacking:
        plan = _unpack(packed)
    with one_blas_thread():
        return timed_run(plan, cell, first, last)


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Plan:
    """Once in each process: a second copy of a function would be compiled again."""
    return pickle.loads(packed)
