"""From runs to a surface, in one call."""

import dataclasses
from typing import Any

import numpy as np

from statespace import Data, Fit, InputError
from statespace.extend import as_array, bucketed, listing, one_blas_thread, quiet_fit, run_compiled
from statespace.models.emulator.anova import SplineANOVA
from statespace.models.emulator.base import Emulator
from statespace.models.emulator.cosso import Cosso
from statespace.models.emulator.gp import GaussianProcess
from statespace.models.emulator.regression import Scales
from statespace.models.emulator.surface import Surface

EMULATORS = {
    "gp": GaussianProcess(),
    "additive": GaussianProcess(additive=True),
    "matern": GaussianProcess("matern52"),
    "spline": SplineANOVA(),
    "cosso": Cosso(adaptive=False),
    "acosso": Cosso(),
}
SIZES = (64, 160, 320, 480, 640)
"""Designs are padded to these, so that a growing one seldom compiles anew. The last is the most that are tuned on."""

MOST_RUNS = 12_000


def emulate(x: Any, y: Any, emulator: str | Emulator = "gp") -> Surface:
    """Fit an emulator, or surrogate, to runs of a costly simulator, so as to predict its output at other inputs.

    Args:
        x: the inputs, run × input, in any units. There may be up to 12,000 runs.
        y: each run's output. A run whose output is NaN is left out.
        emulator: ``"gp"``, a Gaussian process; ``"additive"``, the same with main effects; ``"matern"``, for rougher
            outputs; ``"spline"``, smoothing-spline ANOVA; ``"cosso"`` or ``"acosso"``, which also select terms; or any
            ``Emulator``.

    Returns:
        A ``Surface``, with ``mean``, ``variance``, ``sample`` and ``leave_one_out``.
    """
    return tuned(x, y, emulator)[0]


def tuned(x: Any, y: Any, emulator: str | Emulator, room: int = 0) -> tuple[Surface, Fit]:
    """The surface, and the fit behind it. The design is padded as if it had at least ``room`` runs."""
    model, data, fit = fitted(x, y, emulator, room)
    return model.condition(fit, data), fit


def fitted(x: Any, y: Any, emulator: str | Emulator, room: int) -> tuple[Emulator, Data, Fit]:
    model, x, y = named(emulator), as_array(x, "x", float), as_array(y, "y", float)
    model.check(Data(y, x=x))
    if len(y) > MOST_RUNS:
        raise InputError(f"There are {len(y):,} runs, and an emulator takes up to {MOST_RUNS:,}.")
    data = _padded(x.reshape(len(y), -1), y, room)
    model = model if model.scales else dataclasses.replace(model, scales=run_compiled(Scales.of, data))
    some = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(y)))[: SIZES[-1]]
    few = data if len(y) <= SIZES[-1] else _padded(x.reshape(len(y), -1)[some], y[some], SIZES[-1])
    with one_blas_thread():
        return model, data, quiet_fit(model, few)


def named(emulator: str | Emulator) -> Emulator:
    if isinstance(emulator, Emulator):
        return emulator
    if not isinstance(emulator, str) or emulator not in EMULATORS:
        raise InputError(f"The emulator must be {listing(EMULATORS, 'or')}, not {emulator!r}.")
    return EMULATORS[emulator]


def _padded(x: np.ndarray, y: np.ndarray, room: int) -> Data:
    wanted = max(len(y), min(room, SIZES[1]))
    return bucketed(Data(y, x=x), [next((size for size in SIZES if size >= wanted), -(-wanted // 320) * 320)])
