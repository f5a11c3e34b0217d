import numpy as np
import pytest

import statespace as ss
from tests.grid import cases

FAMILIES = {
    "`PoissonSpline`": (ss.MaximumLikelihood(differences=True), "step_variance"),
    "`IntegratedOU`": (None, "position_sd"),
    "`SourceCounts`": (None, "slopes[0]"),
    "`Particles`": (None, "count"),
    "`MultiTensor`": (ss.MaximumLikelihood(), "weights[0]"),
    "`GaussianProcess`": (None, "noise_sd"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_recovers_its_truth_in_a_study(name):
    (model, truth, design), (engine, parameter) = cases()[name][:3], FAMILIES[name]
    study = ss.study(model, engine, truth=truth, design=design, replicates=8)
    row = study.summary().loc[parameter]
    assert row["failures"] == 0
    assert np.median(study.table[parameter]) == pytest.approx(row["truth"], rel=0.5)
