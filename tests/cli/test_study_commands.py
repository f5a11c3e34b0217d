import json
import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from statespace.cli.commands.study import reproduce
from statespace.studies.papers.catalog import TABLES

CASES = (Path(__file__).parents[1] / "studies" / "cases.py").read_text()


def test_a_study_file_is_run_extended_and_refused_once_changed(run, refusal):
    call = 'if __name__ == "__main__":\n    ss.study({"=a|b": Mean(), "<i>": Mean(%s)}, Average(), '
    call += "**SETTING, replicates=30)"
    Path("s.py").write_text(CASES + call % 1)
    assert run("study s.py --out o").status == 0
    first = pd.read_csv("o/replicates.csv")
    assert "Ran 80 fits" in run("study s.py --out o --replicates 40").out
    pd.testing.assert_frame_equal(pd.read_csv("o/replicates.csv").query("replicate < 30").reset_index(drop=True), first)
    rows = json.loads(Path("o/summary.json").read_text())["studies"][0]["summary"]
    assert [row["width"] for row in rows] == pytest.approx([3.92 * sd / 12**0.5 for sd in (2, 1)])
    assert first["model"][0] == "'=a|b"
    assert r"| =a\|b |" in Path("o/summary.md").read_text()
    assert "<i>" not in Path("o/report.html").read_text()
    Path("s.py").write_text(CASES + call % 3)
    assert "model <i>.noise_sd was 1, and is now 3" in refusal("study s.py --out o")


@pytest.mark.parametrize(("text", "message"), [("x = 1", "ran no study"), ("\n1 / 0", "line 2: ZeroDivisionError")])
def test_a_bad_file(run, refusal, text, message):
    Path("s.py").write_text(text)
    assert message in refusal("study s.py --out o")


def test_every_table_is_named_in_the_help_and_in_a_refusal(refusal):
    help_text, message = reproduce.__annotations__["name"].__metadata__[0].help, refusal("reproduce nothing")
    assert all(name in help_text and name in message for name in TABLES)


class Times(NamedTuple):
    """Limits as multiples of the published figure."""

    low: float
    high: float


CLAIMS = {
    "density": (3, {"(KDE|P-spline).*a particle": (0.05, 0.15), "plain walk.*a particle": (-0.015, 0.015)}),
    "modes": (8, {"squared distance": (0.0, 0.2)}),
    "vspline": (5, {"V-spline": Times(0.0, 1.5), "share worse than SciPy": (0.0, 0.3)}),
    "online": (
        4,
        {"error in exact sds": (0.0, 1.5), "sd over the exact": (0.6, 1.4), "state's squared error": (0.5, 0.7)},
    ),
    "flux": (25, {"BIC is right": Times(0.75, 1.25), "% error": Times(0.0, 2.0)}),
    "particles": (2, {"objects found": (0.85, 1.0), "false objects": (0.0, 1.0), "right shape": (0.8, 1.0)}),
    "voxels": (2, {"right count": Times(0.96, 1.02), "squared angle": Times(0.0, 1.4)}),
    "crossing": (1, {"right count": Times(0.9, 1.4), "angle": Times(0.0, 1.5)}),
    "branin": (5, {"exactly the two inputs": (0.8, 1.0), "RMSE": Times(0.0, 2.5), "holds a minimizer": (0.6, 1.0)}),
    "calibration": (10, {"mse": Times(0.0, 3.0), "coverage": (0.7, 1.0), "width": Times(0.5, 1.5)}),
}
"""For each table: how many replicates, and the limits at that number of the rows that match a pattern."""


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "voxels")) for x in TABLES])
def test_each_table_is_reproduced(run, name):
    replicates, claims = CLAIMS[name]
    assert run(f"reproduce {name} --replicates {replicates} --out o").status == 0
    assert not pd.read_csv("o/replicates.csv")["fit_failed"].any()
    table = pd.read_csv("o/table.csv")
    for words, limits in claims.items():
        rows = table[[bool(re.search(words, f"{row.setting} {row.measure}")) for row in table.itertuples()]]
        figures = rows["ours"] / (rows["published"] if isinstance(limits, Times) else 1)
        assert len(rows)
        assert figures.between(*limits).all(), table.to_string()
