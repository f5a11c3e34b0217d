"""Volumes, their gradient tables, and tracts."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from statespace.core.errors import InputError, StateSpaceError, import_extra
from statespace.core.storage.files import PathLike
from statespace.io.mif import Mif, is_mif
from statespace.io.source import decode, load, quoted, split_lines

MOST_VALUES = 2_500_000_000
MOST_GRADIENT_BYTES = 5_000_000
_MOST_COMPRESSION = 1100
_UNCOMPRESSED = (".nii", ".mif", ".img", ".mgh", ".dat")
_MILLIMETERS = {1: 1e3, 3: 1e-3}  # by NIfTI's codes for metres and microns


class Volume(NamedTuple):
    """An image's values, the affine from its voxels to the world in millimetres, and its header.

    Attributes:
        gradients: the table of x, y, z and b that the header may hold, along the world's axes.
    """

    values: np.ndarray
    affine: np.ndarray
    header: Any
    gradients: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def read_volume(path: PathLike) -> Volume:
    """One of MRtrix's images, or any that nibabel reads. Values that the header scales come as 32-bit floats."""
    if not (file := Path(path)).is_file():
        raise InputError(f"There is no file {file}.")
    try:
        volume = _from_mif(file) if is_mif(file) else _from_nibabel(file)
    except StateSpaceError:
        raise
    except Exception as error:  # each format's reader passes on whatever a damaged part happens to raise
        raise InputError(f"{file.name} is damaged, or is not a NIfTI image or another that can be read.") from error
    shape = volume.values.shape[:3] + tuple(size for size in volume.values.shape[3:] if size > 1)
    return volume._replace(values=volume.values.reshape(shape))


def _from_mif(file: Path) -> Volume:
    image = Mif(file)
    _require_size(image.shape, image.stored_bytes, image.file)
    gradients = image.numbers("dw_scheme")[:, :4] if "dw_scheme" in image.header else None
    return Volume(image.values(), image.affine, image.header, gradients)


def _from_nibabel(file: Path) -> Volume:
    nibabel = import_extra("nibabel", "mri")
    image = nibabel.load(file, mmap=False)
    stored = math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize
    _require_size(image.shape, stored, Path(image.file_map["image"].filename))
    if image.get_data_dtype().kind not in "fiu":
        raise InputError(f"{file.name} holds {image.get_data_dtype()}, not real numbers.")
    plain = (getattr(image.dataobj, "slope", 1), getattr(image.dataobj, "inter", 0)) == (1, 0)
    volume = Volume(np.asarray(image.dataobj, None if plain else np.float32), image.affine, image.header)
    return _in_millimeters(volume, file) if isinstance(image.header, nibabel.Nifti1Header) else volume


def _in_millimeters(volume: Volume, file: Path) -> Volume:
    """With a note if NIfTI's two affines disagree, in which case nibabel takes the sform."""
    header, notes = volume.header.copy(), []
    (qform, in_qform), (sform, in_sform) = header.get_qform(coded=True), header.get_sform(coded=True)
    if in_qform and in_sform and not _alike(qform, sform):
        notes.append(f"The qform of {file.name} contradicts its sform, which was used: check left and right.")
    factor = _MILLIMETERS.get(int(header["xyzt_units"]) % 8, 1.0)
    scale = np.diag([factor, factor, factor, 1.0])
    if factor != 1:
        notes.append(f"The lengths in {file.name} were converted to millimetres, at {factor:g} mm to its unit.")
        header.set_qform(None if qform is None else scale @ qform, in_qform)
        header.set_sform(None if sform is None else scale @ sform, in_sform)
        header.set_xyzt_units("mm")
    return volume._replace(affine=scale @ volume.affine, header=header, notes=tuple(notes))


def _alike(affine: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.abs(affine - other).max() <= 0.05 * np.abs(affine[:3, :3]).max())


def _require_size(shape: Sequence[int], stored: int, file: Path) -> None:
    if (count := math.prod(map(int, shape))) > MOST_VALUES:
        raise InputError(f"{file.name} claims {count:,} values, and the limit is {MOST_VALUES:,}.")
    if stored > file.stat().st_size * (1 if file.suffix in _UNCOMPRESSED else _MOST_COMPRESSION):
        raise InputError(f"{file.name} is damaged: it is far too short for the {count:,} values that it claims.")


def read_region(path: PathLike, like: Volume) -> np.ndarray:
    """A mask on the voxels of another volume, though its axes may be stored in another order or direction."""
    orientations, region = import_extra("nibabel.orientations", "mri"), read_volume(path)
    if region.values.ndim != 3:
        raise InputError(f"{Path(path).name} must be one volume, but has shape {region.values.shape}.")
    if not _is_placed(region.header):
        return region.values
    turn = orientations.ornt_transform(*(orientations.io_orientation(x.affine) for x in (region, like)))
    affine = region.affine @ orientations.inv_ornt_aff(turn, region.values.shape)
    values = orientations.apply_orientation(region.values, turn)
    if values.shape == like.values.shape[:3] and not _alike(affine, like.affine):
        raise InputError(f"{Path(path).name} lies elsewhere than the scan, by its affine: resample it onto the scan.")
    return values


def _is_placed(header: Any) -> bool:
    """Whether it says where its image lies, which Analyze's cannot."""
    nibabel = import_extra("nibabel", "mri")
    if isinstance(header, nibabel.Nifti1Header):
        return bool(header["sform_code"] or header["qform_code"])
    return not isinstance(header, nibabel.AnalyzeHeader)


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
