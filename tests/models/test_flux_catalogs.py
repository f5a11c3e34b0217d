"""Catalogues as they are published: rounded, and incomplete at the faint end."""

import numpy as np
import pytest

import statespace as ss
from statespace.models.flux import completeness_limit, select_pieces
from statespace.models.flux.rounding import Rounding, detect_rounding
from statespace.models.flux.turnover import turns_over


def pareto(count, seed, slope=1.2):
    return np.random.default_rng(seed).random(count) ** (-1 / slope)


def incomplete(seed):
    """Half are found at a flux of 5, and 99% at 10.8."""
    fluxes = pareto(20_000, seed)
    return fluxes[np.random.default_rng(seed + 100).random(len(fluxes)) < 1 / (1 + (5 / fluxes) ** 6)]


@pytest.mark.parametrize(
    ("written", "rounding"),
    [
        (np.round, Rounding("step", 1.0)),
        (lambda y: np.array([float(f"{x:.1e}") for x in 1e-14 * y]), Rounding("digits", 2)),
        (lambda y: 10 ** np.log10(y).round(1), Rounding("log", 0.1)),
        (lambda y: y, None),
        (lambda y: np.repeat(y, 2), None),
    ],
)
def test_the_grid_is_read_from_the_values(written, rounding):
    assert detect_rounding(written(3 * pareto(500, 0))) == rounding


def test_whole_values_of_one_law_get_one_piece_and_its_slope():
    found = select_pieces(fluxes=np.round(4.5 * pareto(2000, 1)), max_pieces=2, rounding=Rounding("step", 1.0))
    assert found.pieces == 1
    assert float(found.slopes[0]) == pytest.approx(1.2, abs=3 * 1.2 / np.sqrt(2000))


def test_only_an_incomplete_catalogue_turns_over():
    assert not any(turns_over(pareto(count, seed)) for count in (100, 3000) for seed in range(20))
    assert all(turns_over(incomplete(seed)) for seed in range(20))


def test_above_the_limit_that_is_found_the_slope_is_right():
    excesses = [np.log(y[y >= (limit := completeness_limit(y))] / limit) for y in map(incomplete, range(20))]
    assert np.median([1 / excess.mean() for excess in excesses]) == pytest.approx(1.2, rel=0.06)


def test_an_incomplete_catalogue_gets_a_warning():
    with pytest.warns(ss.ConvergenceWarning, match="faint end is incomplete"):
        select_pieces(fluxes=incomplete(0), max_pieces=1)
