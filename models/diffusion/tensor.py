"""The single tensor, by weighted least squares on the logs."""

import numpy as np

from statespace.models.diffusion.gradients import quadratic_terms

_PLACES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
CHUNK = 20_000


def fit_tensors(y: np.ndarray, s0: np.ndarray, bvals: np.ndarray, bvecs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's fractional anisotropy and main direction."""
    design = -(bvals / bvals.mean())[:, None] * quadratic_terms(bvecs)
    parts = [_some(y[i : i + CHUNK], s0[i : i + CHUNK], design) for i in range(0, len(y), CHUNK)]
    fa, directions = map(np.concatenate, zip(*parts, strict=True))
    return fa, directions


def _some(y: np.ndarray, s0: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logs = np.log(np.maximum(y / s0[:, None], 1e-3).astype(float))
    weights = np.exp(2 * np.clip(logs @ np.linalg.pinv(design).T @ design.T, -7, 2))
    normal = (weights @ (design[:, :, None] * design[:, None]).reshape(len(design), -1)).reshape(-1, 6, 6)
    values, vectors = np.linalg.eigh(np.linalg.solve(normal, ((weights * logs) @ design)[..., None])[:, _PLACES, 0])
    values = np.maximum(values, 1e-9)
    return np.sqrt(4.5 * values.var(1) / (values**2).sum(1)), vectors[..., -1]
