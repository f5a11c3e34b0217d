"""The particle filter, against the particles package."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import statespace as ss
from benchmarks.problems import LOOK, TRUTH, TwoByTwo, move, two_by_two_data
from benchmarks.table import against, show
from benchmarks.timing import once

ROUNDS = 5


def speed():
    """The model of 2 states; the best of five. Both resample systematically when the relative ESS is under a half."""
    model, data, eye = TwoByTwo(), two_by_two_data(), np.eye(2)
    problem = {"y": data.y, "F": move(TRUTH), "G": LOOK, "mu0": np.zeros(2), "cov0": eye}
    problem |= {"covX": TRUTH["state_sd"] ** 2 * eye, "covY": TRUTH["noise_sd"] ** 2 * eye}
    command = [os.environ.get("PARTICLES_PYTHON", sys.executable), Path(__file__).with_name("particles_peer.py")]
    ours, theirs = [], []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        print(json.dumps({name: np.asarray(x).tolist() for name, x in problem.items()}), file=peer.stdin)
        for seed in range(ROUNDS):
            print(file=peer.stdin, flush=True)
            theirs.append(json.loads(peer.stdout.readline()))
            ours.append(once(lambda seed=seed: ss.log_likelihood(model, data, TRUTH, ss.ParticleFilter(1000), seed)))
    (our_values, our_times), (their_values, their_times) = np.array(ours).T, np.array(theirs).T
    error = np.sqrt((our_values.var(ddof=1) + their_values.var(ddof=1)) / ROUNDS)
    assert abs(our_values.mean() - their_values.mean()) < 5 * error
    ours, theirs = (show(times.min() / len(data) * 1e6, "µs") for times in (our_times, their_times))
    ratio = their_times.min() / our_times.min()
    yield against("a bootstrap filter of 1,000 particles, a step", ours, f"the `particles` package, {theirs}", ratio, 8)
