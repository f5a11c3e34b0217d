import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

import statespace as ss
from statespace.io import read_images

GRAY = (np.add.outer(3 * np.arange(20), 4 * np.arange(30)) + 10).astype(np.uint8)
DEEP = GRAY.astype(np.uint16) * 15 + 1


def png(path, width, height, depth, color, rows):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    head = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, color, 0, 0, 0))
    body = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + head + body + chunk(b"IEND", b""))


def saved(mode, **options):
    return lambda path: Image.fromarray(GRAY).convert(mode).save(path, **options)


FORMS = {
    **{f"{mode}.png": (saved(mode), GRAY) for mode in ("L", "LA", "P", "RGB", "RGBA")},
    "deep.png": (lambda path: Image.fromarray(DEEP).save(path), DEEP),
    "color16.png": (lambda path: png(path, 30, 20, 16, 2, [r.repeat(3).astype(">u2").tobytes() for r in DEEP]), DEEP),
    "misnamed.tif": (saved("L", format="PNG"), GRAY),
    "lzw.tif": (saved("RGB", compression="tiff_lzw"), GRAY),
    "cmyk.tif": (saved("CMYK"), GRAY),
    "big_endian.tif": (lambda path: tifffile.imwrite(path, DEEP, byteorder=">"), DEEP),
    "signed.tif": (lambda path: tifffile.imwrite(path, DEEP.astype(np.int16) - 500), DEEP - 500.0),
    "float.tif": (lambda path: tifffile.imwrite(path, GRAY / np.float32(4)), GRAY / 4),
    "white8.tif": (lambda path: tifffile.imwrite(path, 255 - GRAY, photometric="miniswhite"), GRAY),
    "white16.tif": (lambda path: tifffile.imwrite(path, 65535 - DEEP, photometric="miniswhite"), DEEP),
    "color16.tif": (lambda path: tifffile.imwrite(path, np.dstack([DEEP] * 3), photometric="rgb"), DEEP),
    "color.jpg": (saved("RGB", quality=100), GRAY),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_gray(tmp_path, name):
    write, expected = FORMS[name]
    write(tmp_path / name)
    (image,) = read_images(tmp_path / name)
    np.testing.assert_allclose(image, expected, atol=1.01 if name.endswith("jpg") else 1e-9)


def test_a_stack_gives_its_pages_but_no_preview(tmp_path):
    with tifffile.TiffWriter(tmp_path / "film.tif") as file:
        file.write(GRAY)
        file.write(GRAY[::4, ::4], subfiletype=1)
        file.write(GRAY + 1)
    np.testing.assert_array_equal(list(read_images(tmp_path / "film.tif")), [GRAY, GRAY + 1])


def test_what_is_transparent_is_missing(tmp_path):
    Image.fromarray(np.dstack([GRAY, 255 * (GRAY > 50)]).astype(np.uint8)).save(tmp_path / "a.png")
    np.testing.assert_array_equal(np.isnan(next(read_images(tmp_path / "a.png"))), GRAY <= 50)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
@pytest.mark.parametrize("share", [0.0, 0.05, 0.6])
def test_a_cut_file_is_refused(tmp_path, name, share):
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (60, 60), np.uint8)).save(tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ss.InputError, match="damaged"):
        list(read_images(tmp_path / name))


@pytest.mark.parametrize("side", [12_500, 1_000_000])
def test_a_header_that_claims_too_much_is_refused_unread(tmp_path, side):
    png(tmp_path / "a.png", side, side, 8, 0, [b"\0"])
    with pytest.raises(ss.InputError, match="too large"):
        list(read_images(tmp_path / "a.png"))
