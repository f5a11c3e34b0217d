import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.cli.columns import choose_columns
from statespace.cli.engines import make_engine, make_filter
from statespace.cli.model_file import ModelFile
from statespace.io import read_table

MODELS = """\
import numpyro
from numpyro import distributions as dist
import statespace as ss

class Level(ss.StateSpaceModel):
    def prior(self):
        return {"noise_sd": dist.HalfNormal(10.0)}
    def initial(self, p):
        return dist.Normal(0.0, 1e6)
    def transition(self, p, x, step):
        return dist.Normal(x, 0.0)
    def observation(self, p, x, step):
        return dist.Normal(x, p["noise_sd"])

class Branching(Level):
    def transition(self, p, x, step):
        return dist.Normal(x if x > 0 else -x)

class Dividing(Level):
    def prior(self):
        return 1 / 0

class Needy(Level):
    size: int

needy, number = Needy(3), 3

def line(dose, y=None):
    numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal()) * dose), obs=y)
"""
VALUES = np.array([3.0, 5.5, 4.0, 8.0, 1.5])


@pytest.fixture(autouse=True)
def files(run):
    Path("m.py").write_text(MODELS)
    pd.DataFrame({"Year": [2001, 2000, 2002, 2003, 2004], "<b>$flow": VALUES}).to_csv("d.csv", index=False)


def columns_of(text, y=(), time=None):
    Path("table.csv").write_text(text)
    return choose_columns(read_table("table.csv"), list(y), time, in_time_order=True)


def test_series_share_the_model_and_have_their_own_states(run):
    rows = {"site": ["=b", "007", "=b", "007", "=b"], "t": [2, 0, 0, 1, 1], "y": VALUES}
    pd.DataFrame(rows).to_csv("sites.csv", index=False)
    assert run("fit m.py:Level sites.csv --series site --engine maximum-likelihood --out o")[0] == 0
    within = np.r_[VALUES[::2] - VALUES[::2].mean(), VALUES[1::2] - VALUES[1::2].mean()]
    assert pd.read_csv("o/parameters.csv")["estimate"][0] == pytest.approx(np.sqrt(within @ within / 3), rel=1e-4)
    states = pd.read_csv("o/states.csv", dtype={"series": str})
    assert (states["series"].tolist(), states["time"].tolist()) == (["'=b"] * 3 + ["007"] * 2, [0, 1, 2, 0, 1])
    np.testing.assert_allclose(states["state"], [VALUES[::2].mean()] * 3 + [VALUES[1::2].mean()] * 2, rtol=1e-6)


def test_a_constant_level_gives_the_mean_and_the_sample_sd(run):
    status, out, err = run("fit m.py:Level d.csv --engine Maximum_likelihood")
    assert (status, err) == (0, "")
    assert "Took '<b>$flow' as observed and 'Year' as the time." in out
    sd, states = VALUES.std(ddof=1), pd.read_csv("d-fit/states.csv")
    assert pd.read_csv("d-fit/parameters.csv")["estimate"][0] == pytest.approx(sd, rel=1e-3)
    assert ss.load("d-fit/fit.nc").params["noise_sd"] == pytest.approx(sd, rel=1e-3)
    assert states["time"].tolist() == list(range(2000, 2005))
    np.testing.assert_allclose(states[["state", "sd_state"]], [[VALUES.mean(), sd / 5**0.5]] * 5, rtol=1e-3)
    assert "<b>" not in Path("d-fit/report.html").read_text(encoding="utf-8")


def test_a_constant_level_fails_the_checks_on_a_wave(run):
    pd.DataFrame({"y": np.sin(np.arange(60) / 3)}).to_csv("d.csv", index=False)
    status, out, _ = run("fit m.py:Level d.csv --engine maximum-likelihood --out out")
    tests = {row["test"]: row["fails"] for row in json.loads(Path("out/summary.json").read_text())["checks"]}
    assert (status, tests["autocorrelation"], tests["spread"]) == (0, True, False)
    assert "correlated from row to row" in " ".join(out.split())


def test_a_numpyro_function_gets_its_inputs_and_a_short_run_gets_a_note(run):
    dose = np.arange(5.0)
    pd.DataFrame({"Dose (mg)": dose, "y": VALUES}).to_csv("d.csv", index=False)
    status, out, err = run("fit m.py:line d.csv --engine adaptive-mh --draws 90 --warmup 500 --chains 1 --out out")
    assert (status, err) == (0, "")
    summary, precision = json.loads(Path("out/summary.json").read_text()), 1 + dose @ dose
    assert abs(summary["parameters"]["slope"]["estimate"] - dose @ VALUES / precision) < 2 / precision**0.5
    assert ss.load("out/fit.nc").draws["slope"].shape == (1, 90)
    assert not Path("out/states.csv").exists()
    for text in (out, summary["notes"][-1], Path("out/report.html").read_text(encoding="utf-8")):
        assert "have not mixed" in text


@pytest.mark.parametrize(
    ("text", "flags", "chosen"),
    [
        ("id,time,value\n1,2,3\n", {}, (["value"], "time", ["id"])),
        ("site,flow,empty\na,2,\nb,3,\n", {}, (["flow"], None, [])),
        ("time\n4\n2\n", {}, (["time"], None, [])),
        ("a,b,c,t\n1,2,3,4\n", {"y": ["B", "a"], "time": "c"}, (["b", "a"], "c", ["t"])),
    ],
)
def test_columns_are_found(text, flags, chosen):
    columns = columns_of(text, **flags)
    assert (columns.y, columns.time, columns.inputs) == chosen


def test_rows_are_sorted_whole_and_dates_become_seconds():
    columns = columns_of("date,y,x\n1970-01-03,1,10\n,2,20\n1970-01-02,3,30\n")
    data = columns.data
    assert (data.t.tolist(), data.y.tolist(), data.inputs["x"].tolist()) == ([86_400, 172_800], [3, 1], [30, 10])
    assert "Left out 1 row with no time." in columns.notes


def test_an_unclear_column_is_refused():
    with pytest.raises(ss.InputError, match="name one of 'a' and 'b' with --y"):
        columns_of("a,b\n1,2\n")


def test_particles_alone_choose_particle_mcmc():
    with ModelFile("m.py:needy").loaded() as model:
        engine = make_engine(model, ss.Data(VALUES), None, make_filter(None, 50), {"draws": 70, "chains": None})
    assert (engine.name, engine.draws, engine.chains, engine.filter.particles) == ("AdaptiveMH", 70, 4, 50)
    assert make_filter("laplace", None).name == "LaplaceFilter"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("m.py:Level d.csv --engine magic", "NUTS"),
        ("m.py:Level d.csv --engine kalman", "goes with --filter"),
        ("m.py:Level d.csv --engine nuts --particles 10", "NUTS needs a likelihood with a gradient"),
        ("m.py:Level d.csv --engine map --chains 2", "MAP has no use for --chains"),
        ("m.py:Level d.csv --filter ukf --particles 10", "UKF has no use for --particles"),
        ("m.py:Level d.csv --draws 0", "draws must be a whole number"),
        ("m.py:Level d.csv --y depth", "no column 'depth'"),
        ("m.py:Level d.csv --y year --y <b>$flow", "y has shape (5, 2)"),
        ("m.py:Levels d.csv", "has nothing called Levels"),
        ("m.py:number d.csv", "is not a model class"),
        ("m.py:Needy d.csv", "Needy is missing a required argument: 'size'"),
        ("m.py:Branching d.csv", "m.py, line 17: Branching.transition branches"),
        ("m.py:Dividing d.csv", "m.py, line 21: ZeroDivisionError"),
        ("absent.py:Level d.csv", "Cannot read absent.py"),
        ("d.csv m.py", "The model comes first"),
    ],
)
def test_bad_input_is_refused(refusal, arguments, message):
    assert message in refusal(f"fit {arguments}")


@pytest.mark.parametrize("source", ["\ndef f(:\n", "\nimport no_such_package\n", "\nraise SystemExit(1)\n"])
def test_a_file_that_does_not_run_is_refused_with_the_line(refusal, source):
    Path("m.py").write_text(source)
    assert refusal("fit m.py d.csv").startswith("m.py, line 2: ")
