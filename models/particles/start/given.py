"""A first segmentation that another program made."""

from typing import Any

import numpy as np

from statespace import InputError
from statespace.extend import as_array, import_extra
from statespace.models.particles import pixels
from statespace.models.particles.start.cuts import split_at_necks
from statespace.models.particles.start.segmentation import Segmentation


def checked_labels(start: Any, frame: tuple[int, ...]) -> np.ndarray:
    """The labels, numbered from one. A mask is cut at its necks, and each patch of a color is one particle."""
    values = np.nan_to_num(as_array(start, "The start", float), nan=0.0, posinf=-1.0)
    if values.shape != frame:
        raise InputError(f"The start must have the image's shape, {frame}, but has {values.shape}.")
    labels = pixels.renumbered(values.clip(0))
    patches = import_extra("skimage.measure", "images").label(labels)
    if labels.max() == 1:
        labels = split_at_necks(labels > 0)
    elif (values != values.round()).any():  # the grays of colors, which a palette may use twice
        labels = patches
    areas = np.bincount(patches.ravel())[1:]
    speckled = labels.any() and pixels.weighted_median(areas, areas) < 8  # as a photograph is
    if values.min() < 0 or speckled or (patches == 1).all():
        raise InputError("The start must be labels: zero on the background, and one positive value over each particle.")
    return pixels.renumbered(labels)


def adopted(labels: np.ndarray, image: np.ndarray, signs: tuple[int, ...]) -> Segmentation:
    """The labels, with the polarity that the pixels on either side of their outlines show."""
    inside = labels > 0
    near = (pixels.depths(inside * 1) + pixels.depths(~inside * 1) <= 8) & ~np.isnan(image)
    if len(signs) > 1 and (near & inside).any() and (near & ~inside).any():
        signs = (1 if image[near & inside].mean() <= image[near & ~inside].mean() else -1,)
    return Segmentation(labels, signs[0])
