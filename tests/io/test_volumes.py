import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statespace import InputError
from statespace.io.volumes import read_numbers, read_volume

VALUES = np.arange(24, dtype=np.int16).reshape(2, 3, 4)


def mif(layout, stored):
    head = f"mrtrix image\ndim: 2,3,4\nvox: 1,2,3\nlayout: {layout}\ndatatype: Int16BE\nfile: . 200\nEND\n"
    return head.encode().ljust(200) + stored.astype(">i2").tobytes()


@pytest.mark.parametrize(("layout", "stored"), [("+0,+1,+2", VALUES.T), ("-1,+2,+0", VALUES[::-1].transpose(1, 0, 2))])
def test_a_mif_image_is_read_in_any_layout(write, layout, stored):
    volume = read_volume(write(mif(layout, stored), "a.mif"))
    assert_array_equal(volume.values, VALUES)
    assert_allclose(volume.affine, np.diag([1, 2, 3, 1]))
    with pytest.raises(InputError, match="damaged"):
        read_volume(write(mif(layout, stored)[:-8], "a.mif"))


def test_a_real_mif_image_is_its_nifti_twin(shared_data):
    ours, twin = (read_volume(shared_data / f"dmri/brain.{kind}") for kind in ("mif", "nii.gz"))
    assert_allclose(ours.values, twin.values, rtol=1e-6)
    assert_allclose(ours.affine, twin.affine, atol=1e-3)
    assert_allclose(ours.gradients, read_numbers(shared_data / "dmri/brain.b"), atol=1e-4)


def test_microns_become_millimetres_and_affines_that_disagree_are_noted(tmp_path):
    image = nibabel.Nifti1Image(VALUES, np.diag([50.0, 50, 50, 1]))
    image.header.set_xyzt_units("micron")
    image.set_qform(np.diag([-50.0, 50, 50, 1]), 1, update_affine=False)
    nibabel.save(image, tmp_path / "a.nii")
    volume = read_volume(tmp_path / "a.nii")
    assert_allclose(volume.affine, np.diag([0.05, 0.05, 0.05, 1]))
    assert "contradicts" in volume.notes[0]
