"""The areas that are read from edges, and the judgment of a fit, without a chain."""

import numpy as np
import pytest
from scipy import ndimage

from statespace.models.particles import CIRCLE
from statespace.models.particles.areas import measured_sizes
from statespace.models.particles.quality import judge
from statespace.models.particles.start.segmentation import Segmentation
from statespace.models.particles.summary import paint
from tests.models.particles.test_survey import disc_labels, discs


@pytest.mark.parametrize(("blur", "correlation"), [(0.5, 1.0), (1.5, 3.0)])
def test_intervals_cover_under_correlated_noise_though_the_chain_is_biased_and_too_sure(blur, correlation):
    random = np.random.default_rng(0)
    centers = 25 + 50 * np.indices((12, 12)).reshape(2, -1).T + random.uniform(-2, 2, (144, 2))
    radii = random.uniform(10, 16, 144)
    rows, columns = np.indices((600, 600)) + 0.5
    own = (columns // 50 * 12 + rows // 50).astype(int)
    cover = np.clip(radii[own] + 0.5 - np.hypot(columns - centers[own, 0], rows - centers[own, 1]), 0, 1)
    noise = ndimage.gaussian_filter(random.normal(size=cover.shape), correlation)
    darkness = ndimage.gaussian_filter(cover, blur) + 0.12 * noise / noise.std()
    outlines = [center + 1.04 * radius * CIRCLE.outline(1.0) for center, radius in zip(centers, radii, strict=True)]
    draws = 1.04 * radii * np.exp(random.normal(0, 0.002, (400, 144)))
    sizes = measured_sizes(draws, outlines, darkness, paint(outlines, np.ones(144), cover.shape))
    low, high = np.quantile(sizes, [0.025, 0.975], axis=0)
    assert ((low < radii) & (radii < high)).mean() > 0.89  # three standard errors under 95%
    assert np.median(high - low) < 2 * 3.92 * np.std(np.median(sizes, 0) - radii)


def test_a_fit_that_leaves_most_edges_unexplained_is_poor():
    labels = disc_labels()
    assert judge(discs(), labels, Segmentation(labels, 1), 12.5).warning is None
    one = labels * (labels == 4)
    quality = judge(discs(), one, Segmentation(one, 1), 12.5)
    assert quality.edges == pytest.approx(1 / 4, abs=0.05)
    assert "strong edges belong to no particle" in quality.warning
