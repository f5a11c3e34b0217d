import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy import table as astro
from numpy.testing import assert_allclose

from statespace import InputError
from statespace.io import TableFormat, read_table
from statespace.io.archives import unpacked

TEXT = b"name,flux\na,1.5\nb,\nc,3\n"
FLUXES = [1.5, np.nan, 3.0]


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def catalog():
    flux = astro.MaskedColumn([1.5, 0.0, 3.0], mask=[False, True, False], unit="mJy")
    return astro.Table({"name": ["a", "b", "c"], "flux": flux})


@pytest.mark.parametrize(
    "content",
    [gzip.compress(TEXT), zipped(a=TEXT), zipped(**{"a": TEXT, "__MACOSX/._a": b"x"})],
    ids=["gzip", "zip", "mac"],
)
def test_a_compressed_table_is_the_table(write, content):
    assert_allclose(read_table(write(content)).numbers("flux"), FLUXES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(gzip.compress(TEXT)[:-12], "damaged"), (zipped(a=TEXT)[:-30], "damaged"), (zipped(a=TEXT, b=TEXT), "2 files")],
    ids=["gzip", "zip", "two files"],
)
def test_an_archive_that_cannot_be_read_says_why(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_table(write(content))


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(a=content)])
def test_the_limit_is_on_the_unpacked_size(pack):
    assert len(unpacked(pack(bytes(2_000_000)), 2_000_000, InputError)) == 2_000_000
    with pytest.raises(InputError, match="limit of 2 MB"):
        unpacked(pack(bytes(2_000_001)), 2_000_000, InputError)


def test_the_row_names_that_r_writes_do_not_shift_the_columns(write):
    table = read_table(write('"x" "y"\n"1" 0.5 7\n"2" 0.25 8\n'))
    assert (table.numbers("x").tolist(), table.numbers("y").tolist()) == ([0.5, 0.25], [7, 8])


@pytest.mark.parametrize("kind", ["fits", "votable", "ascii.ipac", "ascii.mrt"])
def test_an_astronomical_table_keeps_its_units_and_its_holes(tmp_path, kind):
    catalog().write(tmp_path / "a", format=kind)
    table = read_table(tmp_path / "a")
    assert_allclose(table.numbers("flux"), FLUXES)
    assert table.unit("flux") == "mJy"


def test_a_fits_file_gives_its_longest_table_unless_told_otherwise(tmp_path):
    catalog()[:1].write(tmp_path / "a.fits")
    catalog().write(tmp_path / "a.fits", append=True)
    assert len(read_table(tmp_path / "a.fits")) == 3
    assert len(read_table(tmp_path / "a.fits", format=TableFormat(sheet="1"))) == 1


def test_parquet_keeps_numbers_and_times(tmp_path):
    times = pd.date_range("2021-03-14 09:00", periods=3, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"when": times, "flux": FLUXES}).to_parquet(tmp_path / "a")
    table = read_table(tmp_path / "a")
    assert_allclose(table.numbers("flux"), FLUXES)
    assert table.times("when")[0] == np.datetime64("2021-03-14T08:00")


@pytest.mark.parametrize("kind", ["fits", "votable", "parquet"])
def test_a_typed_table_that_is_cut_short_is_refused(tmp_path, write, kind):
    frame = pd.DataFrame({"flux": np.arange(2000.0)})
    frame.to_parquet(tmp_path / "a") if kind == "parquet" else astro.Table.from_pandas(frame).write(
        tmp_path / "a", format=kind
    )
    content = (tmp_path / "a").read_bytes()
    with pytest.raises(InputError, match=r"damaged|cut short"):
        read_table(write(content[: len(content) * 2 // 3]))


def test_formulas_with_no_stored_values_are_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, "=A2*2"], [2, "=A3*2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert any("formula" in note for note in read_table(tmp_path / "a.xlsx").notes)
