import json
from pathlib import Path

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


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_each_table_is_reproduced(run, name):
    assert run(f"reproduce {name} --replicates 1 --out o").status == 0
    assert not pd.read_csv("o/replicates.csv")["fit_failed"].any()
    assert pd.read_csv("o/table.csv")["ours"].notna().mean() > 0.8
