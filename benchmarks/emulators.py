"""Emulators: chapters 3 and 4 of Wong's thesis, a search beside scikit-optimize's, and a large calibration."""

import warnings

import numpy as np
import pandas as pd

import statespace as ss
from benchmarks.table import against, show, within
from benchmarks.timing import once, peak_gb
from statespace.models.emulator import branin, calibrate, minimize
from statespace.models.emulator.improvement import latin_hypercube
from statespace.models.emulator.problems import BRANIN_MINIMUM
from statespace.studies.papers.emulator import INPUTS, NOISE_SD

BOX = [(0.0, 1.0)] * INPUTS


def noisy(seed):
    random = np.random.default_rng(seed)
    return lambda x: float(branin(x) + random.normal(0, NOISE_SD))


def peer():
    """The same 100 + 5 × 10 runs, by a Gaussian process, expected improvement and a constant liar."""
    import skopt

    f, search = (
        noisy(0),
        skopt.Optimizer(BOX, "GP", n_initial_points=100, initial_point_generator="lhs", acq_func="EI", random_state=0),
    )
    for size in (100, *[10] * 5):
        points = search.ask(size)
        result = search.tell(points, [f(x) for x in points])
    return skopt.expected_minimum(result, random_state=0)[1]


def speed():
    """A noisy Branin function in 13 inputs, by 100 runs and then 5 batches of 10 on each side."""
    (first, cold), (_, warm) = (once(lambda seed=seed: minimize(noisy(seed), BOX, seed=seed).value) for seed in (0, 1))
    value, seconds = once(peer)
    ours = f"{show(cold, 's')}, minimum off by {abs(first - BRANIN_MINIMUM):.1f}"
    theirs = f"scikit-optimize, {show(seconds, 's')}, off by {abs(value - BRANIN_MINIMUM):.1f}"
    yield against("a search, compiling included", ours, theirs, seconds / cold, 5)
    yield against("a later one in the same process", show(warm, "s"), "the same", seconds / warm, 5)


def search():
    print(ss.reproduce("branin"), "Targets: 95% selected; 0.75; 0.041; 95% held, at an area near 0.028.", sep="\n")


def calibration():
    print(ss.reproduce("calibration"), "Targets: 9e-5 and 6e-5; 92–99% covered; no wider than published.", sep="\n")


def currin(x, a):
    """The exponential function of Currin et al. (1991), with its second input as the parameter."""
    rational = (2300 * x**3 + 1900 * x**2 + 2092 * x + 60) / (100 * x**3 + 500 * x**2 + 4 * x + 20)
    return (1 - np.exp(-1 / (2 * a))) * rational


def lim(x, a):
    """The non-polynomial function of Lim et al. (2002), likewise."""
    return ((30 + 5 * x * np.sin(5 * x)) * (4 + np.exp(-5 * a)) - 100) / 6


def bateman(x, absorption, elimination):
    """A drug's concentration over eight hours, after a dose by mouth."""
    fast, slow = 0.6 + absorption, 0.1 + 0.3 * elimination
    return fast / (fast - slow) * (np.exp(-8 * slow * x) - np.exp(-8 * fast * x))


FEW_RUNS = [(lim, {"a": 0.35}, 0.05), (bateman, {"absorption": 0.45, "elimination": 0.55}, 0.005)]
FEW_RUNS += [(currin, {"a": 0.45}, 0.05)]  # the method was settled with this one in view


def few_runs(sets=100):
    """Coverage from 20 runs of a simulator with no noise, and 25 measurements. The target is 92%."""
    warnings.simplefilter("ignore", ss.ConvergenceWarning)
    x = np.linspace(0.02, 0.98, 25)
    for simulator, truth, noise_sd in FEW_RUNS:
        tables = []
        for seed in range(sets):
            random = np.random.default_rng(seed)
            runs = pd.DataFrame(latin_hypercube(20, 1 + len(truth), random), columns=["x", *truth])
            field = {"x": x, "y": simulator(x, **truth) + random.normal(0, noise_sd, len(x))}
            tables.append(calibrate(field, runs.assign(y=simulator(**runs)), "y", replicates=200, seed=seed).summary())
        for name, value in truth.items():
            own = pd.DataFrame([table.loc[name] for table in tables])
            covered = ((own["lower"] <= value) & (value <= own["upper"])).mean()
            sizes = f"median sd {own['sd'].median():.3f}, error {(own['estimate'] - value).abs().median():.3f}"
            print(f"  {simulator.__name__}, {name}: {covered:.0%} covered; {sizes}", flush=True)


def large():
    """`calibrate` at its defaults, with 200 field measurements and 4 parameters."""

    def simulator(x):
        return (np.sin(3 * x[:, :6] + x[:, [6, 7, 8, 9, 6, 7]] * 2) * np.arange(1, 7)).sum(1) + x[:, 8] * x[:, 9]

    random, truth = np.random.default_rng(0), [0.3, 0.6, 0.45, 0.7]
    design, settings = random.random((5000, 10)), random.random((200, 6))
    measured = simulator(np.c_[settings, np.tile(truth, (200, 1))]) + random.normal(0, 0.1, 200)
    tables = pd.DataFrame(settings).assign(y=measured), pd.DataFrame(design).assign(y=simulator(design))
    found, seconds = once(lambda: calibrate(*tables, "y"))
    print(found.summary().assign(truth=truth))
    yield within("calibrating to 5,000 runs of 10 inputs", seconds, "s", 300)
    yield within("its peak memory", peak_gb(), "GB", 4)
