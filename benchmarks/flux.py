"""The broken power law: Tables 5.1 and 5.2 of Wong's thesis, and a large catalogue."""

import functools

import numpy as np

import statespace as ss
from benchmarks.timing import once, peak_gb
from statespace.core.compiled import Stopwatch, on_all_cores
from statespace.models.flux import SourceCounts, select_pieces, simulate_sources
from statespace.models.flux.simulate import SETTINGS

TARGETS = {1: 0.90, 2: 0.96, 3: 0.90, 4: 0.96}
TABLE_5_2 = {1: [4.91, 10.6], 2: [3.52, 2.60, 9.17, 10.8], 3: [3.57, 12.9, 11.1, 13.5]}
TABLE_5_2[4] = [2.72, 3.94, 4.97, 7.16, 9.74, 11.9]


def select(counts):
    found = select_pieces(counts, 1e19, 10.0)
    return np.r_[found.thresholds, found.slopes]


def tables(runs=200):
    counts = [simulate_sources(setting, seed=seed)["counts"] for setting in SETTINGS for seed in range(runs)]
    stopwatch = Stopwatch()
    found, seconds = once(lambda: on_all_cores(select, counts))
    print(f"  {len(counts)} selections: {seconds:.0f} s (target 180); {stopwatch.read()['compile_seconds']:.0f} s XLA")
    for index, (setting, (slopes, thresholds, _)) in enumerate(SETTINGS.items()):
        truth = np.r_[thresholds, slopes]
        right = np.array([x for x in found[index * runs :][:runs] if len(x) == len(truth)])
        errors = 100 * np.sqrt(((right / truth - 1) ** 2).mean(0))
        print(f"  setting {setting}: right in {len(right) / runs:.1%} (target {TARGETS[setting]:.0%})")
        print(f"    errors of τ and β: {errors.round(1)}%, or {(errors / TABLE_5_2[setting]).round(2)} of Table 5.2")


def scaling():
    for sources in (10_000, 100_000):
        table, model = simulate_sources(2, sources), SourceCounts(2)
        fit = functools.partial(ss.fit, model, ss.Data(table["counts"], area=1e19, background=10.0))
        print(f"  {sources:,} sources: {fit().diagnostics['seconds']:.1f} s; peak {peak_gb():.2f} GB (target 2)")


if __name__ == "__main__":
    tables()
    scaling()
