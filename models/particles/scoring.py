"""Comparing labels with the truth."""

import numpy as np


def match_labels(truth: np.ndarray, found: np.ndarray) -> dict[int, int]:
    """Match the objects of a segmentation to the true ones, where their intersection over union is above a half.

    Args:
        truth: an image of each pixel's true object, with zero for the background.
        found: the same for the objects that were found, such as a ``Census``'s ``labels``.

    Returns:
        For each true label that has a match, the found one.
    """
    truth, found = np.ravel(truth).astype(int), np.ravel(found).astype(int)
    width = found.max() + 1
    pairs, common = np.unique(truth * width + found, return_counts=True)
    a, b = np.divmod(pairs, width)
    good = (a > 0) & (b > 0) & (2 * common > np.bincount(truth)[a] + np.bincount(found)[b] - common)
    return dict(zip(a[good].tolist(), b[good].tolist(), strict=True))


def f1_score(truth: np.ndarray, found: np.ndarray) -> float:
    """Score a segmentation by F1: the harmonic mean of the shares of true and of found objects that match.

    Two objects match if their intersection over union is above a half.

    Args:
        truth: an image of each pixel's true object, with zero for the background.
        found: the same for the objects that were found, such as a ``Census``'s ``labels``.

    Returns:
        A number from 0 to 1. It is 1 if there are no objects of either kind.
    """
    objects = sum(np.count_nonzero(np.unique(labels)) for labels in (truth, found))
    return 2 * len(match_labels(truth, found)) / objects if objects else 1.0
