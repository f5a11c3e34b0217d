import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statespace.models.flux import simulate_sources


def test_a_catalogue_with_several_rows_a_source(run):
    table = simulate_sources(2, 60).rename_axis("name").reset_index()
    table = pd.concat([table, table[:20], pd.DataFrame({"name": [70, 71], "flux": [np.nan, 0.0]})])
    table.to_csv("catalogue.csv", index=False)
    status, out, _ = run("flux catalogue.csv --flux flux --id name --max-pieces 2 --replicates 30 --out out")
    summary, sources = json.loads(Path("out/summary.json").read_text()), pd.read_csv("out/sources.csv")
    assert (status, summary["pieces"], summary["sources"], summary["rows_left_out"]) == (0, 2, 60, 2)
    assert "Joined 80 rows into 60 sources" in out
    assert (np.abs(np.subtract(summary["slopes"], [0.5, 3])) < 4 * np.array(summary["slopes_se"])).all()
    assert_allclose(sources["flux"], table["flux"][:60])
    assert [test["fails"] for test in summary["checks"]] == [False] * 3


@pytest.mark.slow
def test_counts_with_an_area_by_column_and_a_background_by_number(run):
    table = simulate_sources(1)
    table.to_csv("catalogue.csv", index=False)
    assert run("flux catalogue.csv --counts counts --area area --background 10 --max-pieces 2 --out out").status == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["pieces"] == 1
    assert_allclose(summary["slopes_se"], 0.1, rtol=0.35)
    assert_allclose(pd.read_csv("out/sources.csv")["flux"], table["flux"], rtol=0.2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--counts net --area 1e19", "pass fluxes (--flux)"),
        ("--counts net", "with --area"),
        ("--flux f", "no column 'f'"),
    ],
)
def test_bad_input_is_refused(refusal, flags, message):
    Path("catalogue.csv").write_text("net,other\n1.5,1\n2,1\n")
    assert message in refusal(f"flux catalogue.csv {flags}")


@pytest.mark.slow
def test_an_incomplete_catalogue_has_one_piece_above_the_limit_that_is_found(run, shared_data):
    line = f"flux {shared_data}/xray/swift_stripe82.fits --flux NUFNU_3000EV --limit auto --replicates 20 --out o"
    assert run(line).status == 0
    assert_allclose(json.loads(Path("o/summary.json").read_text())["slopes"], [1.05], atol=0.1)
