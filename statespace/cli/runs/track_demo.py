"""The demonstration on a simulated GPS track: one model, three engines and a study."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import statespace as ss
from statespace.cli.job import Job
from statespace.core.results.plots import panels
from statespace.models.trajectory import IntegratedOU
from statespace.models.trajectory.result import UNITS
from statespace.models.trajectory.simulate import TRACTOR
from statespace.report import Report

FIXES = 120
REPLICATES = 100

# None of these needs a gradient, which takes several times as long to compile as the likelihood does.
ENGINES = (
    ss.AdaptiveMH(draws=5000, warmup=1500, chains=2),
    ss.SelfTuningMH(draws=5000, warmup=500, chains=2),
    ss.DelayedAcceptance(draws=2500, warmup=1500, chains=2),
)


def run_track_demo(out: Path, seed: int) -> None:
    job = Job("demo", out, [], ["engines.csv", "study.csv"])
    model, design = IntegratedOU(), ss.Data(t=2.0 * np.random.default_rng(seed).geometric(0.8, FIXES).cumsum())
    with job.working("Simulating a track"):
        data, fits = ss.simulate(model, TRACTOR, design, seed), []
        for engine in ENGINES:
            job.say(f"Fitting by {engine.name}")
            fits.append(ss.fit(model, data, engine, seed))
        job.say("Smoothing the path")
        states = ss.smooth(model, data, fits[0])
        job.say(f"Simulating and fitting {REPLICATES} more tracks")
        study = ss.study(
            model,
            ss.Laplace(differences=True),
            truth=TRACTOR,
            design=design,
            replicates=REPLICATES,
            seed=seed,
            batch_size=1,
        )

        job.say("Writing the results")
        errors = {name: _distance(path, data.latent) for name, path in (("fixes", data.y), ("smoothed", states.mean))}
        headline = (
            f"On a simulated track of {FIXES} GPS fixes, smoothing cut the mean error "
            f"from {errors['fixes']:.1f} m to {errors['smoothed']:.1f} m."
        )
        estimates, performance = _estimates(fits), study.summary()[["truth", "bias", "rmse", "coverage"]]
        report = job.report("One model, three engines and a study", headline)
        report.figure(_plot_path(data, states), "A slow vehicle, seen every few seconds by an ordinary receiver.")
        _describe_engines(report, estimates, fits)
        _describe_study(report, study)
        engines = pd.concat({fit.engine: fit.summary() for fit in fits}, names=["engine"])
        tables = {"engines.csv": engines.reset_index(), "study.csv": study.summary().reset_index()}
        facts = {"engines": estimates.to_dict(), "study": study.summary().to_dict("index"), "mean_error": errors}
        job.write(fits[0], report, tables, **facts, seed=seed)
    job.show(headline, estimates, performance.rename_axis(f"{REPLICATES} replicates"))


def _distance(path: ArrayLike, truth: ArrayLike) -> float:
    return float(np.hypot(*(np.asarray(path) - np.asarray(truth))[:, :2].T).mean())


def _estimates(fits: list[ss.Fit]) -> pd.DataFrame:
    return pd.DataFrame({"truth": TRACTOR} | {fit.engine: fit.params for fit in fits}).rename_axis("parameter")


def _describe_engines(report: Report, estimates: pd.DataFrame, fits: list[ss.Fit]) -> None:
    report.heading("Three engines")
    report.text("The model, IntegratedOU, is written once. Each engine draws from the same posterior in its own way.")
    report.table(estimates.assign(unit=UNITS), "Posterior means.")
    report.figure(_plot_posteriors(fits), "Each engine's posterior, with the truth in black.")


def _describe_study(report: Report, study: ss.Study) -> None:
    report.heading("A study")
    report.text(f"{REPLICATES} more tracks were simulated from the same truth, and each was fitted by {study.engine}.")
    shown = ["truth", "bias", "bias_mcse", "rmse", "coverage", "coverage_mcse"]
    report.table(study.summary()[shown], "Coverage is that of the 95% intervals; mcse is the Monte Carlo error.")
    figure = study.plot()
    for axis, name in zip(figure.axes, study.truth.index, strict=True):
        axis.set_xlabel(f"{name} ({UNITS[name]})")
    report.figure(figure, "The estimates from all the replicates.")


def _plot_path(data: ss.Data, states: ss.States) -> Figure:
    figure, ((axis,),) = panels(1, height=5)
    start = np.asarray(data.latent)[0, :2]
    truth, fixes, path = ((np.asarray(x)[:, :2] - start).T for x in (data.latent, data.y, states.mean))
    axis.plot(*fixes, ".", color="0.55", markersize=4, label="fixes")
    axis.plot(*truth, color="black", linewidth=0.7, label="true path")
    axis.plot(*path, color="C1", linewidth=1.2, label="smoothed path")
    axis.set(xlabel="east (m)", ylabel="north (m)")
    axis.set_aspect("equal", adjustable="datalim")
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    return figure


def _plot_posteriors(fits: list[ss.Fit]) -> Figure:
    figure, axes = panels(2, 3, height=2.0)
    for axis, (name, truth) in zip(axes.flat, TRACTOR.items(), strict=False):
        edges = np.histogram_bin_edges(fits[0].draws[name], 30)
        for fit in fits:
            axis.hist(fit.draws[name].ravel(), edges, density=True, histtype="step", label=fit.engine)
        axis.axvline(truth, color="black")
        axis.set(xlabel=f"{name} ({UNITS[name]})", ylabel="density", yticks=[])
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), frameon=False, loc="center")
    axes[-1, -1].set_axis_off()
    return figure
