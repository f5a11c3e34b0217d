"""Rolling-origin forecasts, against dense normal algebra and against exact distributions of counts."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import statespace as ss
from tests import zoo


def test_each_forecast_and_score_is_the_dense_one():
    model, data, dense = zoo.linear_case()
    y, table = np.asarray(data.y), ss.backtest(model, data, zoo.LINEAR, 3, start=6, every=2).table
    wanted = [(o, h, c) for o in range(6, 16, 2) for h in range(3) for c in range(2) if o + h < 16]
    wanted = [(o, h, c) for o, h, c in wanted if not np.isnan(y[o + h, c])]
    for (origin, ahead, column), (key, row) in zip(wanted, table.iterrows(), strict=True):
        rows = np.arange(16)[:, None]
        known, both = (np.where(x, y, np.nan) for x in (rows < origin, (rows < origin) | (rows == origin + ahead)))
        mean, cov = (x[origin + ahead] for x in dense.states(known))
        center = (dense.look @ mean + np.sin(data.t[origin + ahead]))[column]
        normal = stats.norm(float(center), np.diag(dense.look @ cov @ dense.look.T + dense.noise_cov)[column] ** 0.5)
        below = integrate.quad(lambda x, d=normal: d.cdf(x) ** 2, -np.inf, row["y"])[0]
        above = integrate.quad(lambda x, d=normal: d.sf(x) ** 2, row["y"], np.inf)[0]
        score = dense.log_likelihood(both) - dense.log_likelihood(known)
        assert key == (data.t[origin - 1], ahead + 1, f"y_{column}")
        np.testing.assert_allclose(
            row[["lower", "upper", "crps", "log_score"]], [*normal.interval(0.95), below + above, score], 1e-6
        )


def test_scores_of_counts_are_those_of_a_filter_on_a_grid():
    y = np.random.default_rng(0).poisson(4.0, 30)
    table = ss.backtest(zoo.Counts(), ss.Data(y), {"sd": 0.3}, 2, start=20, draws=4000).table
    x, values = np.linspace(-5, 6, 600), np.arange(200)
    moves, masses = stats.norm.pdf(x, 0.2 + 0.8 * x[:, None], 0.3), stats.poisson.pmf(values[:, None], np.exp(x))
    belief, right = stats.norm.pdf(x, 1, 1), []
    for row in range(30):
        for ahead, state in enumerate([belief, belief @ moves][: (30 - row) * (row >= 20)]):
            mass, seen = masses @ state / state.sum(), y[row + ahead]
            ends = np.searchsorted(mass.cumsum(), [0.025, 0.975])
            right.append([np.log(mass[seen]), ((mass.cumsum() - (values >= seen)) ** 2).sum(), *ends])
        belief = belief * masses[y[row]] @ moves
    errors = np.abs(table[["log_score", "crps", "lower", "upper"]].to_numpy() - right).max(0)
    np.testing.assert_array_less(errors, [0.01, 4.5 * 2.5 / 4000**0.5, 1.5, 1.5])


def test_an_engine_is_fitted_to_the_rows_before_a_date_alone():
    model, data, _ = ss.examples.local_level()
    frame = pd.DataFrame({"y": data.y}, pd.date_range("2010-01-01", periods=100, freq="MS"))
    found = ss.backtest(model, ss.Data.from_frame(frame, "y"), ss.MaximumLikelihood(), 3, start="2015-11-01")
    earlier = ss.fit(model, ss.Data(data.y[:70]), ss.MaximumLikelihood())
    assert found.fit.params == pytest.approx(earlier.params)
    assert found.table.index[0] == (pd.Timestamp("2015-10-01"), 1)
    terms = ss.filter(model, data, earlier).pointwise_log_likelihood
    assert found.summary().loc[1, "log_score"] == pytest.approx(terms[70:].mean())
    assert found.notes == ()
    assert "flatters" in repr(ss.backtest(model, data, ss.fit(model, data, ss.MaximumLikelihood()), 3))
    found.plot(2).canvas.draw()
    plt.close("all")


def test_a_panels_intervals_cover():
    panel = ss.simulate(zoo.Walk(), zoo.WALK, ss.Panel({name: ss.Data(t=np.arange(30 + name)) for name in range(30)}))
    found = ss.backtest(zoo.Walk(), panel, zoo.WALK, start=-20, level=0.8)
    assert found.table.index.names == ["series", "origin", "horizon"]
    assert found.summary().loc[1, ["coverage", "forecasts"]].tolist() == [
        pytest.approx(0.8, abs=4.5 * 0.4 / 600**0.5),
        600,
    ]


@pytest.mark.parametrize(
    ("options", "said"),
    [({"start": 100}, "leaves none"), ({"start": "2020"}, "row's number"), ({"horizon": 0}, "horizon must be")],
)
def test_bad_settings_are_refused(options, said):
    model, data, truth = ss.examples.local_level()
    with pytest.raises(ss.InputError, match=said):
        ss.backtest(model, data, truth, **options)
