"""The density tracker in plain NumPy."""

import numpy as np


def algorithm_1(model, p, counts, t, tolerance=1e-7):
    """The paper's on-line update, step by step, with the frame's count as an offset."""
    design, walk = model.bin_basis(), np.diag(model.walk_variances(p))
    mean, cov = np.zeros(model.splines), np.diag(model.initial(p).variance)
    means, covs = [], []
    for y, dt in zip(counts, np.diff(t, prepend=t[0]) / model.interval, strict=True):
        cov, guess, level = cov + walk * dt, mean, y.sum() / model.bins
        while level:
            rate = level * np.exp(design @ guess)
            innovation = design @ (guess - mean) + (y - rate) / rate
            gain = cov @ design.T @ np.linalg.inv(design @ cov @ design.T + np.diag(1 / rate))
            guess, last = mean + gain @ innovation, guess
            if np.abs(guess - last).max() < tolerance:
                mean, cov = guess, cov @ (np.eye(len(mean)) - gain @ design).T
                break
        means.append(mean)
        covs.append(cov)
    return np.array(means), np.array(covs)
