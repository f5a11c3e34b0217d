"""The particles package's bootstrap filter, in an environment of its own: a JSON problem in, a run for each line."""

import json
import sys
import time

import numpy as np
import particles
from particles import kalman, state_space_models

problem = {name: np.array(value) for name, value in json.loads(sys.stdin.readline()).items()}
y = problem.pop("y")
model = kalman.MVLinearGauss(**problem)
for _ in sys.stdin:
    run = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=list(y)), N=1000, collect="off")
    started = time.perf_counter()
    run.run()
    print(json.dumps([run.logLt, time.perf_counter() - started]), flush=True)
