"""NUTS by nutpie on pymc-extras' structural model, run by a Python that has them. It reads y, and prints the draws."""

import json
import sys
import time

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace import structural

problem = json.loads(sys.stdin.readline())
parts = structural.LevelTrend(order=2, innovations_order=2, name="trend")
parts += structural.TimeSeasonality(season_length=12, name="season") + structural.MeasurementError(name="noise")
system = parts.build(verbose=False)
with pm.Model(coords=system.coords) as model:
    sds = {name: pm.HalfNormal(name, 2.0) for name in ("noise_sd", "level_sd", "slope_sd", "season_sd")}
    given = {
        "initial_trend": pt.zeros(2),
        "params_season": pt.zeros(11),
        "P0": problem["spread"] ** 2 * pt.eye(13),
        "sigma_trend": pt.stack([sds["level_sd"], sds["slope_sd"]]),
        "sigma_season": sds["season_sd"],
        "sigma_noise": sds["noise_sd"],
    }
    for name, value in given.items():
        pm.Deterministic(name, value)
    months = pd.date_range("1900-01-01", periods=len(problem["y"]), freq="MS")
    system.build_statespace_graph(pd.DataFrame({"y": np.array(problem["y"])}, months))
compiled, started = nutpie.compile_pymc_model(model), time.perf_counter()
trace = nutpie.sample(compiled, **problem["settings"], seed=0, progress_bar=False)
seconds = time.perf_counter() - started
print(json.dumps({"seconds": seconds, "draws": {name: trace.posterior[name].values.tolist() for name in sds}}))
