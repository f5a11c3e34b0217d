"""The tables of the papers on tracking a density, and on tracking a mode."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from statespace.core.model.base import Params
from statespace.models.density import simulate_growth, simulate_path, track_density, track_modes
from statespace.studies.papers.rivals import kde_score, p_spline_score
from statespace.studies.papers.table import Figure, Paper, column, mean
from statespace.studies.result import Study

ENDS = (0.0, 2.4)
TRACKERS: dict[str, Params] = {
    "tracker": {},
    "plain walk": {"walk": "plain"},
    "plain walk, variance 0.003": {"walk": "plain", "params": {"step_variance": 0.003}},
}
LOST = 2.0
"""A track is lost if it is ever this far from the mode: five standard deviations along the cloud's long axis."""


def held_out_scores(t: pd.Series, radius: pd.Series, test: Any) -> Params:
    """Each method's mean log density at the ``test`` rows, from the others. Radii are shares of their frame's mean."""
    x = radius / radius.groupby(t).transform("mean")
    scores = {
        label: track_density(t[~test], x[~test], range=ENDS, **options).log_score(t[test], x[test]).mean()
        for label, options in TRACKERS.items()
    }
    pairs = [(x[~test & (t == time)].to_numpy(), x[test & (t == time)].to_numpy()) for time in t[test].unique()]
    rivals = {"KDE": kde_score, "P-spline": p_spline_score}
    return scores | {label: np.concatenate([f(*pair, ENDS) for pair in pairs]).mean() for label, f in rivals.items()}


def _hold_out(table: pd.DataFrame, seed: int) -> Params:
    return held_out_scores(table["time"], table["radius"], np.random.default_rng(seed).random(len(table)) < 0.1)


def _lead_figures(study: Study) -> Iterator[Figure]:
    printed = {"KDE": -24.4, "P-spline": -46.7, "plain walk": 129.8, "plain walk, variance 0.003": np.nan}
    for rival, theirs in printed.items():
        lead = column(study, "tracker") - column(study, rival)
        yield Figure(rival, "the tracker's lead, a particle", *mean(lead))
        if np.isfinite(theirs):
            yield Figure(rival, "the same, in all", *mean(lead * column(study, "held out")), 196.1 - theirs)


HELD_OUT = Paper(
    "The density paper's Table 2, in nats. Its video is not public, so ours is simulated, and only the order compares.",
    {
        "engine": _hold_out,
        "simulator": lambda truth, design, seed: simulate_growth(seed=seed),
        "metrics": {"held out": lambda estimate, table, truth: len(table) / 10},
        "replicates": 10,
    },
    _lead_figures,
)


def follow_mode(table: pd.DataFrame, **settings: Any) -> Params:
    """Scored from the 450th of the 1,500 points."""
    found = track_modes(table["time"], table[["x", "y"]].to_numpy(), **settings).mode
    distances = np.linalg.norm(found - table[["mode_x", "mode_y"]].to_numpy(), axis=1)[449:]
    return {"squared distance": (distances**2).mean(), "lost": (distances > LOST).any()}


def _mode_figures(study: Study) -> Iterator[Figure]:
    for engine, theirs in {"default": np.nan, "the paper's": 0.1287}.items():
        yield Figure(engine, "squared distance", *mean(column(study, "squared distance", engine=engine)), theirs)
        yield Figure(engine, "lost", *mean(column(study, "lost", engine=engine)))


MODES = Paper(
    "The mode-tracking paper's §4.4 and Table 1, at its best fixed window. Ours choose the window themselves.",
    {
        "engine": {"default": follow_mode, "the paper's": functools.partial(follow_mode, drift=False)},
        "simulator": lambda truth, design, seed: simulate_path(start=-0.25, seed=seed),
        "replicates": 100,
    },
    _mode_figures,
)
