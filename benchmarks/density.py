"""The Poisson-spline tracker: its speed, its held-out score, and its control chart."""

import numpy as np
import pandas as pd

import statespace as ss
from benchmarks.density_peers import algorithm_1
from benchmarks.table import against, show, within
from benchmarks.timing import race
from benchmarks.tracks import FOLDER
from statespace.models.density import PoissonSpline, bin_frames, simulate_growth, track_density
from statespace.models.density.curves import Densities
from statespace.models.density.filtering import filter_frames
from statespace.studies.papers.density import held_out_scores


def binned(frames):
    table = simulate_growth(frames)
    return bin_frames(table["frame"], table["radius"], normalize=True, range=(0, 2))


def speed():
    """1,149 frames with 20 splines and 21 bins, against the published filter written in NumPy; the best of 15."""
    model, frames, longer = PoissonSpline(), binned(1149), binned(11_490)
    p, data = ss.fit(model, binned(300).data).params, frames.data
    stream, rows = ss.online(model, p), frames.counts.astype(float)

    def update():
        for row, total in zip(rows, rows.sum(1), strict=True):
            stream.update(row, total=total)

    results, seconds = race(
        {
            "NumPy": lambda: algorithm_1(model, p, frames.counts, frames.t),
            "the tracker's filter": lambda: filter_frames(model, p, frames.counts, frames.t),
            "`ss.filter`, with its innovations": lambda: ss.filter(model, data, p),
            "one `update` of `ss.online`": update,
            "longer": lambda: filter_frames(model, p, longer.counts, longer.t),
        }
    )
    for ours, theirs in zip(results["the tracker's filter"], results["NumPy"], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6, rtol=1e-6)
    each = {name: show(taken / 1149 * 1e6, "µs") for name, taken in seconds.items()}
    for name, target in zip(list(seconds)[1:4], (10, None, 2), strict=True):
        yield against(
            f"{name}, a frame", each[name], f"NumPy, {each['NumPy']}", seconds["NumPy"] / seconds[name], target
        )
    yield within("ten times the frames", seconds["longer"] / seconds["the tracker's filter"], "×")


def in_folds(name, t, radius, particle):
    """Ten folds, each of which holds a tenth of the particles out of every frame that they are in."""
    rows = []
    for fold in np.array_split(np.random.default_rng(0).permutation(particle.unique()), 10):
        row = held_out_scores(t, radius, test := particle.isin(fold))
        rows.append({label: score * test.mean() * 10 for label, score in row.items()})
    scores = pd.DataFrame(rows)
    leads = scores.rsub(scores.pop("tracker"), axis=0)
    print(f"  {name}: the tracker's lead in nats a particle, with its error between folds")
    for label in leads:
        print(f"    {label}: {leads[label].mean():+.4f} ± {leads[label].sem():.4f}")


def changes(runs=100):
    tables = (simulate_growth(seed=seed) for seed in range(runs))
    flagged = np.array([track_density(d["time"], d["radius"], normalize=True).changes["flagged"] for d in tables])
    print(f"  flagged within 20 frames in {flagged[:, 600:620].any(1).mean():.0%} of {runs} runs (target 90%)")
    print(
        f"  false alarms between the start-up and the change: {flagged[:, 287:600].mean():.4f} a frame (stated 0.001)"
    )


def held_out():
    print(ss.reproduce("density"))
    if (file := FOLDER / "distributions" / "pt_acac_insitu.csv").is_file():
        table = pd.read_csv(file)
        in_folds(file.name, table["time_s"], table["radius_nm"], table["particle"])


def approximation(frames=280):
    """The Laplace filter's error in the variances, by the self-check, and in the last frame's band, by particles."""
    for particles in ((3, 8), (15, 40), (80, 120)):
        table = simulate_growth(frames, None, particles, seed=1000)
        found = bin_frames(table["frame"], table["radius"], normalize=True, range=(0, 2))
        model = PoissonSpline()
        fit = ss.fit(model, found.data)
        both = ss.filter(model, found.data, fit), ss.smooth(model, found.data, fit, ss.ParticleFilter(2000, "twisted"))
        ours, exact = (Densities(model, found.bins, *map(np.asarray, (x.mean[-1:], x.cov[-1:]))) for x in both)
        sd, our_sd = (np.log(x.density / x.lower)[0] / 1.96 for x in (exact, ours))
        offsets, line = np.abs(np.log(ours.density / exact.density))[0] / sd, f"shift {fit.diagnostics['shift']:.2f}"
        for name, inside in (("body", exact.density[0] > 0.05 * exact.density.max()), ("all", sd > 0)):
            line += f"; {name}: center off by {offsets[inside].max():.2f} sd, width {(our_sd / sd)[inside].min():.2f}"
        print(f"{particles[0]} to {particles[1]} particles: {line}")
