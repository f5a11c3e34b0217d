"""A calibration's draws from the posterior of ``KennedyOHagan``."""

import numpy as np

from statespace import NUTS, Data, Fit
from statespace.extend import quiet_fit
from statespace.models.emulator.bayesian import KennedyOHagan
from statespace.models.emulator.gp import GaussianProcess
from statespace.models.emulator.responses import Emulated, refitted, smoothing_errors
from statespace.models.emulator.surface import Surface

FEW_RUNS = 160
"""With more, the emulator's covariance is its mean over the bounds, and not worked out at each draw."""

AVERAGED = 8


def sampled(surface: Surface, field: Data, bounds: np.ndarray, noise_sd: float | None, seed: int) -> Fit:
    cov, x = None, np.asarray(field.inputs["x"])[:, : surface.x.shape[1] - len(bounds)]
    if len(surface.y) > FEW_RUNS:
        thetas = np.random.default_rng(seed).uniform(bounds[:, 0], bounds[:, 1], (AVERAGED, len(bounds)))
        points = [np.asarray(surface.pinned(np.c_[x, np.tile(theta, (len(x), 1))])) for theta in thetas]
        whole = surface.covariance(np.vstack(points)).reshape(AVERAGED, len(x), AVERAGED, len(x))
        cov = np.einsum("aiaj->ij", whole) / AVERAGED
    model = KennedyOHagan(surface, bounds, noise_sd=noise_sd, emulator_cov=cov)
    return quiet_fit(model, field, NUTS(draws=500, warmup=500, target_acceptance=0.9), seed)


def discrepancies_of(
    fit: Fit, response: Emulated, field: Data, x: np.ndarray, thetas: np.ndarray, random: np.random.Generator
) -> Surface:
    """Given each row of ``thetas``, at the posterior mean of the hyperparameters: the mean, and then a draw each."""
    left = (np.asarray(field.y) - response.each(x, thetas, np.arange(len(thetas)))).T
    p = {"mean": 0.0, "signal_sd": fit.params["discrepancy_sd"]} | {
        x: fit.params[x] for x in ("length_scales", "noise_sd")
    }
    smooth = GaussianProcess().condition(p, field)
    noise = random.normal(0, fit.params["noise_sd"], left[:, 1:].shape)
    left[:, 1:] += noise + smoothing_errors(smooth, len(thetas) - 1, random)
    return refitted(smooth, left, 1.0)
