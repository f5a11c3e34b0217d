import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from tests.zoo import LocalLevel, level_data, regression_case

QUICK = ss.MaximumLikelihood(differences=True)


@pytest.mark.parametrize("method", ["parametric", "residual", pytest.param("case", marks=pytest.mark.slow)])
def test_each_method_gives_its_textbook_errors(method):
    model, data, *_ = regression_case()
    design, y = np.c_[np.ones(40), data.inputs["x"]], np.asarray(data.y)
    hat = np.linalg.pinv(design)
    squares = (y - design @ hat @ y) ** 2
    variances = {"parametric": 0.25, "residual": squares.mean(), "case": squares}[method]
    found = ss.bootstrap(model, data, QUICK, method=method, replicates=1000, batch_size=1).summary()
    assert_allclose(found["estimate"], hat @ y, rtol=1e-5)
    assert_allclose(found["sd"], np.sqrt((hat**2 * variances).sum(1)), rtol=0.1)
    assert (found["bias"].abs() < 0.15 * found["sd"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_resampled_innovations_give_about_the_hessians_errors():
    found = ss.bootstrap(LocalLevel(), level_data(300), QUICK, method="residual", replicates=300)
    assert_allclose(found.summary()["sd"], found.fit.summary()["sd"], rtol=0.25)


def test_dependent_rows_are_not_resampled():
    with pytest.raises(ss.EngineError, match="parametric would work"):
        ss.bootstrap(LocalLevel(), level_data(), method="case")


def test_compare_gives_the_criteria_and_refuses_other_data():
    def fit(size, value, rows=100):
        return dataclasses.replace(
            ss.Fit.of_values({}, "M", "E", rows=rows, free_parameters=size), log_likelihood=value
        )

    table = ss.compare({"small": fit(1, -50.0), "large": fit(3, -47.0)})
    assert_allclose(table[["aic", "bic"]], [[102, 100 + np.log(100)], [100, 94 + 3 * np.log(100)]])
    assert_allclose(table["probability"]["large"], 1 / (1 + 100 / np.exp(3)))
    assert list(ss.compare(fit(1, -5.0), fit(2, -4.0)).index) == ["M 1", "M 2"]
    with pytest.raises(ss.InputError, match="not to the same data"):
        ss.compare([fit(1, -5.0), fit(1, -5.0, rows=99)])
