"""pypomp on its own Dhaka cholera model, at its defaults. Each line in, "filter" or "iterate", is one run."""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pypomp

print(json.dumps(str(Path(pypomp.__file__).parent / "data" / "dacca")), flush=True)
model = pypomp.models.dhaka()
theta = model.theta
first = [name for name in model.canonical_param_names if name.endswith("_0")]
fixed = ("rho", "c", "Y_0")
walk = pypomp.RWSigma({name: 0.02 * (name not in fixed) for name in model.canonical_param_names}, init_names=first)
for seed, line in enumerate(sys.stdin):
    started = time.perf_counter()
    if line.strip() == "filter":
        model.pfilter(J=1000, key=jax.random.key(seed), theta=theta)
        value = float(np.asarray(model.results_history[-1].logLiks).ravel()[0])
    else:
        model.mif(J=1000, M=1, rw_sd=walk, key=jax.random.key(seed), theta=theta)
        value = None
    print(json.dumps([value, time.perf_counter() - started]), flush=True)
