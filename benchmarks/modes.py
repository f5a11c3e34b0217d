"""Mode tracking on the ellipse of the paper's §4.4, scored from the 450th of its 1,500 points."""

import numpy as np

from benchmarks.timing import race, show_ratio
from statespace.core.compiled import on_all_cores
from statespace.models.density import simulate_path, track_modes

LOST = 2.0
"""A track is lost if it is ever this far from the mode: five standard deviations along the cloud's long axis."""


def distances(seed, cloud="normal", **settings):
    table, rng = simulate_path(start=-0.25, seed=seed), np.random.default_rng([seed, 1])
    points, mode = table[["x", "y"]].to_numpy(), table[["mode_x", "mode_y"]].to_numpy()
    if cloud == "skewed":
        points = mode + 0.25 * (rng.gamma(3, size=mode.shape) - 2)
    elif cloud == "a quarter in a second cluster":
        points = points + (rng.random((len(points), 1)) < 0.25) * np.array([2.5, 1.5])
    return np.linalg.norm(track_modes(table["time"], points, **settings).mode - mode, axis=1)[449:]


def main():
    tables = {points: simulate_path(points=points) for points in (1500, 15_000)}
    _, seconds, first = race({n: lambda d=d: track_modes(d["time"], d[["x", "y"]]).mode for n, d in tables.items()}, 1)
    print(f"  1,500 points: {seconds[1500]:.1f} s; {first[1500]:.1f} s more the first time")
    show_ratio("ten times the points", seconds[15_000] / seconds[1500])
    for label, runs, settings in [
        ("default (target 0.035)", 100, {}),
        ("the paper's estimator (target 0.085)", 100, {"drift": False}),
        ("the same, cross-validated", 10, {"drift": False, "window": "cross-validation"}),
        ("skewed, with its mean 0.125 away", 10, {"cloud": "skewed"}),
        ("a quarter in a second cluster", 10, {"cloud": "a quarter in a second cluster"}),
    ]:
        found = np.array(on_all_cores(lambda seed, settings=settings: distances(seed, **settings), range(runs)))
        print(f"  {label}: mean squared distance {(found**2).mean():.4f}; lost {(found > LOST).any(1).sum()} of {runs}")


if __name__ == "__main__":
    main()
