"""Chapters 3 and 4 of Wong's thesis."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from statespace.core.model.base import Params
from statespace.models.emulator import branin, calibrate, minimize, simulate_calibration
from statespace.models.emulator.problems import TRUE_PARAMETERS, branin_minimizers, wave_discrepancy
from statespace.studies.papers.table import Figure, Paper, column, mean, root_mean_square
from statespace.studies.result import Study

INPUTS, NOISE_SD, TILT = 13, 3.0, 15.0

_SEARCHES = {"plain": (1.0, 0.728, 0.0407, 1.0, 0.0283), "tilted": (1.0, 0.688, 0.0569, 0.982, 0.0101)}
_SEARCH_MEASURES = {
    "exactly the two inputs": ("selected", mean),
    "RMSE of the minimum": ("minimum", root_mean_square),
    "RMSE of the minimizer": ("minimizer", root_mean_square),
    "95% set holds a minimizer": ("covered", mean),
    "area of that set": ("area", mean),
}


def _search(problem: Params, seed: int) -> Params:
    tilt, random = problem["tilt"], np.random.default_rng(problem["noise_seed"])
    found = minimize(lambda x: branin(x, tilt) + random.normal(0, NOISE_SD), [(0, 1)] * INPUTS, seed=seed)
    places, region = branin_minimizers(tilt), found.credible_set(0.95)
    return {
        "selected": found.active == [0, 1],
        "minimum": found.value - branin(places[0], tilt),
        "minimizer": np.linalg.norm(places - found.x[:2], axis=1).min(),
        "covered": region.contains(np.c_[places, np.tile(found.x[2:], (len(places), 1))]).any(),
        "area": region.volume,
    }


def _search_figures(study: Study) -> Iterator[Figure]:
    for scenario, printed in _SEARCHES.items():
        for (measure, (name, statistic)), theirs in zip(_SEARCH_MEASURES.items(), printed, strict=True):
            yield Figure(scenario, measure, *statistic(column(study, name, scenario=scenario)), theirs)


BRANIN = Paper(
    "Wong's thesis, Tables 3.1 to 3.3: Branin's function in 13 inputs. The tilt, which it does not give, is 15 x₁.",
    {
        "engine": _search,
        "simulator": lambda truth, design, seed: truth | {"noise_seed": int(seed)},
        "truth": {"plain": {"tilt": 0.0}, "tilted": {"tilt": TILT}},
        "replicates": 100,
    },
    _search_figures,
)


def _calibrate(tables: Any, seed: int) -> Params:
    found, x = calibrate(tables[0], tables[1], "y", seed=seed), np.linspace(0, 1, 101)
    table, errors = found.summary(), found.discrepancy({"x": x})["estimate"] - wave_discrepancy(x)
    ends = {f"{name}_{end}": table[end][name] for name in table.index for end in ("lower", "upper")}
    return found.params | ends | {"discrepancy": (errors**2).mean()}


def _calibration_figures(study: Study) -> Iterator[Figure]:
    for name, printed in {"theta1": (1.614e-4, 0.975, 0.0407), "theta2": (7.069e-5, 0.945, 0.0317)}.items():
        scores = study.part().scores(name)
        for measure, theirs in zip(("mse", "coverage", "width"), printed, strict=True):
            yield Figure(name, measure, *mean(scores[measure]), theirs)
    yield Figure("discrepancy", "mse", *mean(column(study, "discrepancy")), 0.0943)


CALIBRATION = Paper(
    "Wong's thesis, §4.5 and Table 4.1. Its emulator is a spline, and ours a Gaussian process with main effects.",
    {
        "engine": _calibrate,
        "simulator": lambda truth, design, seed: simulate_calibration(seed=seed),
        "truth": TRUE_PARAMETERS,
        "replicates": 200,
    },
    _calibration_figures,
)
