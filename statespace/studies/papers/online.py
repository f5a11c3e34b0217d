"""§4.4 of Cao's thesis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from numpyro import distributions as dist

from statespace.core.data.series import Data, Step
from statespace.core.engine.base import Estimate
from statespace.core.model.base import Params
from statespace.inference.filters.particle import ParticleFilter
from statespace.inference.filters.sequential_mcmc import MCMCFilter
from statespace.inference.kinds.states import StateSpaceModel
from statespace.inference.sequential.ensemble import EnsembleKalman
from statespace.inference.sequential.ibis import IBIS
from statespace.inference.sequential.liu_west import LiuWest
from statespace.inference.sequential.online_em import OnlineEM
from statespace.inference.sequential.practical import PracticalFilter
from statespace.inference.sequential.sliding import SlidingWindow
from statespace.inference.sequential.sufficient import ParticleLearning, Storvik
from statespace.inference.verbs import filtering
from statespace.studies.papers.table import Figure, Paper, column, mean, root_mean_square
from statespace.studies.result import Study

ROWS, WINDOWS = 897, (100, 300)
ENGINES: dict[str, Any] = {kind.__name__: kind() for kind in (IBIS, Storvik, ParticleLearning, LiuWest, EnsembleKalman)}
ENGINES |= {f"SlidingWindow {window}": SlidingWindow(window, iterations=5000) for window in WINDOWS}
ENGINES |= {"PracticalFilter": PracticalFilter(), "OnlineEM": OnlineEM()}
FILTERS = (MCMCFilter(), ParticleFilter())
TRUTH = {"phi": 0.8}


class Autoregression(StateSpaceModel):
    """The model of §4.4 of Cao's thesis, with its sufficient statistics."""

    def prior(self) -> Params:
        return {"phi": dist.Normal(0.0, 1.0)}

    def initial(self, p: Params) -> dist.Distribution:
        return dist.Normal(0.0, 1.0)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(p["phi"] * x, 1.0)

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, 1.0)

    def transition_statistics(self, before: Array, x: Array, step: Step) -> Params:
        return {"cross": before * x, "squares": before**2}

    def posterior(self, s: Params) -> Params:
        return {"phi": dist.Normal(s["cross"] / (1 + s["squares"]), (1 + s["squares"]) ** -0.5)}


def exact_phi(y: Any, since: int = 0) -> tuple[Any, ...]:
    """On a grid: φ's mean and sd given the rows from ``since``, the log evidence, and the last state's mean and sd."""
    phi = np.linspace(-1.5, 1.5, 3001)
    mean, variance, log_density = 0 * phi, 1 + 0 * phi, -(phi**2 + np.log(2 * np.pi)) / 2
    for row, value in enumerate(np.asarray(y)):
        if row:
            mean, variance = phi * mean, phi**2 * variance + 1
        if not np.isnan(value):
            log_density -= (
                (row >= since) * (np.log(2 * np.pi * (variance + 1)) + (value - mean) ** 2 / (variance + 1)) / 2
            )
            mean, variance = mean + variance / (variance + 1) * (value - mean), variance / (variance + 1)
    weights = np.exp(log_density - log_density.max())
    center, state = (np.average(x, weights=weights) for x in (phi, mean))
    sd, state_sd = (
        np.average(x, weights=weights) ** 0.5 for x in ((phi - center) ** 2, variance + (mean - state) ** 2)
    )
    return center, sd, log_density.max() + np.log(weights.sum() / 1000), state, state_sd


def _state_error(estimate: Estimate, data: Data, truth: Params) -> Any:
    return ((estimate.diagnostics["state_path"] - data.latent)[300:] ** 2).mean()


def _figures(study: Study) -> Iterator[Figure]:
    series = [study.data(index).y for index in range(study.summary()["replicates"].max())]
    exact = {rows: pd.DataFrame([exact_phi(y, ROWS - rows) for y in series]) for rows in (ROWS, *WINDOWS)}
    for label, engine in ENGINES.items():
        part, right = study.part(engine=label), exact[getattr(engine, "window", ROWS)]
        yield Figure(
            label, "error in exact sds", *root_mean_square((part.column("estimate", "phi") - right[0]) / right[1])
        )
        yield Figure(label, "sd over the exact", *mean(part.column("sd", "phi") / right[1]))
        yield Figure(label, "state's squared error", *mean(column(study, "state", engine=label)))
    for engine in FILTERS:
        errors = pd.DataFrame([_against_kalman(Data(y), engine, seed) for seed, y in enumerate(series)])
        label = f"{engine.name} at the true φ"
        yield Figure(label, "state's error in exact sds", *root_mean_square(errors[0]))
        yield Figure(label, "state's sd over the exact", *mean(errors[1]))
        yield Figure(label, "log likelihood's error", *root_mean_square(errors[2]))


def _against_kalman(data: Data, engine: ParticleFilter, seed: int) -> list[float]:
    ours, exact = (filtering.filter(Autoregression(), data, TRUTH, x, seed) for x in (engine, None))
    error = np.sqrt(np.mean(np.square((ours.mean - exact.mean) / exact.sd)))
    return [float(x) for x in (error, np.mean(ours.sd / exact.sd), ours.log_likelihood - exact.log_likelihood)]


ONLINE = Paper(
    "Cao's thesis, §4.4, which shows plots. Ours are against φ's exact posterior, given the rows of any window. "
    "PracticalFilter and OnlineEM are less accurate than Storvik. MCMCFilter, which is against the Kalman filter, is "
    "no more accurate than ParticleFilter, and is slower.",
    {
        "model": Autoregression(),
        "engine": ENGINES,
        "truth": TRUTH,
        "design": Data(t=np.arange(ROWS)),
        "metrics": {"state": _state_error},
        "replicates": 50,
    },
    _figures,
)
