import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import statespace as ss
from statespace.io.volumes import read_numbers, read_region, read_volume
from statespace.models import diffusion
from statespace.numerics.axes import angle, unit

FIBER = unit(np.array([0.7, 0.5, 0.3]))
LINE = "fibers dwi.nii.gz --bval bval --bvec bvec --out o"


def write(sign=1, shape=(7, 6, 5)):
    """A straight bundle along FIBER in the world, under an oblique affine with uneven voxels."""
    turn = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [sign, 1, 1]
    affine = nibabel.affines.from_matvec(turn * [1.5, 2, 3], [-20, 31, 8])
    scan = diffusion.simulate_scan(np.ones((*shape, 1)), FIBER @ turn)
    nibabel.save(nibabel.Nifti1Image(scan.signals.astype(np.int16), affine), "dwi.nii.gz")
    np.savetxt("bval", scan.bvals[None])
    np.savetxt("bvec", (scan.bvecs * [-sign, 1, 1]).T)
    return affine


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_results_lie_in_the_world_of_the_scan(run, sign):
    affine = write(sign)
    assert run(LINE).status == 0
    peaks = nibabel.load("o/peaks.nii.gz")
    assert peaks.shape == (7, 6, 5, 12)
    np.testing.assert_allclose(peaks.affine, affine, atol=1e-5)
    assert np.degrees(angle(peaks.get_fdata()[..., :3], FIBER)).max() < 3
    assert nibabel.load("o/count.nii.gz").get_fdata().mean() == pytest.approx(1, abs=0.03)
    trk, tck = (nibabel.streamlines.load(f"o/tracts.{kind}").streamlines for kind in ("trk", "tck"))
    np.testing.assert_allclose(trk.get_data(), tck.get_data(), atol=1e-3)
    assert np.degrees(np.median([angle(unit(tract[-1] - tract[0]), FIBER) for tract in tck])) < 2
    places = nibabel.affines.apply_affine(np.linalg.inv(affine), tck.get_data())
    np.testing.assert_allclose([places.min(0), places.max(0)], [[-0.5] * 3, [6.5, 5.5, 4.5]], atol=0.45)
    assert (np.abs(places - [3, 2.5, 2]) < [3.5, 3, 2.5]).all()
    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["tracts"] == len(tck)
    assert [test["fails"] for test in summary["checks"]] == [False] * 3


@pytest.mark.slow
def test_dipy_loads_the_tracts_inside_the_scan(run):
    streamline = pytest.importorskip("dipy.io.streamline")
    write(-1)
    run(LINE)
    trk, tck = (streamline.load_tractogram(f"o/tracts.{kind}", "dwi.nii.gz") for kind in ("trk", "tck"))
    assert trk.is_bbox_in_vox_valid()
    np.testing.assert_allclose(trk.streamlines.get_data(), tck.streamlines.get_data(), atol=1e-3)


def test_bad_files_are_refused(refusal):
    affine = write()
    nibabel.save(nibabel.Nifti1Image(np.ones((7, 6, 4), np.uint8), affine), "small.nii")
    nibabel.save(nibabel.Nifti1Image(np.ones((7, 6, 5), np.uint8), affine + np.eye(4, k=3)), "moved.nii")
    assert "mask has shape (7, 6, 4)" in refusal(f"{LINE} --mask small.nii")
    assert "lies elsewhere" in refusal(f"{LINE} --mask moved.nii")
    assert "voxel or world, not 'ras'" in refusal(f"{LINE} --bvec-frame ras")
    assert "ordinary, trimmed or median" in refusal(f"{LINE} --bandwidth wide")
    assert "four dimensions" in refusal(LINE.replace("dwi.nii.gz", "small.nii"))
    Path("dwi.nii.gz").write_bytes(Path("dwi.nii.gz").read_bytes()[:4000])
    assert "damaged" in refusal(LINE)


@pytest.mark.parametrize(("side", "message"), [(10_000, "the limit is"), (1000, "far too short")])
def test_a_header_that_claims_too_much_is_refused_unread(tmp_path, side, message):
    header = nibabel.Nifti1Header()
    header.set_data_shape((side, side, side))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(ss.InputError, match=message):
        read_volume(tmp_path / "a.nii")


def test_a_mask_that_is_stored_the_other_way_round_is_turned(run):
    image = nibabel.Nifti1Image(np.arange(210, dtype=np.uint8).reshape(7, 6, 5), write())
    nibabel.save(image.as_reoriented([[1, -1], [0, 1], [2, -1]]), "mask.nii")
    np.testing.assert_array_equal(read_region("mask.nii", read_volume("dwi.nii.gz")), image.dataobj)


@pytest.mark.parametrize(
    "text",
    ["0 1.5\nNaN -2e0\n", "\ufeff# a table\r\n0,1.5\r\n\r\nnan,-2\r\n", "x;y\n0;1,5\nnan;-2\n", " 0\t1,5 \nnan\t−2"],
)
def test_gradient_tables_are_read_however_they_are_saved(tmp_path, text):
    (tmp_path / "table").write_bytes(text.encode())
    np.testing.assert_equal(read_numbers(tmp_path / "table"), [[0, 1.5], [np.nan, -2]])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "flags"), [("small_64D.nii", ""), ("fibercup.nii.gz", "--bvec-frame voxel")])
def test_real_scans(run, shared_data, name, flags):
    stem = shared_data / "dmri" / name.partition(".")[0]
    mask = f"--mask {stem}_mask.nii.gz" if flags else ""
    status, out, _ = run(f"fibers {stem.parent / name} --bval {stem}.bval --bvec {stem}.bvec {mask} {flags} --out o")
    assert (status, "reversed" in out) == (0, False)
    assert np.quantile([len(tract) for tract in nibabel.streamlines.load("o/tracts.tck").streamlines], 0.75) > 8


@pytest.mark.slow
def test_a_real_brain_has_its_crossings_with_or_without_a_mask(run, shared_data):
    scan = shared_data / "dmri"
    assert run(f"fibers {scan}/brain.mif --out whole").status == 0
    assert (
        run(f"fibers {scan}/brain.nii.gz --grad {scan}/brain.b --mask {scan}/brain_mask.nii.gz --out masked").status
        == 0
    )
    whole, masked = ((nibabel.load(f"{out}/count.nii.gz").get_fdata() > 1).sum() for out in ("whole", "masked"))
    assert whole == pytest.approx(masked, rel=0.1)
