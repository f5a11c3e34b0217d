import numpy as np
import pytest
from numpy.testing import assert_allclose

import statespace as ss
from statespace.models import diffusion
from statespace.models.diffusion.gradients import choose_shell, to_world
from statespace.models.diffusion.grid import Grid
from statespace.models.diffusion.simulate import own_bundle_share
from statespace.models.diffusion.tracking import track

TABLE = diffusion.simulate_voxels(1, 1)


def test_smoothing_halves_the_error_and_tracts_keep_to_their_bundles():
    scan = diffusion.simulate_crossing(10)
    found = diffusion.fit_volume(*scan[:3], bvec_frame="voxel")
    both = scan.directions.any(-1).all(-1)
    raw, smooth = (diffusion.angular_errors(scan.directions[both], x[both]) for x in (found.peaks_raw, found.peaks))
    assert np.nanmean(smooth**2) < np.nanmean(raw**2) / 4
    assert np.isfinite(smooth).mean() > np.isfinite(raw).mean()
    assert min(own_bundle_share(found, scan.directions, bundle) for bundle in (0, 1)) > 0.9
    assert (found.count[~scan.directions.any((-1, -2))] == 0).mean() > 0.9


@pytest.mark.parametrize("axis", [0, 1])
def test_a_wrong_flip_is_named(axis):
    turns = np.indices((14, 14, 3))[0] * 0.03 + 0.5
    scan = diffusion.simulate_scan(
        np.ones((14, 14, 3, 1)), np.stack([np.cos(turns), np.sin(turns), 0 * turns], -1)[..., None, :]
    )
    x, y, _ = np.indices(turns.shape)
    mask = (x - y) % 5 < 2  # thin bundles, along the fibers
    diffusion.fit_volume(*scan[:3], bvec_frame="voxel", mask=mask, bandwidth=1.0)
    with pytest.warns(ss.ConvergenceWarning, match="agree much better with the b-vectors' [xy] reversed"):
        diffusion.fit_volume(
            scan.signals, scan.bvals, scan.bvecs * np.where(np.arange(3) == axis, -1, 1), bvec_frame="voxel", mask=mask
        )


def test_fsl_reverses_x_only_where_the_affine_keeps_handedness():
    vector = np.array([[0.6, 0.0, 0.8]])
    turned = np.array([[0, -3.0, 0, 5], [2, 0, 0, 6], [0, 0, 1, 7], [0, 0, 0, 1]])
    assert_allclose(to_world(vector, np.diag([2.0, 3, 1, 1]), "fsl"), [[-0.6, 0, 0.8]])
    assert_allclose(to_world(vector, np.diag([-2.0, 3, 1, 1]), "fsl"), [[-0.6, 0, 0.8]])
    assert_allclose(to_world(vector, turned, "fsl"), [[0, -0.6, 0.8]], atol=1e-12)
    assert_allclose(to_world(vector, turned, "voxel"), [[0, 0.6, 0.8]], atol=1e-12)


@pytest.mark.parametrize(("skip", "max_angle", "end"), [(0, 30, 2.5), (1, 30, 5.5), (1, 50, 9.5), (2, 30, 9.5)])
def test_a_tract_skips_gaps_and_stops_at_turns(skip, max_angle, end):
    grid = Grid.of(np.ones((10, 1, 1), bool), np.array([[2.0, 0, 0, 7], [0, 50, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]))
    directions = np.zeros((10, 4, 3))
    directions[[0, 1, 2, 4, 5, 8, 9], 0, 0] = [1, -1, 1, 1, -1, 1, 1]
    directions[7, 0] = np.cos(0.7), np.sin(0.7), 0
    (tract,) = track(directions, grid, np.arange(10) == 1, max_angle, skip)
    assert_allclose(sorted(tract[[0, -1], 0]), [6, 7 + 2 * end], atol=0.01)
    assert abs(np.sign(np.diff(tract[:, 0])).sum()) == len(tract) - 1


def test_neighbors_are_near_in_the_world():
    offsets, lengths = Grid.of(np.ones((9, 9, 9), bool), np.diag([1.0, 1, 5, 1])).nearest(40)
    assert not offsets[:, 2].any()
    assert lengths[0] == 0


def test_b0_volumes_may_be_anywhere_and_the_fullest_shell_is_used():
    bvals = np.r_[TABLE.bvals[5:] + np.arange(33) - 16, 5, np.full(20, 3000), 0, 40]
    bvecs = np.vstack([TABLE.bvecs[5:], [np.nan] * 3, TABLE.bvecs[5:25], [0, 0, 0], [1, 0, 0]])
    found = choose_shell(bvals, bvecs.T, 56)
    assert (found.unweighted.tolist(), found.weighted.tolist(), found.shells) == (
        [33, 54, 55],
        [*range(33)],
        [1000, 3000],
    )
    assert choose_shell(bvals, bvecs, 56, 2900).weighted.tolist() == [*range(34, 54)]


@pytest.mark.parametrize(
    ("bvals", "bvecs", "message"),
    [
        (TABLE.bvals[:-1], TABLE.bvecs, "37 b-values for 38 volumes: volume 38 has none"),
        (TABLE.bvals, TABLE.bvecs[[*range(38), 9]], "39 b-vectors for 38 volumes: row 39 has no volume"),
        (TABLE.bvals, TABLE.bvecs * np.where(np.arange(38) == 11, 0.7, 1)[:, None], "row 12 has length 0.7"),
        (TABLE.bvals + 900, TABLE.bvecs, "no b0 volume"),
        (0 * TABLE.bvals, TABLE.bvecs, "cannot give a tensor"),
        (TABLE.bvals, np.tile([1.0, 0, 0], (38, 1)), "cannot give a tensor"),
    ],
)
def test_a_bad_table_is_refused(bvals, bvecs, message):
    with pytest.raises(ss.InputError, match=message):
        diffusion.fit_voxels(TABLE.signals, bvals, bvecs)
