import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.models.emulator import simulate_calibration


@pytest.mark.parametrize(
    "text",
    [
        "name,lower,upper\nload,4,5.5\nheat,-20,30\n",
        "Input;Max;Min;unit\nload;5,5;4;kN\nheat;30;-20;C\n",
        "name,lower,upper\n,-,-\nload,4,5.5\nheat,-20,30\n",
        "load,heat\n4,-20\n5.5,30\n",
        "bound,load,heat\nlower,4,-20\nupper,5.5,30\n",
    ],
)
def test_a_first_batch_fills_bounds_of_any_form(run, text):
    Path("bounds.csv").write_text(text)
    assert run("suggest --bounds bounds.csv --output y --batch 6 --out o").status == 0
    strata = ((pd.read_csv("o/next.csv")[["load", "heat"]] - [4, -20]) / [1.5, 50] * 6).astype(int)
    assert (np.arange(6) == np.sort(strata, axis=0).T).all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ("name,lower,upper\na,1,1\n", "needs a finite lower bound below"),
        ("name,lower,upper\na,0,1\na,0,2\n", "twice"),
        ("name,lower,upper\nc,0,1\n", "has no column"),
        ("name,lower,upper\ny,0,1\n", "is the output"),
        ("name,size\na,0\n", "needs the columns name, lower and upper"),
    ],
)
def test_bad_bounds(run, refusal, bounds, message):
    Path("bounds.csv").write_text(bounds)
    Path("runs.csv").write_text("a,y\n0.5,1\n0.2,2\n")
    assert message in refusal("suggest runs.csv --bounds bounds.csv --output y --out o")


@pytest.mark.slow
def test_suggestions_gather_at_the_maximum(run):
    runs = pd.DataFrame(np.random.default_rng(0).random((40, 3)) * [10, 1, 1], columns=["Load (kN)", "b", "c"])
    runs["yield"] = 7 - (runs["Load (kN)"] - 3) ** 2 + np.random.default_rng(1).normal(0, 0.1, 40)
    runs.to_csv("runs.csv", index=False)
    Path("bounds.csv").write_text("name,lower,upper\nload,0,10\nb,0,1\nc,0,1\n")
    assert run("suggest runs.csv --output yield --bounds bounds.csv --batch 4 --maximize --out o").status == 0
    summary, following = json.loads(Path("o/summary.json").read_text()), pd.read_csv("o/next.csv")
    assert summary["active"] == ["Load (kN)"]
    assert {test["fails"] for test in summary["checks"]} == {False}
    assert summary["best"]["value"] == pytest.approx(7, abs=0.15)
    assert following.shape == (4, 3)
    assert (abs(following["Load (kN)"] - 3) < 1).all()


def test_calibration_takes_the_columns_that_only_the_runs_have(run, refusal):
    field, runs = simulate_calibration()
    field.loc[4, "y"] = np.nan
    field.rename(columns=str.upper).to_csv("field.csv", index=False)
    runs.assign(mesh=3, machine="north").to_csv("runs.csv", index=False)
    assert "has no column" in refusal("calibrate field.csv runs.csv --output y --parameters theta1 theta9")
    assert run("calibrate field.csv runs.csv --output y --replicates 100 --out o").status == 0
    summary = json.loads(Path("o/summary.json").read_text())
    assert list(summary["parameters"]) == ["theta1", "theta2"]
    assert {(test["column"], test["fails"]) for test in summary["checks"]} == {("field", False), ("runs", False)}
    for row, truth in zip(summary["parameters"].values(), (0.2, 0.3), strict=True):
        assert row["lower"] < row["estimate"] < row["upper"] < row["lower"] + 0.05
        assert row["estimate"] == pytest.approx(truth, abs=0.03)
    assert all(word in " ".join(summary["notes"]) for word in ("mesh", "machine", "1 row of field.csv"))
    assert len(pd.read_csv("o/field.csv")) == 49
    assert ss.load("o/fit.nc").params["theta1"] == summary["parameters"]["theta1"]["estimate"]
