"""The V-spline on the four signals of §2.4 of Cao's thesis, against SciPy's smoothing spline of the positions."""

import functools

import numpy as np
from scipy.interpolate import make_smoothing_spline

from benchmarks.timing import once, peak_gb, race, show_ratio
from statespace.models.trajectory import fit_vspline, simulate_signal

TABLE_2_2 = {"blocks": (1.75, 16.44), "bumps": (1.64, 8.51), "heavisine": (1.53, 8.21), "doppler": (1.51, 8.10)}


def ours(table):
    return fit_vspline(table["time"], table["position"], table["velocity"]).position()


def scipy(table):
    return make_smoothing_spline(table["time"], table["position"])(table["time"])


def main(seeds=50):
    table = simulate_signal("heavisine")
    _, seconds, first = race({f.__name__: functools.partial(f, table) for f in (ours, scipy)}, rounds=5)
    print(f"  ours {seconds['ours']:.3f} s, and {first['ours']:.1f} s to compile; SciPy {seconds['scipy']:.3f} s")
    show_ratio("against SciPy", seconds["scipy"] / seconds["ours"], 10)
    for points in (100_000, 1_000_000):
        fit = functools.partial(ours, simulate_signal("heavisine", points))
        print(f"  {points:,} points: {min(once(fit)[1] for _ in range(2)):.1f} s; peak {peak_gb():.2f} GB (target 2)")
    print("  median true squared error × 10⁶ (target: at most 0.3 of SciPy's, and no seed worse)")
    for signal, printed in TABLE_2_2.items():
        for snr, theirs in zip((7, 3), printed, strict=True):
            tables = (simulate_signal(signal, snr=snr, seed=seed) for seed in range(seeds))
            errors = 1e6 * np.array(
                [[((f(d) - d["true_position"]) ** 2).mean() for f in (ours, scipy)] for d in tables]
            )
            mine, peer = np.median(errors, axis=0)
            worse = (errors[:, 0] > errors[:, 1]).sum()
            print(f"  {signal}, SNR {snr}: {mine:.2f} / {peer:.1f} = {mine / peer:.2f}; {worse} worse; thesis {theirs}")


if __name__ == "__main__":
    main()
