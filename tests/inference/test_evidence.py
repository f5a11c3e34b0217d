import pytest

import statespace as ss
from tests.zoo import regression_case


@pytest.mark.parametrize("engine", [ss.PowerPosterior(), ss.TemperedSMC(1000)], ids=lambda engine: engine.name)
def test_the_evidence_and_the_posterior_are_the_exact_ones(engine):
    model, data, mean, cov, log_evidence = regression_case()
    fit = ss.fit(model, data, engine)
    assert fit.diagnostics["log_evidence_se"] < 0.08
    assert abs(fit.log_evidence - log_evidence) < 4.5 * fit.diagnostics["log_evidence_se"]
    assert fit.params["beta"] == pytest.approx(mean, abs=0.1 * cov[0, 0] ** 0.5)
    assert fit.sd["beta"] == pytest.approx(cov.diagonal() ** 0.5, rel=0.06)
