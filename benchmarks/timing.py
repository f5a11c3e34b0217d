"""Time and memory."""

import resource
import sys
import time

import jax


def once(function):
    """The result, and the seconds that it took."""
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - started


def race(functions, rounds=15, calls=1):
    """For each function: its result, and its best time after the first call.

    The functions take turns of so many calls, so that a busy spell on the machine hits them all alike.
    """
    results = {name: once(function)[0] for name, function in functions.items()}
    times = [{name: min(once(f)[1] for _ in range(calls)) for name, f in functions.items()} for _ in range(rounds)]
    best = {name: min(row[name] for row in times) for name in functions}
    return results, best


def peak_gb(children=False):
    return resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
