"""Comparing labels with the truth."""

import numpy as np


def match_labels(truth: np.ndarray, found: np.ndarray) -> dict[int, int]:
    """For each true label, the found one whose intersection over union with it is above a half, if there is one."""
    truth, found = np.ravel(truth).astype(int), np.ravel(found).astype(int)
    width = found.max() + 1
    pairs, common = np.unique(truth * width + found, return_counts=True)
    a, b = np.divmod(pairs, width)
    good = (a > 0) & (b > 0) & (2 * common > np.bincount(truth)[a] + np.bincount(found)[b] - common)
    return dict(zip(a[good].tolist(), b[good].tolist(), strict=True))


def f1_score(truth: np.ndarray, found: np.ndarray) -> float:
    """The harmonic mean of the shares of true and of found objects that match; one if there are none of either."""
    objects = sum(np.count_nonzero(np.unique(labels)) for labels in (truth, found))
    return 2 * len(match_labels(truth, found)) / objects if objects else 1.0
