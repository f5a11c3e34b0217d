"""The on-line engines on §4.4 of Cao's thesis, and the sliding window on simulated GPS tracks."""

import time

import numpy as np
from scipy import stats

import statespace as ss
from benchmarks.table import within
from benchmarks.timing import peak_gb
from statespace.extend import on_all_cores
from statespace.models.trajectory import IntegratedOU
from statespace.models.trajectory.simulate import TRACTOR


def track(seed, fixes):
    return ss.simulate(IntegratedOU(), TRACTOR, ss.Data(t=np.arange(fixes) / 10), seed)


def speed(fixes=600):
    """`IntegratedOU` under a `SlidingWindow` of 100 rows and 10,000 iterations, once the window is full."""
    stream, y = ss.online(IntegratedOU(), engine=ss.SlidingWindow()), np.asarray(track(0, fixes).y)
    seconds, memory = [], []
    for row in range(fixes):
        started = time.perf_counter()
        stream.update(y[row], row / 10)
        seconds.append(time.perf_counter() - started)
        memory.append(peak_gb())
    yield within("a GPS fix, learning the parameters", np.mean(seconds[100:]) * 1e3, "ms", 100)
    yield within("the memory gained from the 150th fix to the 600th", (memory[-1] - memory[150]) * 1e3, "MB")


def errors():
    print(ss.reproduce("online"))


def coverage(tracks=16, fixes=250):
    def covered(seed):
        data, stream = track(seed, fixes), ss.online(IntegratedOU(), engine=ss.SlidingWindow(), seed=seed)
        found = [stream.update(y, t) for y, t in zip(np.asarray(data.y), np.asarray(data.t), strict=True)]
        misses = np.asarray(data.latent) - [now.mean for now in found]
        distances = [
            [miss[part] @ np.linalg.solve(now.cov[part, part], miss[part]) for part in (slice(2), slice(2, 4))]
            for miss, now in zip(misses, found, strict=True)
        ]
        return (np.array(distances) < stats.chi2.ppf(0.95, 2)).mean(0)

    shares = np.array(on_all_cores(covered, range(tracks)))
    for what, share in zip(("position", "velocity"), shares.T, strict=True):
        print(f"  95% regions cover the {what} {share.mean():.1%} ± {stats.sem(share):.1%} (target 93–97%)")
