"""Running compiled code on every core."""

import contextvars
import functools
import importlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from statespace.core.runtime import devices
from statespace.core.runtime.startup import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # whose LAPACK is the one that JAX calls
    return ThreadpoolController().select(user_api="blas")


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, inside a ``with`` block.

    Use it for small matrices, or when the cores are taken: there the threads of BLAS spend their time on each other.
    The limit is the process's, so the first thread to ask sets it, and the last to leave lifts it.

    Yields:
        Nothing.
    """
    with _blas_lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


def on_all_cores(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map a task that calls compiled code over threads, one for each core.

    That runs in parallel because a compiled loop uses one core and frees the interpreter.

    Args:
        task: a function of one item.
        items: the items.

    Returns:
        The results in order, with JAX's arrays turned to NumPy's.
    """
    pool, context = ThreadPoolExecutor(core_count()), contextvars.copy_context()
    try:
        with one_blas_thread():
            carried = devices.in_this_setting(lambda item: jax.device_get(context.copy().run(task, item)))
            return list(pool.map(carried, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
