import numpy as np
import pytest
from skimage import draw

import statespace as ss
from statespace.models.particles import f1_score, find_particles, survey

CENTERS = np.array([[40.0, 50], [64, 52], [130, 40], [150, 110]])


def discs(noise=4.0):
    rows, columns = np.indices((160, 220))
    image = 180 + 0.15 * columns - 0.1 * rows + np.random.default_rng(0).normal(0, noise, rows.shape)
    for x, y in CENTERS:
        image[np.hypot(columns + 0.5 - x, rows + 0.5 - y) < 12.5] -= 80
    return image


def starts(found):
    inputs = found.data.inputs
    centers = np.asarray(inputs["start_center"])[np.asarray(inputs["start_active"])] * found.binning
    return centers[np.argsort(centers[:, 0])]


@pytest.mark.parametrize(
    ("image", "bright"),
    [(discs(), False), (3e4 + 7 * discs(), False), (-1e-3 * discs(), True), (discs(0), False), (discs(70), False)],
)
def test_the_start_does_not_depend_on_units_light_or_noise(image, bright):
    np.testing.assert_allclose(starts(survey(image, bright=bright)), CENTERS, atol=2.5)


def test_large_particles_are_binned():
    found = survey(np.kron(discs(), np.ones((3, 3))))
    assert found.binning == 2
    np.testing.assert_allclose(starts(found), 3 * CENTERS, atol=3)


def test_writing_is_hidden_and_particles_are_not():
    image = discs()
    image[140:145, 10:70] = 0
    image[draw.circle_perimeter(128, 30, 5)] = 0
    image[:24, 190:], image[6:18, 202:208] = 255, 0
    found = survey(image)
    np.testing.assert_allclose(starts(found), CENTERS, atol=1)
    assert found.hidden[142, 40] and found.hidden[10, 204]  # noqa: PT018
    assert not survey(image, hide_writing=False).hidden.any()


@pytest.mark.parametrize("noise", [0.0, 5.0])
def test_a_blank_image_starts_with_nothing(noise):
    assert not survey(np.random.default_rng(0).normal(100, noise, (128, 128))).data.inputs


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((40, 40, 3)), {}, "must be gray"),
        (np.zeros((8, 40)), {}, "at least 16 pixels"),
        (np.full((40, 40), np.nan), {}, "no pixel with a value"),
        (np.zeros((40, 40)), {"crop": (10, 0, 31, 40)}, "within the image's 40 × 40"),
        (np.zeros((40, 40)), {"pixel_size": 0}, "positive length"),
    ],
)
def test_bad_input_is_refused(image, options, message):
    with pytest.raises(ss.InputError, match=message):
        find_particles(image, **options)


def test_a_match_needs_over_half_of_the_union():
    assert f1_score([1, 1, 1, 0, 2, 2, 0, 0], [7, 7, 0, 0, 3, 0, 0, 4]) == pytest.approx(2 / 5)
