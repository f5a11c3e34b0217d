"""How far an estimate would move if its likelihood were exact, in standard errors.

Each function yields ever better estimates of that, one for each round of evaluations.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Evaluate = Callable[[np.ndarray], np.ndarray]
"""A log density, perhaps noisy, at some positions."""

STEP = 1.3
"""Of the differences, in standard errors."""

SHORT = 500
"""Beyond this many rows the step grows as their root: the noise does, and the error stays as nearly linear."""

LONGEST = 30.0
"""The longest step in a logarithm or a logit."""

PAIRS = 8
DRAWS = 128
DEGREES = 5


class Shift(NamedTuple):
    """For each coordinate of a position: its move, and the Monte Carlo error of that.

    Attributes:
        spread: the fit's standard deviations as multiples of the true ones, where those are estimated.
    """

    move: np.ndarray
    error: np.ndarray
    spread: np.ndarray | None = None


def of_maximum(
    error_of: Callable[[np.ndarray], Evaluate],
    objective: Evaluate,
    mode: tuple[np.ndarray, np.ndarray],
    bounded: np.ndarray,
    rows: int,
    noise: float,
) -> Iterator[Shift]:
    """One Newton step on the slope of the approximation's error, which is found by differences along each axis.

    Args:
        error_of: given some positions, the function that gives the exact log likelihood less the approximate one there.
        objective: what the fit minimised.
        mode: its position, and a root of the covariance.
        noise: the standard deviation of one evaluation.
    """
    position, root = mode
    steps, distances = _steps(objective, position, root, bounded, step(rows))
    points, spans = position + steps, np.maximum(distances.reshape(2, -1).sum(0), 1.0)
    loadings, error = root / np.linalg.norm(root, axis=1, keepdims=True), error_of(points)
    slopes: list[np.ndarray] = []
    while True:
        slopes.append(np.subtract(*error(points).reshape(2, -1)) / spans)
        variances = 2 * noise**2 / spans**2
        if len(slopes) > 1:  # the noise at the estimate counts as two more rounds
            variances = (2 * variances + len(slopes) * np.var(slopes, 0)) / (len(slopes) + 1)
        yield Shift(loadings @ np.mean(slopes, 0), np.sqrt(loadings**2 @ variances / len(slopes)))


def of_posterior(
    error_of: Callable[[np.ndarray], Evaluate], draws: np.ndarray, rows: int, rng: np.random.Generator
) -> Iterator[Shift]:
    """The covariance of the approximation's error with each coordinate, over draws and their mirror images."""
    mean, sd = draws.mean(0), draws.std(0)
    widening = min(step(rows) / STEP, 3.0)
    terms: list[np.ndarray] = []
    squares: list[np.ndarray] = []
    while True:
        offsets = rng.choice(draws, PAIRS) - mean
        points = mean + widening * np.vstack([offsets, -offsets])
        slopes = np.subtract(*error_of(points)(points).reshape(2, -1)) / (2 * widening)
        scores = offsets / np.where(sd > 0, sd, 1.0)
        usable = np.isfinite(slopes) | (np.isfinite(slopes).mean() < 0.5)  # a mirror image may leave the model's range
        terms.extend((scores * slopes[:, None])[usable])
        squares.extend(scores[usable] ** 2)
        # Dividing by the scores' own spread makes this a regression, in which one coordinate's slope has no error.
        total = np.maximum(np.sum(squares, 0), 1e-300)
        move = np.sum(terms, 0) / total
        residuals = np.array(terms) - np.array(squares) * move
        yield Shift(move, np.sqrt((residuals**2).sum(0) * len(terms) / max(len(terms) - 3, 1)) / total)


def of_draws(log_posterior: Evaluate, draws: np.ndarray, rng: np.random.Generator) -> Iterator[Shift]:
    """Compare draws with the posterior's own mean and spread, found by importance sampling from a t that adapts."""
    size, center = draws.shape[1], draws.mean(0)
    cov = np.atleast_2d(np.cov(draws.T))
    proposals: list[tuple[np.ndarray, np.ndarray]] = []
    points, log_densities = np.zeros((0, size)), np.zeros(0)
    while True:
        root = np.linalg.cholesky(1.5 * cov + np.diag(1e-9 * np.diagonal(cov) + 1e-200))
        proposals.append((center, root))
        new = center + rng.normal(size=(DRAWS, size)) @ root.T / np.sqrt(rng.chisquare(DEGREES, (DRAWS, 1)) / DEGREES)
        points, log_densities = np.vstack([points, new]), np.append(log_densities, log_posterior(new))
        log_weights = log_densities - np.logaddexp.reduce([_log_t(points, *proposal) for proposal in proposals])
        weights = np.exp(np.nan_to_num(log_weights - np.nanmax(log_weights), nan=-np.inf))
        weights /= weights.sum()
        center, ess = weights @ points, 1 / (weights**2).sum()
        trust = ess / (ess + 2 * size)
        cov = trust * ((points - center).T * weights) @ (points - center) + (1 - trust) * cov
        sd = np.sqrt(np.diagonal(cov))
        error = np.full(size, 1 / math.sqrt(ess) if ess > 10 else math.inf)
        yield Shift((center - draws.mean(0)) / sd, error, draws.std(0) / sd)


def step(rows: int) -> float:
    return STEP * math.sqrt(max(rows / SHORT, 1.0))


def _steps(
    objective: Evaluate, position: np.ndarray, root: np.ndarray, bounded: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """A step to each side along each axis, and its length as the root of twice the objective's rise.

    Near a bound, or along a ridge that bends, a standard error is too long a step, so it is cut by bisection.
    """
    axes = np.vstack([root.T, -root.T])
    largest = np.maximum((np.abs(axes) * bounded).max(1), 1e-300)
    lengths = np.clip(0.5 / largest, STEP, length)
    steps, wanted = axes * np.minimum(lengths, LONGEST / largest)[:, None], lengths**2 / 2
    least = objective(position[None])[0]
    rises = objective(position + steps) - least
    low, high, shares = np.zeros(len(steps)), np.ones(len(steps)), np.ones(len(steps))
    for _ in range(10):
        far = ~(rises < 2 * wanted)
        if not (unsettled := far | ((rises < wanted / 3) & (shares < 1))).any():
            break
        low, high = np.where(far, low, shares), np.where(far, shares, high)
        shares = np.where(unsettled, (low + high) / 2, shares)
        rises[unsettled] = objective(position + (shares[:, None] * steps)[unsettled]) - least
    useful = (rises > 0.02) & (rises < 4 * wanted)
    return (useful * shares)[:, None] * steps, np.sqrt(2 * np.where(useful, rises, 0.0))


def _log_t(points: np.ndarray, center: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Up to a constant."""
    squares = (np.linalg.solve(root, (points - center).T) ** 2).sum(0)
    return -np.log(np.diagonal(root)).sum() - (DEGREES + len(center)) / 2 * np.log1p(squares / DEGREES)
