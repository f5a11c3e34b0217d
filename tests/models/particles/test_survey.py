import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import draw

import statespace as ss
from statespace.models.particles import f1_score, find_particles, survey
from statespace.models.particles.start.writing import find_writing

CENTERS = np.array([[40.0, 50], [64, 52], [130, 40], [150, 110]])


def discs(noise=4.0):
    rows, columns = np.indices((160, 220))
    image = 180 + 0.15 * columns - 0.1 * rows + np.random.default_rng(0).normal(0, noise, rows.shape)
    for x, y in CENTERS:
        image[np.hypot(columns + 0.5 - x, rows + 0.5 - y) < 12.5] -= 80
    return image


def disc_labels():
    rows, columns = np.indices((160, 220))
    distances = np.array([np.hypot(columns + 0.5 - x, rows + 0.5 - y) for x, y in CENTERS])
    return np.where(distances.min(0) < 12.5, distances.argmin(0) + 1, 0)


def spheres(look):
    """The same discs, drawn as real particles come."""
    labels, random = disc_labels(), np.random.default_rng(1)
    rows, columns = np.indices(labels.shape) + 0.5
    x, y = (columns - CENTERS[labels - 1, 0]) / 12.5, (rows - CENTERS[labels - 1, 1]) / 12.5
    texture = ndimage.gaussian_filter(random.normal(0, 1, labels.shape), 1.0)
    inside = {
        "rimmed": np.where(np.hypot(x, y) > 0.75, -80, -5),
        "glowing": 30 + 60 * (x**2 + y**2),
        "shaded": -45 + 40 * x,
        "textured": -70 + 80 * texture,
    }[look]
    return ndimage.gaussian_filter(120 + inside * (labels > 0), 0.7) + random.normal(0, 4, labels.shape)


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


@pytest.mark.parametrize("look", ["rimmed", "glowing", "shaded", "textured"])
def test_particles_that_are_not_one_flat_gray_are_found_whole_with_their_polarity(look):
    found = survey(spheres(look))
    assert f1_score(disc_labels(), found.start.labels) == 1
    assert (found.contrast < 0) == (look == "glowing")
    odds = np.asarray(found.data.inputs["particle_odds"])
    assert ((odds > 0) == (disc_labels() > 0)).mean() > 0.97
    assert odds[disc_labels() > 0].mean() > 1


def test_a_close_packed_layer_with_no_quiet_part_is_not_taken_for_noise():
    rows, columns = np.indices((256, 256))
    centers = [(40 * (i + j % 2 / 2), 34.6 * j) for i in range(8) for j in range(9)]
    distances = np.array([np.hypot(columns - x, rows - y) for x, y in centers])
    domes = ndimage.gaussian_filter(np.sqrt(np.clip(1 - (distances.min(0) / 19) ** 2, 0, 1)), 3)
    first = survey(domes + np.random.default_rng(0).normal(0, 0.01, domes.shape)).start
    assert first.sign == -1
    assert f1_score(np.where(distances.min(0) < 17, distances.argmin(0) + 1, 0), first.labels) > 0.85


def test_a_size_chooses_between_grains_and_what_they_lie_on():
    rows, columns = np.indices((200, 200))
    image = 200 - 60.0 * (np.hypot(rows - 100, columns - 100) < 60) + np.random.default_rng(0).normal(0, 3, rows.shape)
    for down, across in np.ndindex(3, 3):
        image[np.hypot(rows - 70 - 30 * down, columns - 70 - 30 * across) < 6] -= 60
    assert [survey(image, size=size).start.labels.max() for size in (12, 120)] == [9, 1]


def test_a_stated_polarity_overrides():
    assert survey(discs(), bright=True).contrast < 0


@pytest.mark.parametrize("form", [lambda x: 7 * x, lambda x: 255 * (x > 0), lambda x: 20.3 * (1 + x % 3) * (x > 0)])
def test_a_start_may_be_labels_a_mask_or_colors(form):
    found = survey(-discs(), start=form(disc_labels()))
    np.testing.assert_allclose(starts(found), CENTERS, atol=0.7)
    assert found.contrast < 0


@pytest.mark.parametrize("sign", [1, -1])
def test_letters_an_inset_and_the_strip_of_data_are_hidden_in_either_polarity(sign):
    picture = Image.fromarray(np.pad(discs().clip(30, 225), [(40, 60), (0, 100)], "reflect").astype(np.uint8))
    picture.paste(170, (220, 0, 320, 260))
    picture.paste(Image.fromarray(np.random.default_rng(2).integers(30, 90, (60, 70), np.uint8)), (250, 0))
    pen = ImageDraw.Draw(picture)
    pen.rectangle((0, 236, 320, 260), fill=0)
    pen.text((10, 240), "15.0 kV  x50,000", 255, font_size=14)
    pen.text((8, 4), "(a)", 255, font_size=26)
    image = np.array(picture) * float(sign)
    hidden = find_writing(image)
    assert hidden[236:].all()
    assert hidden[:60, 250:].all()
    assert hidden[:40, :60][np.array(picture)[:40, :60] > 240].all()
    assert not hidden[40:200, :220][disc_labels() > 0].any()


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
        (np.zeros((40, 40)), {"size": -3}, "diameter of 3 to 80 pixels"),
        (np.zeros((40, 40)), {"size": np.nan}, "diameter of 3 to 80 pixels"),
        (np.zeros((40, 40)), {"start": np.ones((40, 41))}, "the image's shape"),
        (np.zeros((40, 40)), {"start": np.ones((40, 40))}, "must be labels"),
        (np.zeros((40, 40)), {"start": -np.ones((40, 40))}, "must be labels"),
        (np.zeros((40, 40)), {"start": np.random.default_rng(0).random((40, 40))}, "must be labels"),
    ],
)
def test_bad_input_is_refused(image, options, message):
    with pytest.raises(ss.InputError, match=message):
        find_particles(image, **options)


def test_a_match_needs_over_half_of_the_union():
    assert f1_score([1, 1, 1, 0, 2, 2, 0, 0], [7, 7, 0, 0, 3, 0, 0, 4]) == pytest.approx(2 / 5)
