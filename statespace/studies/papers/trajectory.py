"""§2.4 of Cao's thesis."""

from collections.abc import Iterator
from typing import Any

from scipy.interpolate import make_smoothing_spline

from statespace.core.model.base import Params
from statespace.models.trajectory import fit_vspline, simulate_signal
from statespace.studies.papers.table import Figure, Paper, column, mean, median
from statespace.studies.result import Study

_PRINTED = {"blocks": (1.75, 16.44), "bumps": (1.64, 8.51), "heavisine": (1.53, 8.21), "doppler": (1.51, 8.10)}
CASES = {(signal, snr): x for signal, pair in _PRINTED.items() for snr, x in zip((7, 3), pair, strict=True)}


def by_vspline(table: Any) -> Any:
    return fit_vspline(table["time"], table["position"], table["velocity"]).position()


def by_scipy(table: Any) -> Any:
    return make_smoothing_spline(table["time"], table["position"])(table["time"])


def _errors(table: Any) -> Params:
    return {x.__name__: 1e6 * ((x(table) - table["true_position"]) ** 2).mean() for x in (by_vspline, by_scipy)}


def _figures(study: Study) -> Iterator[Figure]:
    for (signal, snr), theirs in CASES.items():
        setting = f"{signal}, SNR {snr}"
        ours, peer = (column(study, name, scenario=setting) for name in ("by_vspline", "by_scipy"))
        yield Figure(setting, "V-spline", *median(ours), theirs)
        yield Figure(setting, "SciPy's spline", *median(peer))
        yield Figure(setting, "share worse than SciPy", *mean(ours > peer))


VSPLINE = Paper(
    "Cao's thesis, Table 2.2, which is of one data set. Ours is the median true squared error, × 10⁶.",
    {
        "engine": _errors,
        "simulator": lambda truth, design, seed: simulate_signal(**truth, seed=seed),
        "truth": {f"{signal}, SNR {snr}": {"signal": signal, "snr": snr} for signal, snr in CASES},
        "replicates": 50,
    },
    _figures,
)
