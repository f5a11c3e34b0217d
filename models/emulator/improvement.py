"""Choosing a batch: augmented expected improvement (Huang et al., 2006) under a constant liar, in the unit cube."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from statespace.models.emulator.surface import Surface

CAUTION = 0.6745
"""c: the best run so far is that of least mean plus this many standard deviations."""

CANDIDATES, FILLS = 1024, 64

Chance = Callable[[np.ndarray], np.ndarray]
"""The log probability that a run at each point succeeds."""


def log_improvement(gap: np.ndarray, variance: np.ndarray, noise_sd: float) -> np.ndarray:
    """The log of the criterion, for a mean that is ``gap`` under the best. It is finite at any point."""
    sd = np.sqrt(np.maximum(variance, 1e-200))
    z = gap / sd
    far = np.maximum(-z, 1.0)
    # zΦ(z) + φ(z) = φ(z)(1 − |z|R), for Mills's ratio R; and that bracket tends to 1/z².
    bracket = np.where(far < 1e4, 1 - far * np.sqrt(np.pi / 2) * special.erfcx(far / np.sqrt(2)), far**-2)
    near = np.maximum(z, -1.0)
    plain = np.log(near * special.ndtr(near) + np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi))
    log_shape = np.where(z > -1, plain, np.log(bracket) - far**2 / 2 - np.log(2 * np.pi) / 2)
    total = np.hypot(sd, noise_sd)
    return 3 * np.log(sd) + log_shape - np.log(total) - np.log(total + noise_sd)


def latin_hypercube(count: int, inputs: int, random: np.random.Generator) -> np.ndarray:
    return qmc.LatinHypercube(inputs, seed=random).random(count)


def around(
    centers: np.ndarray, count: int, reach: float, active: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Points near the centers in the active inputs, at distances spread over a factor of 30 below ``reach``."""
    steps = random.normal(size=(count, centers.shape[1])) * reach * 30 ** -random.random((count, 1))
    return (centers[random.integers(len(centers), size=count)] + steps * active).clip(0, 1)


def refined(
    score: Callable[[np.ndarray], np.ndarray],
    runs: np.ndarray,
    active: np.ndarray,
    reaches: tuple[float, ...],
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Points all over, with more and more round those of highest score; and their scores."""
    points = np.vstack([runs, latin_hypercube(CANDIDATES, len(active), random)])
    scores = score(points)
    for reach in reaches:
        new = around(_leaders(points[:, active], scores, reach / 2, points), CANDIDATES // 2, reach, active, random)
        points, scores = np.vstack([points, new]), np.append(scores, score(new))
    return points, scores


def _leaders(places: np.ndarray, scores: np.ndarray, apart: float, points: np.ndarray) -> np.ndarray:
    """The best few points that are not near a better one."""
    open_scores = scores.copy()
    chosen: list[np.intp] = []
    while len(chosen) < 8 and (not chosen or np.isfinite(open_scores).any()):
        chosen.append(open_scores.argmax())
        open_scores[np.linalg.norm(places - places[chosen[-1]], axis=1) < apart] = -np.inf
    return points[chosen]


def next_batch(
    surface: Surface, runs: np.ndarray, active: np.ndarray, log_chance: Chance, size: int, random: np.random.Generator
) -> np.ndarray:
    """Each point is taken as if those before it had come out at the best value so far."""
    done, noise_sd = np.asarray(surface.x)[~np.isnan(surface.y)], float(surface.params["noise_sd"])
    means = surface.mean(done)
    best = means[np.argmin(means + CAUTION * np.sqrt(surface.variance(done)))]

    def score(points: np.ndarray) -> np.ndarray:
        return log_improvement(best - surface.mean(points), surface.variance(points), noise_sd) + log_chance(points)

    points = refined(score, around(done, len(done), 0.05, active, random), active, (0.2, 0.05), random)[0]
    mean, variance, prospects = surface.mean(points), surface.variance(points), log_chance(points)
    told = np.zeros((0, len(points)))
    for _ in range(size):
        pick = np.argmax(log_improvement(best - mean, variance, noise_sd) + prospects)
        sd = np.sqrt(max(variance[pick], 0) + noise_sd**2 + surface.jitter)
        link = (surface.covariance(points, points[pick : pick + 1])[:, 0] - told[:, pick] @ told) / sd
        mean, variance, told = mean + link * (best - mean[pick]) / sd, variance - link**2, np.vstack([told, link])
        prospects[(points[:, active] == points[pick, active]).all(1)] = -np.inf
        runs = np.vstack([runs, _filled(points[pick], runs, active, log_chance, random)])
    return runs[-size:]


def _filled(
    point: np.ndarray, runs: np.ndarray, active: np.ndarray, log_chance: Chance, random: np.random.Generator
) -> np.ndarray:
    """The point, with its other inputs in the wider gaps of each, and together as far from the runs as may be."""
    if active.all():
        return point
    edges = np.sort(np.vstack([runs, np.zeros_like(point), np.ones_like(point)]), axis=0)
    widest = np.argsort(-np.diff(edges, axis=0), axis=0)[random.integers(min(8, len(runs)), size=FILLS * len(point))]
    gaps = widest.reshape(FILLS, len(point), -1).diagonal(axis1=1, axis2=2)
    tried = np.where(active, point, np.take_along_axis((edges[1:] + edges[:-1]) / 2, gaps, 0))
    tried = np.vstack([point, tried])
    return tried[np.argmax(np.log(cdist(tried[:, ~active], runs[:, ~active]).min(1) + 1e-12) + log_chance(tried))]
