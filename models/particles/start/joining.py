"""Undoing the cuts that nothing in the image bears out, such as those across a wire."""

import numpy as np
from scipy import ndimage, sparse

from statespace.models.particles.pixels import renumbered

NO_NECK = 0.9
"""A cut has no neck if the blob is this share as thick there as the thinner of its two parts is at best."""

NO_SEAM = 0.15
"""It has no seam if it and the two parts differ in gray by under this share of the particles' contrast."""


def joined(labels: np.ndarray, image: np.ndarray, contrast: float) -> np.ndarray:
    """The labels, with neighbors made one where there is neither a neck nor a seam between them."""
    count, places = labels.max() + 1, np.arange(labels.size).reshape(labels.shape)
    here, there = np.r_[places[:-1].ravel(), places[:, :-1].ravel()], np.r_[places[1:].ravel(), places[:, 1:].ravel()]
    low, high = np.sort([labels.flat[here], labels.flat[there]], axis=0)
    cut = (low > 0) & (low < high)
    if not cut.any():
        return labels
    pairs, which = np.unique([low[cut], high[cut]], axis=1, return_inverse=True)
    depth, cuts, parts = ndimage.distance_transform_edt(labels > 0), np.arange(pairs.shape[1]), np.arange(count)
    thickest, grays = np.array(ndimage.maximum(depth, labels, parts)), np.array(ndimage.median(image, labels, parts))
    at_cut = np.array(ndimage.maximum(depth.flat[here[cut]], which, cuts))
    tones = np.vstack([grays[pairs], ndimage.median(image.flat[here[cut]], which, cuts)])
    false = (at_cut >= NO_NECK * thickest[pairs].min(0) - 0.5) & (np.ptp(tones, axis=0) < NO_SEAM * contrast)
    links = sparse.coo_matrix((np.ones(false.sum()), tuple(pairs[:, false])), (count, count))
    return renumbered(sparse.csgraph.connected_components(links, directed=False)[1][labels])
