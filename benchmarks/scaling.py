"""Time and memory of ``ss.filter`` on the 2 × 2 model, up to a million steps."""

import functools

import statespace as ss
from benchmarks.problems import TRUTH, TwoByTwo, two_by_two_data
from benchmarks.table import within
from benchmarks.timing import peak_gb, race


def speed():
    """The model of 2 states; the best of five."""

    def final_mean(data):
        return ss.filter(TwoByTwo(), data, TRUTH).mean[-1]

    runs = {steps: functools.partial(final_mean, two_by_two_data(steps)) for steps in (100_000, 1_000_000)}
    _, seconds = race(runs, rounds=5)
    for steps, taken in seconds.items():
        yield within(f"`ss.filter` of {steps:,} steps", taken * 1e3, "ms")
    yield within("the process's peak memory", peak_gb(), "GB", 1)
