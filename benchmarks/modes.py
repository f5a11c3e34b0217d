"""Mode tracking on the ellipse of the paper's §4.4, scored from the 450th of its 1,500 points."""

import functools

import numpy as np

import statespace as ss
from benchmarks.table import within
from benchmarks.timing import race
from statespace.models.density import simulate_path, track_modes
from statespace.studies.papers.catalog import paper
from statespace.studies.papers.density import follow_mode


def skewed(truth, design, seed):
    """Gamma noise, whose mean is 0.125 from the mode."""
    table = simulate_path(start=-0.25, seed=seed)
    noise = 0.25 * (np.random.default_rng([seed, 1]).gamma(3, size=(2, len(table))) - 2)
    return table.assign(x=table["mode_x"] + noise[0], y=table["mode_y"] + noise[1])


def second_cluster(truth, design, seed):
    table = simulate_path(start=-0.25, seed=seed)
    moved = np.random.default_rng([seed, 1]).random(len(table)) < 0.25
    return table.assign(x=table["x"] + 2.5 * moved, y=table["y"] + 1.5 * moved)


def speed():
    """`track_modes` at its defaults, on a cloud of points that moves round an ellipse."""
    tables = {points: simulate_path(points=points) for points in (1500, 15_000)}
    _, seconds = race({n: lambda d=d: track_modes(d["time"], d[["x", "y"]]).mode for n, d in tables.items()}, 1)
    yield within("the mode of 1,500 points", seconds[1500], "s")
    yield within("ten times the points", seconds[15_000] / seconds[1500], "×")


def errors():
    print(ss.reproduce("modes"), "Targets: 0.035 and 0.085, with no track lost.", sep="\n")
    validated = functools.partial(follow_mode, drift=False, window="cross-validation")
    print(ss.study(**paper("modes").study | {"engine": {"cross-validated": validated}, "replicates": 10}))
    print(ss.study(engine=follow_mode, simulator=[skewed, second_cluster], replicates=10))
