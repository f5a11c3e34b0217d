import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from statespace import InputError
from statespace.io.images import describe_images, read_images

STACK = np.random.default_rng(0).integers(0, 30_000, (3, 20, 30)).astype(np.int16)


def write_mrc(path):
    with mrcfile.new(path, STACK) as file:
        file.voxel_size = 2.5


def write_emd(path):
    with h5py.File(path, "w") as file:
        file.attrs.update(version_major=0, version_minor=2)
        group = file.create_group("signals/film")
        group.attrs["emd_group_type"], group["data"] = 1, STACK.T
        for axis, (size, unit) in enumerate(zip(STACK.T.shape, ("[n_m]", "[n_m]", "[s]"), strict=True), 1):
            group[f"dim{axis}"] = 0.25 * np.arange(size)
            group[f"dim{axis}"].attrs.update(name=f"axis{axis}", units=unit)


def write_imagej(path):
    tifffile.imwrite(path, STACK, imagej=True, byteorder=">", resolution=(4, 4), metadata={"unit": "nm", "axes": "TYX"})


WRITERS = {"a.mrc": write_mrc, "a.emd": write_emd, "a.tif": write_imagej}


@pytest.mark.parametrize("name", WRITERS)
def test_a_stack_gives_its_frames_and_its_pixel_size(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_array_equal(list(read_images(tmp_path / name)), STACK)
    assert describe_images(tmp_path / name).pixel_size.converted("nm").length == pytest.approx(0.25)


@pytest.mark.parametrize("name", WRITERS)
def test_one_that_is_cut_short_is_refused(tmp_path, write, name):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    with pytest.raises(InputError, match="damaged"):
        list(read_images(write(content[: len(content) // 2], name)))


def test_channels_are_not_frames(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata={"axes": "CYX", "mode": "composite"})
    np.testing.assert_allclose(list(read_images(tmp_path / "a.tif")), [STACK.mean(0)])


def test_a_printers_resolution_is_no_pixel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], resolution=(300, 300), resolutionunit="inch")
    assert describe_images(tmp_path / "a.tif").pixel_size is None


def test_a_gatan_file_gives_its_stored_scale(shared_data):
    facts = describe_images(shared_data / "microscopes/test_STEM_image.dm3")
    assert (facts.shapes, facts.pixel_size[:2]) == ([(68, 68)], (pytest.approx(0.2485, abs=1e-4), "nm"))
