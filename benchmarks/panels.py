"""Many series: fitted apart, and as a population."""

import warnings

import numpy as np

import statespace as ss
from benchmarks.problems import LEVEL, LocalLevel
from benchmarks.study import peer_fit
from benchmarks.table import Row, against, show, within
from benchmarks.timing import once, peak_gb


def walks(lengths, level_sds, rng):
    return [
        1000 + np.cumsum(rng.normal(0, sd, rows)) + rng.normal(0, LEVEL["noise_sd"], rows)
        for rows, sd in zip(lengths, np.broadcast_to(level_sds, len(lengths)), strict=True)
    ]


def as_panel(series):
    return ss.Panel(dict(enumerate(map(ss.Data, series))))


def fit_each(panel):
    return ss.fit_each(LocalLevel(), panel, ss.MaximumLikelihood())


def speed(count=10_000):
    """Local-level series of 20 to 500 rows, fitted by maximum likelihood. The peer fits the same series. A second
    run, in the same process, adds one series of 100,000 rows."""
    rng = np.random.default_rng(0)
    series = walks(rng.integers(20, 501, count), LEVEL["level_sd"], rng)
    warnings.simplefilter("ignore")
    panel, building = once(lambda: as_panel(series))
    fits, ours = once(lambda: fit_each(panel))
    longer = ss.Panel({**panel, "long": ss.Data(walks([100_000], LEVEL["level_sd"], rng)[0])})
    _, with_long = once(lambda: fit_each(longer))
    memory = peak_gb()
    peer_fit(series[0])
    found, theirs = once(lambda: np.array([peer_fit(y) for y in series]))
    lead = fits.table["log_likelihood"] - found[:, 2]
    assert np.median(np.abs(fits.table[list(LEVEL)] / found[:, :2] - 1)) < 0.01
    print(f"  maxima lower by over 0.001 than the other's: ours {(lead < -1e-3).sum()}, theirs {(lead > 1e-3).sum()}")
    peer = f"a statsmodels loop, {show(theirs, 's')}"
    yield against(f"`fit_each` of {count:,} series, compiling included", show(ours, "s"), peer, theirs / ours, 20)
    whole = building + ours
    yield Row("the same, with making each `ss.Data`", show(whole, "s"), "the same", f"{theirs / whole:.3g}×", "")
    yield Row("`fit_each` with the long series too", show(with_long, "s"), "", "", "")
    yield within("our peak memory", memory, "GB", 2)


def shrinkage(panels=20):
    """Panels of 30 local-level series of 15 to 40 rows, whose `level_sd` is log-normal with a spread of 0.5."""
    rng, model = np.random.default_rng(1), ss.Hierarchical(LocalLevel(), ["level_sd"])
    lengths, errors = rng.integers(15, 41, 30), []
    warnings.simplefilter("ignore")
    for _ in range(panels):
        truth = 80 * np.exp(rng.normal(0, 0.5, 30))
        panel = as_panel(walks(lengths, truth, rng))
        found = [ss.fit(model, panel, engine).params["level_sd"] for engine in (ss.NUTS(), ss.MaximumLikelihood())]
        errors.append([np.sqrt(np.mean((x - truth) ** 2)) for x in (*found, fit_each(panel).table["level_sd"])])
    for name, column in zip(("NUTS", "maximum likelihood"), np.transpose(errors), strict=False):
        ratios = column / np.transpose(errors)[2]
        print(f"  RMSE by {name}: {column.mean():.1f}; ratio {ratios.mean():.2f}, at worst {ratios.max():.2f}")
    print(f"  RMSE of separate fits: {np.mean(errors, 0)[2]:.1f}")
