"""The V-spline under errors of known correlation (§3.5 of the thesis). Dense correlations cost the cube of the rows."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize, sparse

from statespace import Data, InputError
from statespace import fit as fit_model
from statespace.extend import Params, as_array, differentiate, run_compiled
from statespace.models.trajectory.axes import Knots
from statespace.models.trajectory.vspline import VSpline

MOST_ROWS = 2000


def checked(given: list[Any], data: Data, order: np.ndarray) -> list[np.ndarray]:
    """W and U, with their rows in time order."""
    rows = len(data)
    if rows > MOST_ROWS:
        raise InputError(f"Correlated errors are limited to {MOST_ROWS:,} rows, and there are {rows:,}.")
    if np.isnan(data.y).any() or (np.diff(data.t) == 0).any():
        raise InputError("Correlated errors need distinct times, and no missing value.")
    matrices = []
    for what, matrix in zip(("position", "velocity"), given, strict=True):
        dense = matrix.toarray() if sparse.issparse(matrix) else np.eye(rows) if matrix is None else matrix
        dense = as_array(dense, f"The {what}_precision", float)
        if dense.shape != (rows, rows) or not np.allclose(dense, dense.T) or linalg.eigvalsh(dense)[0] <= 0:
            raise InputError(f"The {what}_precision must be a symmetric, positive definite {rows} × {rows} matrix.")
        matrices.append(dense[np.ix_(order, order)])
    return matrices


class _Solution(NamedTuple):
    """The positions and velocities in turn (2n × axis), the factor of their precision, and the log likelihood."""

    mean: np.ndarray
    factor: Any
    log_likelihood: float


class _Problem(NamedTuple):
    """``y`` holds the positions, from the origin, and the velocities in turn."""

    model: VSpline
    data: Data
    y: np.ndarray
    precisions: list[np.ndarray]

    def information(self, p: Params) -> np.ndarray:
        matrix = np.zeros((len(self.y), len(self.y)))
        matrix[::2, ::2] = self.precisions[0] / p["position_sd"] ** 2
        matrix[1::2, 1::2] = self.precisions[1] / p.get("velocity_sd", np.inf) ** 2
        return matrix

    def solve(self, p: Params) -> _Solution:
        y, noise, (penalty, log_det) = self.y, self.information(p), _penalty(self.model, self.data, p)
        factor = linalg.cho_factor(noise + penalty)
        mean, log_noise = linalg.cho_solve(factor, noise @ y), np.log(p["position_sd"] * p.get("velocity_sd", 1.0))
        log_det -= 2 * (len(self.data) * log_noise + np.log(factor[0].diagonal()).sum())
        squares = ((y - mean) * (noise @ (y - mean)) + mean * (penalty @ mean)).sum()
        return _Solution(mean, factor, (self.model.dimensions * log_det - squares) / 2)

    def gcv(self, p: Params, roots: list[np.ndarray]) -> float:
        """(3.64), on the scale of a log likelihood. ``roots`` are the square roots of the precisions."""
        rows, (mean, factor, _) = len(self.data), self.solve(p)
        hat = linalg.cho_solve(factor, self.information(p))
        s, t, u, v = (np.trace(hat[i::2, j::2]) / rows for i in range(2) for j in range(2))
        miss = roots[0] @ (self.y - mean)[::2] + t / (1 - v) * roots[1] @ (self.y - mean)[1::2]
        return rows / 2 * np.log((miss**2).sum() / (1 - s - t / (1 - v) * u) ** 2)


def fit(
    model: VSpline, data: Data, precisions: list[np.ndarray], criterion: str, given: Params | None
) -> tuple[Params, Knots, bool]:
    """The parameters, the smoothed states, and whether the search ended at a minimum."""
    rows, y = len(data), np.zeros((2 * len(data), model.dimensions))
    y[::2] = data.y[:, : model.dimensions] - model.origin
    if model.measured_velocity:
        y[1::2] = data.y[:, model.dimensions :]
    problem = _Problem(model, data, y, precisions)
    p, reached = given or {}, True
    if not given:
        p, reached = _search(fit_model(model, data).params, lambda p: -problem.solve(p).log_likelihood)
    if criterion == "gcv" and not given:
        p, reached = _search(p, functools.partial(problem.gcv, roots=[linalg.sqrtm(matrix) for matrix in precisions]))
    mean, factor, _ = problem.solve(p)
    cov = linalg.cho_solve(factor, np.eye(2 * rows))
    if given or criterion == "gcv":
        miss, noise = (y - mean)[::2], problem.information(p)[::2, ::2]
        scale = (miss * (noise @ miss)).sum() / model.dimensions / (rows - (cov[::2, ::2] * noise).sum())
        p, cov = {name: value * (scale**0.5 if name.endswith("_sd") else 1) for name, value in p.items()}, cov * scale
    index, blocks = np.arange(rows), cov.reshape(rows, 2, rows, 2)
    own, cross = (
        np.repeat(blocks[index, :, other][:, None], model.dimensions, 1) for other in (index, np.r_[index[1:], -1])
    )
    return p, Knots(np.stack([mean[::2] + model.origin, mean[1::2]], -1), own, cross), reached


def _penalty(model: VSpline, data: Data, p: Params) -> tuple[np.ndarray, float]:
    """The prior's precision, from the model's own transitions, and the log determinant of theirs."""
    moves, covs = (np.asarray(x)[1:] for x in run_compiled(_transitions, model, data, p))
    rows = np.linalg.solve(
        np.linalg.cholesky(covs), np.concatenate([-moves, np.broadcast_to(np.eye(2), moves.shape)], 2)
    )
    penalty = np.zeros((2 * len(data), 2 * len(data)))
    for index, block in enumerate(rows.swapaxes(1, 2) @ rows):
        penalty[2 * index : 2 * index + 4, 2 * index : 2 * index + 4] += block
    return penalty, -np.linalg.slogdet(covs)[1].sum()


def _transitions(model: VSpline, data: Data, p: Params) -> Any:
    line = dataclasses.replace(model, dimensions=1)
    return jax.vmap(lambda step: differentiate(lambda x: line.transition(p, x, step), jax.numpy.zeros(2))[1:])(
        data.steps()
    )


def _search(start: Params, objective: Any) -> tuple[Params, bool]:
    ends = np.cumsum([np.size(value) for value in start.values()])

    def moved(logs: np.ndarray) -> Params:
        parts = zip(start.items(), np.split(np.exp(logs), ends[:-1]), strict=True)
        return {name: value * factors.reshape(np.shape(value)) for (name, value), factors in parts}

    found = optimize.minimize(
        lambda logs: objective(moved(logs)) + (logs**2).sum() / 200,
        np.zeros(ends[-1]),
        method="COBYQA",
        bounds=[(-6, 6)] * ends[-1],
        options={"final_tr_radius": 1e-3},
    )
    return moved(found.x), bool(found.success and np.isfinite(found.fun))
