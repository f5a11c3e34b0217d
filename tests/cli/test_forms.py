"""Every command that reads a table gives the clean file's result, however the table is written."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from statespace.models.density import simulate_growth, simulate_path
from statespace.models.emulator import branin, simulate_calibration
from statespace.models.flux import simulate_sources
from statespace.models.trajectory import simulate_gps

POINTS = np.random.default_rng(0).random((30, 2))
MODEL = Path(__file__).parents[1] / "studies" / "cases.py"
COMMANDS = {
    "track {} --method ou --no-robust --speed-unit m/s": lambda: simulate_gps(60).iloc[:, :5],
    "density {} --time time --value radius --startup 20": lambda: simulate_growth(30, None),
    "modes {} --time time --columns x y --window 0.3": lambda: simulate_path(points=100),
    "flux {} --flux flux --max-pieces 1 --replicates 4": lambda: simulate_sources(1).assign(
        flux=lambda x: 1e17 * x["flux"]
    ),
    "calibrate {} runs.csv --output y --replicates 4": lambda: simulate_calibration()[0],
    "suggest {} --output y --bounds bounds.csv": lambda: pd.DataFrame(POINTS, columns=["a", "b"]).assign(
        y=branin(POINTS)
    ),
    "fit model.py:Mean {} --engine map": lambda: pd.DataFrame(POINTS, columns=["x", "y"]),
}
FORMS = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), "xlsx"]),
        "encoding": st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "title": st.sampled_from(["", "Relevés, 2024\n\n"]),
        "header": st.sampled_from([str.upper, str.title, " {} ".format]),
        "dates": st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d %b %Y %H:%M:%S", "%d.%m.%Y %H:%M:%S"]),
    }
)


def written(table, marks, encoding, end, title, header, dates):
    if marks == "xlsx":
        table.rename(columns=header).to_excel("form.xlsx", index=False, startrow=2 * bool(title))
        return "form.xlsx"
    table = table.rename(columns=str.upper if marks[0] == " " else header)
    lines = table.to_csv(index=False, sep=marks[0], decimal=marks[1], date_format=dates).splitlines()
    text = title + "\n".join([*lines[:9], "", *lines[9:], ""])
    Path("form.txt").write_bytes(text.replace("\n", end).encode(encoding))
    return "form.txt"


@pytest.mark.slow
@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_any_form_gives_the_clean_files_result(run, line):
    table = COMMANDS[line]().map(lambda x: round(x, 7) if isinstance(x, float) else x)
    table.to_csv("clean.csv", index=False)
    simulate_calibration()[1].to_csv("runs.csv", index=False)
    Path("bounds.csv").write_text("name,lower,upper\na,0,1\nb,0,1\n")
    Path("model.py").write_text(MODEL.read_text())

    def estimates(file):
        status, _, error = run(f"{line.format(file)} --out o")
        assert status == 0, error
        return [row["estimate"] for row in json.loads(Path("o/summary.json").read_text())["parameters"].values()]

    clean = estimates("clean.csv")

    @settings(max_examples=8, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
    @given(FORMS)
    def check(form):
        assert estimates(written(table, **form)) == pytest.approx(clean, rel=1e-9)

    check()
