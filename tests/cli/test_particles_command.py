import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

from tests.models.particles.test_survey import CENTERS, disc_labels, discs


@pytest.fixture
def image(tmp_path):
    Image.fromarray((255 - discs()).clip(0, 255).astype(np.uint8)).save(tmp_path / "a.png")


def test_an_image_gives_a_table_labels_and_a_report(run, image, tmp_path):
    status, out, _ = run("particles a.png --bright --pixel-size 2 --out o")
    assert (status, out.split(",")[0]) == (0, "Found 4 particles in a.png")
    table = pd.read_csv("o/particles.csv").sort_values("x")
    assert list(table)[:12] == [
        *["id", "x", "y", "area", "perimeter", "aspect_ratio", "rotation", "intensity"],
        *["shape", "shape_probability", "existence_probability", "on_edge"],
    ]
    np.testing.assert_allclose(table[["x", "y"]], 2 * CENTERS, atol=1.5)
    np.testing.assert_allclose(table["perimeter"], 2 * np.pi * 25, rtol=0.05)
    assert set(table["shape"]) == {"circle"}
    labels = np.array(Image.open("o/labels.png"))
    assert (labels.dtype, labels.shape) == (np.uint16, (160, 220))
    assert labels[tuple(CENTERS.astype(int).T[::-1])].tolist() == table["id"].tolist()
    assert pd.read_csv("o/count.csv").set_index("count")["probability"][4] > 0.9
    assert json.loads((tmp_path / "o/summary.json").read_text())["shapes"] == {"circle": 4}


@pytest.mark.slow
def test_frames_give_sizes_and_a_blank_one_gives_none(run):
    blank = np.random.default_rng(0).normal(180, 4, (160, 220))
    tifffile.imwrite("film.tif", np.array([discs(), blank]).astype(np.uint16), photometric="minisblack")
    assert run("particles film.tif --out o").status == 0
    assert pd.read_csv("o/sizes.csv").to_dict("list") == {
        "frame": [1] * 4,
        "radius": pytest.approx([12.5] * 4, rel=0.05),
    }
    assert json.loads(Path("o/summary.json").read_text())["warning"].endswith("1 of 2 frames: 2.")
    assert not np.array(Image.open("o/labels_0002.png")).any()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("b.png", "There is no file b.png"),
        ("a.png --crop 1,2,3", "--crop takes X,Y,WIDTH,HEIGHT"),
        ("a.png --crop 0,0,221,100", "within the image's 220 × 160"),
        ("a.png --shapes star", "not 'star'"),
        ("a.png --pixel-size -1", "positive length"),
        ("a.png --bright --dark", "both bright and dark"),
        ("a.png --size 0", "must be a diameter"),
        ("a.png --start b.png", "There is no file b.png"),
        ("a.png --start a.png", "must be labels"),
        ("a.png a.png --start a.png", "each of 2 frames"),
    ],
)
def test_bad_input_is_refused(refusal, image, line, message):
    assert message in refusal(f"particles {line}")


@pytest.mark.parametrize("start", ["--start all.png", pytest.param("", marks=pytest.mark.slow)])
def test_lengths_come_in_the_unit_that_the_file_stores_and_a_start_is_kept(run, start):
    pixels = (255 - discs()).clip(0, 255).astype(np.uint16)
    tifffile.imwrite("a.tif", pixels, imagej=True, resolution=(5, 5), metadata={"unit": "nm"})
    Image.fromarray(disc_labels().astype(np.uint16)).save("all.png")
    out = run(f"particles a.tif {start} --out o").out
    assert out.startswith("Found 4 particles")
    assert "Lengths are in nm" in out
    np.testing.assert_allclose(pd.read_csv("o/particles.csv")["radius"], 12.5 / 5, rtol=0.05)
    summary = json.loads(Path("o/summary.json").read_text())
    assert (summary["poor_fit"], summary["bright"], "warning" in summary) == (False, True, False)


def test_a_poor_fit_is_said_first(run, image):
    out = run("particles a.png --dark --out p").out
    assert out.startswith("Poor fit")
    assert out.count("Poor fit") == 1
    summary, page = json.loads(Path("p/summary.json").read_text()), Path("p/report.html").read_text()
    assert (next(iter(summary)), summary["poor_fit"], summary["notes"][0]) == ("warning", True, out.splitlines()[0])
    assert 0 < page.index("Poor fit") < page.index("Found ")
