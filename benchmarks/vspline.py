"""The V-spline on the four signals of §2.4 of Cao's thesis, against SciPy's smoothing spline of the positions."""

import functools

import statespace as ss
from benchmarks.timing import once, peak_gb, race, show_ratio
from statespace.models.trajectory import simulate_signal
from statespace.studies.papers.trajectory import by_scipy, by_vspline


def main():
    table = simulate_signal("heavisine")
    _, seconds, first = race({"ours": lambda: by_vspline(table), "scipy": lambda: by_scipy(table)}, rounds=5)
    print(f"  ours {seconds['ours']:.3f} s, and {first['ours']:.1f} s to compile; SciPy {seconds['scipy']:.3f} s")
    show_ratio("against SciPy", seconds["scipy"] / seconds["ours"], 10)
    for points in (100_000, 1_000_000):
        fit = functools.partial(by_vspline, simulate_signal("heavisine", points))
        print(f"  {points:,} points: {min(once(fit)[1] for _ in range(2)):.1f} s; peak {peak_gb():.2f} GB (target 2)")
    print(ss.reproduce("vspline"), "Targets: at most 0.3 of SciPy's error, and never worse than it.", sep="\n")


if __name__ == "__main__":
    main()
