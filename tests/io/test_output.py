import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from statespace.core.errors import InputError
from statespace.io import OutputFolder


def test_files_arrive_when_the_block_ends(tmp_path):
    folder = tmp_path / "a" / "b"
    with OutputFolder(folder) as out:
        out.write_text("report.html", "é")
        out.path("fit.nc").write_bytes(b"x")
        assert not (folder / "report.html").exists()
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == {
        "report.html": "é".encode(),
        "fit.nc": b"x",
    }


def test_an_error_leaves_everything_as_it_was(write, tmp_path):
    def fail_in(folder):
        with OutputFolder(folder) as out:
            out.write_text("old.txt", "new")
            raise KeyboardInterrupt

    old = write("old", "old.txt")
    for folder in (tmp_path, tmp_path / "a" / "b"):
        with pytest.raises(KeyboardInterrupt):
            fail_in(folder)
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


@pytest.mark.parametrize("link", [None, Path.symlink_to, Path.hardlink_to])
def test_an_input_is_never_overwritten(write, tmp_path, link):
    source = target = write("precious", "track.csv")
    if link:
        link(source := tmp_path / "alias.csv", target)
    out = OutputFolder(tmp_path, inputs=[source])
    out.check("summary.json")
    with pytest.raises(InputError, match="would overwrite the input"):
        out.check("summary.json", "track.csv")
    with pytest.raises(InputError, match="would overwrite the input"), out:
        out.write_text("track.csv", "")
    assert target.read_text() == "precious"


def test_impossible_places_are_refused_early(write, tmp_path):
    with pytest.raises(InputError, match="is not a folder"):
        OutputFolder(write("x") / "out").check()
    with pytest.raises(InputError, match="plain file name"):
        OutputFolder(tmp_path).check("../x")
    with pytest.raises(InputError, match="a folder has that name"):
        OutputFolder(tmp_path.parent).check(tmp_path.name)


def test_json_is_strict(tmp_path):
    values = [np.array([[1.5, np.nan]]), np.float32("inf"), np.int64(3), np.True_, Path("a"), pd.NaT]
    with OutputFolder(tmp_path) as out:
        out.write_json("s.json", {"values": values, np.int64(1): np.datetime64("2021-03-04T05:06", "ns")})
    assert json.loads((tmp_path / "s.json").read_text()) == {
        "values": [[[1.5, None]], None, 3, True, "a", None],
        "1": "2021-03-04T05:06:00",
    }


def test_text_stays_text_in_csv_and_numbers_are_untouched(tmp_path):
    frame = pd.DataFrame({"=a": ["=1+1", "@x", "-y", "ok", None], "n": [-1.5, 2, np.nan, 0.1, 3]})
    with OutputFolder(tmp_path) as out:
        out.write_csv("t.csv", frame)
    assert (tmp_path / "t.csv").read_text() == "'=a,n\n'=1+1,-1.5\n'@x,2.0\n'-y,\nok,0.1\n,3.0\n"


@pytest.mark.parametrize(
    ("fraction", "zone", "ending"),
    [("", None, ""), (".25", None, ".250"), (".000001", None, ".000001"), ("", "UTC", "Z")],
)
def test_times_have_only_the_digits_they_need(tmp_path, fraction, zone, ending):
    times = pd.DatetimeIndex([f"2021-03-04 05:06:07{fraction}", None], tz=zone)
    with OutputFolder(tmp_path) as out:
        out.write_csv("t.csv", pd.DataFrame({"time": times, "n": [1, 2]}))
    assert (tmp_path / "t.csv").read_text() == f"time,n\n2021-03-04T05:06:07{ending},1\n,2\n"
