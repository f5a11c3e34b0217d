"""NIfTI volumes, their gradient tables, and tracts."""

import math
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from statespace.core.errors import InputError, import_extra
from statespace.core.storage.files import PathLike
from statespace.io.source import decode, load, quoted, split_lines

MOST_VALUES = 2_500_000_000
MOST_GRADIENT_BYTES = 5_000_000
_MOST_COMPRESSION = 1100


class Volume(NamedTuple):
    """An image's values, the affine from its voxels to the world, and its header."""

    values: np.ndarray
    affine: np.ndarray
    header: Any


def read_volume(path: PathLike) -> Volume:
    """Any image that nibabel reads. Values that the header scales come as 32-bit floats."""
    nibabel, file = import_extra("nibabel", "mri"), Path(path)
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    faults = (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        OverflowError,
        zlib.error,
        nibabel.filebasedimages.ImageFileError,
    )
    try:
        image = nibabel.load(file, mmap=False)
        _require_size(image, file)
        if image.get_data_dtype().kind not in "fiu":
            raise InputError(f"{file.name} holds {image.get_data_dtype()}, not real numbers.")
        plain = (getattr(image.dataobj, "slope", 1), getattr(image.dataobj, "inter", 0)) == (1, 0)
        values = np.asarray(image.dataobj, None if plain else np.float32)
    except InputError:
        raise
    except (*faults, nibabel.spatialimages.HeaderDataError, AttributeError) as error:
        raise InputError(f"{file.name} is damaged, or is not a NIfTI image.") from error
    shape = values.shape[:3] + tuple(size for size in values.shape[3:] if size > 1)
    return Volume(values.reshape(shape), image.affine, image.header)


def _require_size(image: Any, file: Path) -> None:
    if (count := math.prod(map(int, image.shape))) > MOST_VALUES:
        raise InputError(f"{file.name} claims {count:,} values, and the limit is {MOST_VALUES:,}.")
    held = Path(image.file_map["image"].filename).stat().st_size * (_MOST_COMPRESSION if file.suffix != ".nii" else 1)
    if count * image.get_data_dtype().itemsize > held:
        raise InputError(f"{file.name} is damaged: it is far too short for the {count:,} values that it claims.")


def read_region(path: PathLike, like: Volume) -> np.ndarray:
    """A mask on the voxels of another volume, though its axes may be stored in another order or direction."""
    orientations, region = import_extra("nibabel.orientations", "mri"), read_volume(path)
    if region.values.ndim != 3:
        raise InputError(f"{Path(path).name} must be one volume, but has shape {region.values.shape}.")
    if not getattr(region.header, "get", lambda _: 1)("sform_code") and not region.header["qform_code"]:
        return region.values  # it does not say where it lies
    turn = orientations.ornt_transform(*(orientations.io_orientation(x.affine) for x in (region, like)))
    affine = region.affine @ orientations.inv_ornt_aff(turn, region.values.shape)
    values = orientations.apply_orientation(region.values, turn)
    if (
        values.shape == like.values.shape[:3]
        and np.abs(affine - like.affine).max() > 0.05 * np.abs(affine[:3, :3]).max()
    ):
        raise InputError(f"{Path(path).name} lies elsewhere than the scan, by its affine: resample it onto the scan.")
    return values


def read_numbers(path: PathLike) -> np.ndarray:
    """A b-value or b-vector file: rows of numbers apart by spaces, commas or semicolons, under any lines of words."""
    if Path(path).is_file() and Path(path).stat().st_size > MOST_GRADIENT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MOST_GRADIENT_BYTES // 10**6} MB for a gradient table.")
    content, source = load(path, None)
    text = re.sub(r"[#%].*", "", decode(content, source)).replace("\u2212", "-").replace('"', "")
    decimal_commas = "." not in text and re.search(r"[^,\s;][ \t;\xa0]+[-+\d]", text)
    rows: list[list[float]] = []
    for number, line in enumerate(split_lines(text.replace(",", ".") if decimal_commas else text, source), 1):
        words = re.findall(r"[^\s,;|]+", line)
        if wrong := [word for word in words if not _is_number(word)]:
            if rows:
                raise source.error(f"{quoted(wrong[0])} is not a number", number)
        elif words:
            if rows and len(words) != len(rows[0]):
                raise source.error(f"there are {len(words)} numbers, but the first row has {len(rows[0])}", number)
            rows.append([float(word) for word in words])
    if not rows:
        raise source.error("holds no row of numbers")
    return np.array(rows)


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan)", word, re.IGNORECASE))


def write_volume(path: PathLike, values: np.ndarray, like: Volume) -> None:
    """Save a NIfTI image in the space of another."""
    nibabel = import_extra("nibabel", "mri")
    image = nibabel.Nifti1Image(values, like.affine)
    if isinstance(like.header, nibabel.Nifti1Header):
        image.set_qform(*like.header.get_qform(coded=True))
        image.set_sform(like.affine, int(like.header["sform_code"] or like.header["qform_code"]) or "aligned")
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)


def write_tracts(path: PathLike, tracts: Sequence[np.ndarray], like: Volume) -> None:
    """Save points in the world as TrackVis's .trk or MRtrix's .tck, by the name's ending."""
    nibabel = import_extra("nibabel", "mri")
    streamlines, field = nibabel.streamlines, nibabel.streamlines.Field
    header = {
        field.VOXEL_TO_RASMM: like.affine,
        field.VOXEL_SIZES: nibabel.affines.voxel_sizes(like.affine),
        field.DIMENSIONS: like.values.shape[:3],
        field.VOXEL_ORDER: "".join(nibabel.aff2axcodes(like.affine)),
    }
    lazy = streamlines.LazyTractogram(lambda: iter(tracts), affine_to_rasmm=np.eye(4))
    streamlines.save(lazy, str(path), header=header if Path(path).suffix == ".trk" else None)
