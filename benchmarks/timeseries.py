"""Structural series, SARIMA and hidden regimes, against statsmodels, statsforecast and hmmlearn."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import statespace as ss
from benchmarks.non_gaussian import quiet_fit
from benchmarks.regime_models import GaussianHMM
from benchmarks.table import against, show, within
from benchmarks.timing import once, race
from statespace.models.timeseries import SARIMA, Seasonal, Structural, Trend

ML = ss.MaximumLikelihood()
STATSFORECAST = """
import json, sys, time, numpy
from statsforecast.models import ARIMA
y, times = numpy.array(json.load(sys.stdin)), []
for _ in range(8):
    started = time.perf_counter()
    ARIMA(order=(0, 1, 1), season_length=12, seasonal_order=(0, 1, 1)).fit(y)
    times.append(time.perf_counter() - started)
print(min(times[1:]))
"""


def monthly(rng, rows):
    """A trend and a dummy season, of any scale, whose noises are drawn afresh and are often zero."""
    level_sd, slope_sd, seasonal_sd = np.array([0.5, 0.03, 0.15]) * rng.lognormal(0, 0.7, 3) * (rng.random(3) > 0.2)
    trend = np.cumsum(rng.normal(0, 0.2) + np.cumsum(rng.normal(0, slope_sd, rows)) + rng.normal(0, level_sd, rows))
    season = list(rng.normal(0, 2, 11))
    for noise in rng.normal(0, seasonal_sd, rows):
        season.append(noise - sum(season[-11:]))
    return 10 ** rng.uniform(-1, 3) * (50 + trend + season[11:] + rng.normal(size=rows))


def airline():
    """A second fit of the airline model by maximum likelihood, with standard errors; the best of seven."""
    y, model = np.log(air2_data), SARIMA((0, 1, 1), (0, 1, 1, 12))
    data, peer = ss.Data(y), sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    found, best = race(
        {"ours": lambda: ss.fit(model, data, ML).log_likelihood, "peer": lambda: peer.fit(disp=0).llf}, 7
    )
    assert abs(found["ours"] - found["peer"]) < 0.01
    ours = show(1e3 * best["ours"], "ms")
    yield against(
        "the airline model", ours, f"statsmodels, {show(1e3 * best['peer'], 'ms')}", best["peer"] / best["ours"], 10
    )
    command = [os.environ.get("STATSFORECAST_PYTHON", sys.executable), "-c", STATSFORECAST]
    seconds = float(subprocess.run(command, input=json.dumps(y.tolist()), stdout=-1, text=True, check=True).stdout)
    yield against("the airline model", ours, f"statsforecast, {show(1e3 * seconds, 'ms')}", seconds / best["ours"], 1)


def daily():
    """A second fit of a trend, a week and a year of six harmonics, to 3,652 days."""
    rng, t = np.random.default_rng(1), np.arange(3652)
    year = 4 * np.sin(2 * np.pi * t / 365.25) + np.cos(6 * np.pi * t / 365.25)
    data = ss.Data(
        0.01 * t + np.cumsum(rng.normal(0, 0.15, len(t))) + year + rng.normal(size=7)[t % 7] + rng.normal(size=len(t))
    )
    model = Structural(Trend(), Seasonal(7), Seasonal(365.25))
    found, best = race({"ours": lambda: quiet_fit(model, data, ML).diagnostics["converged"]}, 3)
    assert found["ours"]
    yield within("a week and a year of seasons on ten years of days", best["ours"], "s", 3)


def regimes():
    """A second fit of four Gaussian regimes to 100,000 rows. Both sides begin at one rough guess, and run to 1e-3."""
    from hmmlearn import hmm

    model, eye = GaussianHMM(4), np.eye(4)
    truth = {"moves": 0.92 * eye + 0.02, "mean": np.array([-2.0, -0.5, 1.0, 3.0]), "sd": np.array([1.0, 0.6, 0.8, 1.5])}
    data = ss.simulate(model, truth, ss.Data(t=np.arange(100_000)))
    y = np.asarray(data.y)
    start = {"moves": 0.6 * eye + 0.1, "mean": np.quantile(y, [0.125, 0.375, 0.625, 0.875]), "sd": np.full(4, y.std())}

    def peer(implementation):
        options = {"n_iter": 1000, "tol": 1e-3, "params": "tmc", "init_params": "", "implementation": implementation}
        found = hmm.GaussianHMM(4, **options)
        found.startprob_, found.transmat_ = np.full(4, 0.25), start["moves"]
        found.means_, found.covars_ = start["mean"][:, None], start["sd"][:, None] ** 2
        return found.fit(y[:, None]).monitor_.history[-1]

    fits = {"ours": lambda: ss.fit(model, data, ss.MaximumLikelihood(tolerance=1e-3), start=start).log_likelihood}
    found, best = race(fits | {name: lambda name=name: peer(name) for name in ("log", "scaling")}, 2)
    for name, words in (("log", "hmmlearn"), ("scaling", "hmmlearn with scaling")):
        assert abs(found["ours"] - found[name]) < 0.05
        theirs = f"{words}, {show(best[name], 's')}"
        yield against("four regimes", show(best["ours"], "s"), theirs, best[name] / best["ours"], 3)


def thousand():
    """`statespace forecast --series` on 1,000 series of 120 months, in a new process with no cache."""
    rng, months = np.random.default_rng(1), pd.date_range("2010-01-01", periods=120, freq="MS")
    table = pd.concat(pd.DataFrame({"item": f"item {n}", "month": months, "y": monthly(rng, 120)}) for n in range(1000))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "many.csv", index=False)
        command = [sys.executable, "-m", "statespace", "forecast", "many.csv", "--series", "item", "--steps", "12"]
        seconds = once(lambda: subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True).returncode)[1]
    yield within("1,000 monthly series, from file to forecasts", seconds, "s", 60)


def simulated(count=200, rows=144, steps=12, seed=6000):
    """The coverage of forecasts, and each maximum beside statsmodels', both scored by our likelihood."""
    model, rng = Structural(Trend(), Seasonal(12)), np.random.default_rng(seed)
    covered, gains = [], []
    for _ in range(count):
        y = monthly(rng, rows + steps)
        data = ss.Data(y[:rows])
        fit = quiet_fit(model, data, ML)
        ahead = ss.forecast(model, data, fit, steps)
        covered.append(np.mean((ahead.lower < y[rows:]) & (y[rows:] < ahead.upper)))
        with warnings.catch_warnings(action="ignore"):
            peer = sm.tsa.UnobservedComponents(y[:rows], "lltrend", seasonal=12, use_exact_diffuse=True).fit(disp=0)
        theirs = dict(zip(("noise_sd", "level_sd", "slope_sd", "seasonal_sd"), np.sqrt(peer.params), strict=True))
        gains.append(fit.log_likelihood - float(ss.log_likelihood(model, data, theirs)))
    print(f"95% intervals cover {np.mean(covered):.3f} ± {np.std(covered) / count**0.5:.3f}")
    print(
        f"Against statsmodels, the least gain is {min(gains):.4f}, and {np.sum(np.array(gains) > 0.01)} are over 0.01"
    )
