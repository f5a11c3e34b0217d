import numpy as np
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from statespace.models.trajectory import douglas_peucker, simplify, synchronized_distance

T = np.arange(61.0)
CORNER = np.c_[np.minimum(T, 30), np.maximum(T - 30, 0)] * 3
PAUSE = np.c_[3 * (np.minimum(T, 20) + np.maximum(T - 40, 0)), 0 * T]


def test_a_corner_is_kept_and_the_straights_are_not():
    assert douglas_peucker(CORNER, 1.0).tolist() == [0, 30, 60]
    assert simplify(T, CORNER).tolist() == [0, 29, 30, 31, 60]


def test_a_pause_is_seen_only_by_those_that_know_the_time():
    assert douglas_peucker(PAUSE, 1.0).tolist() == [0, 60]
    assert douglas_peucker(PAUSE, 1.0, T).tolist() == [0, 20, 40, 60]
    assert_allclose(synchronized_distance(T, PAUSE, [0, 60])[[20, 30]], [20, 0], atol=1e-9)
    assert synchronized_distance(T, PAUSE, simplify(T, PAUSE)).max() < 2


def test_changes_of_state_are_kept_but_flickers_and_repeated_times_are_not():
    t, states = np.r_[T[:50], T[49:60]], np.where((T >= 25) ^ (T == 10), "on", "off")
    assert simplify(t, np.c_[2 * t, t], states=states).tolist() == [0, 25, 60]


def test_a_gentle_curve_stays_within_twice_the_tolerance():
    path = 200 * np.c_[np.cos(T / 60), np.sin(T / 60)]
    kept = simplify(T, path, tolerance=1.0)
    assert len(kept) < 20
    assert synchronized_distance(T, path, kept).max() < 2


def test_a_missing_position_is_refused():
    with pytest.raises(ss.InputError, match="smooth it first"):
        simplify([0, 1, 2], [0, np.nan, 1])
