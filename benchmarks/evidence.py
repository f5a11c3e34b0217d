"""The evidence of the two radiata pine regressions, over ten seeds, against the exact values."""

import numpy as np

import statespace as ss
from benchmarks.problems import Pine
from benchmarks.tracks import FOLDER
from statespace.extend import on_all_cores

EXACT = {2: -310.1283, 3: -301.7046}


def errors(seeds=10):
    if not (file := FOLDER / "reference" / "radiata_pine.dat").is_file():
        print(f"  skipped: there is no {file}")
        return
    table = np.loadtxt(file)
    for engine in (ss.PowerPosterior(), ss.TemperedSMC()):

        def miss(case, engine=engine):
            fit = ss.fit(Pine(), ss.Data(table[:, 1], x=table[:, case[0]]), engine, case[1] + seeds * case[0])
            return fit.log_evidence - EXACT[case[0]], fit.diagnostics["log_evidence_se"]

        misses, stated = np.array(on_all_cores(miss, [(column, seed) for column in EXACT for seed in range(seeds)])).T
        print(
            f"  {engine.name}: largest error {np.abs(misses).max():.3f} (target 0.1); "
            f"root mean square {np.mean(misses**2) ** 0.5:.3f}, stated {np.mean(stated**2) ** 0.5:.3f}"
        )
