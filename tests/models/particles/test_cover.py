"""The sums by spans, against painting every pixel."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

import statespace as ss
from statespace.core.runtime import compiled
from statespace.inference.jump.scene import Scene
from statespace.models.particles import TEMPLATES, TRIANGLE, Particles, Polygon, cover
from statespace.models.particles.distributions import Heading, LogLogistic, Places
from statespace.models.particles.moves import Cut, Swap

HOOK = Polygon("hook", [[0, 0], [4, 0], [4, 3], [3, 3], [3, 1], [1, 1], [1, 2], [0, 2]], (0.8, 2.0))
MODEL = Particles((30, 44), (*TEMPLATES, HOOK), 9, 64, size=7.0, noise_sd=0.3)
P = {"rate": 5.0, "repulsion": 10.0}
FINE = 64


def crowd(seed):
    random = np.random.default_rng(seed)
    components = {
        "shape": np.arange(9) % 7,
        "center": random.uniform([0, 0], [44, 30], (9, 2)),
        "size": random.uniform(4, 8, 9),
        "aspect": random.uniform(1.41, 1.5, 9),
        "rotation": random.uniform(0, 2 * np.pi, 9),
        "darkness": random.uniform(0.5, 1.5, 9),
        "sd": random.uniform(0.2, 0.6, 9),
    }
    y = random.normal(0.5, 0.5, (30, 44))
    y[4:9, 10:20] = np.nan
    return components, y


def painted(components, y, active):
    """The log likelihood and the overlap, from many points along the middle of each row, in the frame and round it."""
    rows, columns = np.mgrid[-20:50, -20 * FINE : 64 * FINE]
    points = np.c_[(columns.ravel() + 0.5) / FINE, rows.ravel() + 0.5]
    mean, sd, layers = np.zeros(rows.shape), np.full(rows.shape, 0.3), 0
    for i in sorted(np.flatnonzero(active), key=lambda i: components["darkness"][i]):
        outline = MODEL.shapes.outline({name: x[i] for name, x in components.items()})
        inside = Path(outline).contains_points(points).reshape(rows.shape)
        mean[inside], sd[inside], layers = components["darkness"][i], components["sd"][i], layers + inside
    frame = np.s_[20:50, 20 * FINE : 64 * FINE]
    return np.nansum(stats.norm.logpdf(y.repeat(FINE, 1), mean[frame], sd[frame])) / FINE, (layers > 1).sum() / FINE


def sums(components, y):
    """For the first seven objects; and the rise when objects 2 and 5 give way to 7 and 8."""
    data = MODEL.prepare(ss.Data(y))
    scene = Scene.of(MODEL, data, P, components, 7)
    entries, active = scene.group
    removed, added = (
        ss.Group({k: x[np.array(i)] for k, x in entries.items()}, np.ones(2, bool)) for i in ([2, 5], [7, 8])
    )
    kept = ss.Group(entries, active & ~np.isin(np.arange(9), [2, 5]))
    return scene.log_likelihood(), scene.log_interaction(), *MODEL.local_change(P, kept, removed, added, data)


@pytest.mark.parametrize("seed", range(2))
def test_totals_and_changes_equal_painted_pixels(seed):
    components, y = crowd(seed)
    whole, interaction, rise, tie = compiled.run(sums, components, y)
    before, after = (painted(components, y, ~np.isin(np.arange(9), out)) for out in ([7, 8], [2, 5]))
    assert before[1] > 50
    area = -np.pi * 7.0**2 / 10
    # The painted curves are polygons, and the points are a sixty-fourth of a pixel apart.
    assert [whole, whole + rise] == pytest.approx([before[0], after[0]], rel=2e-3)
    assert [interaction * area, (interaction + tie) * area] == pytest.approx([before[1], after[1]], rel=5e-3)


def test_the_rim_and_the_core_are_scored_by_their_own_odds():
    rows, columns = np.indices((30, 44)) + 0.5
    distance = np.hypot(columns - 20, rows - 15)
    random = np.random.default_rng(0)
    inputs = {"particle_odds": random.normal(1, 1, (30, 44)), "rim_odds": np.sin(columns / 3) + distance / 4 - 1.5}
    disc = {name: x[:1] for name, x in crowd(0)[0].items()} | {
        "center": np.array([[20.0, 15]]),
        "size": np.array([9.0]),
    }
    model = Particles((30, 44), TEMPLATES[:1], 1, 32, texture_area=1e9)

    def rise(disc, inputs):
        data = model.prepare(ss.Data(np.ones((30, 44)), **inputs))
        return Scene.of(model, data, P, disc, 1).log_likelihood() - data.inputs["log_empty"]

    whole, core = (np.clip(radius + 0.5 - distance, 0, 1) for radius in (9, 9 - cover.RIM))
    odds, rim = inputs.values()
    expected = (whole * odds + (whole - core) * np.minimum(rim, 0) + core * np.minimum(-rim, 0)).sum()
    assert (core * np.minimum(-rim, 0)).sum() < -15
    assert compiled.run(rise, disc, inputs) == pytest.approx(expected, abs=3)


@pytest.mark.parametrize("move", [Swap(), Cut()], ids=["swap", "cut"])
def test_the_moves_that_skip_their_check_pass_it(move):
    """Each way back returns the values that the way out took."""
    model = dataclasses.replace(MODEL, templates=TEMPLATES)
    components, y = crowd(0)
    components["shape"] %= 6
    scene = Scene(model, ss.Data(y), P, components, {}, 9)
    assert compiled.run(type(move).__base__.consistent, move, scene, jax.random.key(0))


@pytest.mark.parametrize("template", [*TEMPLATES, HOOK], ids=lambda template: template.name)
def test_a_template_has_the_area_pi_about_its_centroid(template):
    x, y = template.outline(1.7).T
    wedges = x * np.roll(y, -1) - y * np.roll(x, -1)
    assert wedges.sum() / 2 == pytest.approx(np.pi, rel=1e-3)
    assert np.array([x + np.roll(x, -1), y + np.roll(y, -1)]) @ wedges == pytest.approx([0, 0], abs=1e-9)
    assert template.reach(1.7) == pytest.approx(np.hypot(x, y).max(), rel=1e-3)


def test_the_equilateral_triangle_is_as_high_as_the_paper_says():
    assert np.ptp(TRIANGLE.outline(1.0)[:, 0]) == pytest.approx(2.33, abs=0.005)
    assert np.degrees([template.period for template in TEMPLATES[1:]]) == pytest.approx([180, 360, 90, 180, 180])
    with pytest.raises(ss.InputError, match="enclose some area"):
        Polygon("line", [[0, 0], [1, 1], [2, 2]])


@pytest.mark.parametrize(
    ("d", "low", "high"),
    [
        (LogLogistic(2.0, 0.4), [1.0], [2.5]),
        (Heading(1.0, 0.2, 4), [0.3], [1.2]),
        (
            Places(jnp.cumsum(jnp.arange(6.0)) / 15, (2, 3), -jnp.ones(2), jnp.array([4.0, 3.0])),
            [1.5, -0.5],
            [3.5, 1.5],
        ),
    ],
    ids=["log-logistic", "heading", "places"],
)
def test_proposals_draw_from_their_densities(d, low, high):
    draws = jax.jit(jax.vmap(d.sample))(jax.random.split(jax.random.key(0), 40_000)).reshape(40_000, -1)
    grid = low + (stats.qmc.Sobol(len(low), seed=0).random(4096)) * np.subtract(high, low)
    chance = np.exp(jax.jit(jax.vmap(d.log_prob))(grid.squeeze())).mean() * np.subtract(high, low).prod()
    assert ((np.array(low) < draws) & (draws < np.array(high))).all(1).mean() == pytest.approx(chance, abs=0.01)
