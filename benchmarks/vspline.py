"""The V-spline on the four signals of §2.4 of Cao's thesis, against SciPy's smoothing spline of the positions."""

import functools

import statespace as ss
from benchmarks.table import against, show, within
from benchmarks.timing import once, peak_gb, race
from statespace.models.trajectory import simulate_signal
from statespace.studies.papers.trajectory import by_scipy, by_vspline


def speed():
    """The HeaviSine signal, with the parameters chosen on both sides; the best of five."""
    table = simulate_signal("heavisine")
    ours, theirs = race({"ours": lambda: by_vspline(table), "scipy": lambda: by_scipy(table)}, rounds=5)[1].values()
    peer = f"SciPy's smoothing spline, {show(theirs * 1e3, 'ms')}"
    yield against("a V-spline of 1,024 points", show(ours * 1e3, "ms"), peer, theirs / ours, 10)


def large():
    """The same signal, compiling included."""
    for points in (100_000, 1_000_000):
        fit = functools.partial(by_vspline, simulate_signal("heavisine", points))
        yield within(f"a V-spline of {points:,} points", once(fit)[1], "s")
    yield within("its peak memory", peak_gb(), "GB", 2)


def errors():
    print(ss.reproduce("vspline"), "Targets: at most 0.3 of SciPy's error, and never worse than it.", sep="\n")
