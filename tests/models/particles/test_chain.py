import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import statespace as ss
from statespace.core.runtime import compiled
from statespace.inference.jump.scene import Scene
from statespace.io import read_images
from statespace.models.particles import (
    CIRCLE,
    Particles,
    Polygon,
    f1_score,
    find_particles,
    match_labels,
    simulate_micrograph,
    survey,
)
from statespace.models.particles.moves import Cut, Nudge, Swap
from tests.inference.test_jump import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore::statespace.core.errors.ConvergenceWarning")


class Free(Particles):
    """Without the interaction, the prior is known in closed form."""

    def prior(self):
        return {}

    def start(self, data):
        return {}

    def count(self, p):
        return dist.Categorical(jnp.array([0.0, 0.5, 0.3, 0.2]))

    def start_components(self, data):
        return None

    def _interaction(self, p, overlap, new):
        return jnp.zeros(())


@pytest.fixture(scope="module")
def free():
    rows, columns = np.indices((24, 32))
    guides = {"segments": (columns > 10) * 1, "births": 1.0 + rows, "segment_size": [7.0, 12.0]}
    guides |= {"segment_aspect": [1.3, 2.0], "segment_rotation": [0.4, 2.0]}
    # Births alone mix only if the prior is no wider than their proposal.
    templates = CIRCLE, Polygon("wedge", [[2, 0], [0, 1], [0, -1]], (1.2, 2.0))
    model = Free((24, 32), templates, 3, 32, size=9.0, size_spread=0.2, darkness_spread=0.08)
    return model, ss.Data(np.random.default_rng(0).normal(1.0, 0.1, (24, 32)), **guides)


@pytest.mark.slow
@pytest.mark.parametrize(
    "moves",
    [[ss.BirthDeath()], [Cut(), Nudge(0.5), Swap(0.1)], [Swap(), Nudge(), ss.Update(), ss.BirthDeath(0.5)]],
    ids=["birth", "cut", "within"],
)
def test_with_the_likelihood_off_the_chain_returns_the_prior(free, moves):
    """A cut keeps the area and the centroid, so alone it could not reach every state."""
    sweep = 4000 if len(moves) == 1 else 800  # alone, births and deaths are slow to remove an unusual object
    fit = ss.fit(*free, ss.ReversibleJump(moves=moves, power=0.0, draws=4000, sweep=sweep, chains=2))
    assert_mean(fit.draws["count"], 1.7)
    c = fit.components
    ranges = np.log([template.aspects or (1, 1.5) for template in free[0].templates])
    for values, expected in [
        (np.log(c["size"]), np.log(9)),
        (c["center"][..., 0], 16),
        ((c["center"][..., 1] - 12) ** 2, 42**2 / 12),
        (np.log(c["aspect"]), ranges.mean()),
        (np.cos(2 * c["rotation"]), 0),
        (c["shape"], 0.5),
        (np.log(c["darkness"]), 0),
    ]:
        assert_mean(np.nanmean(values, -1), expected)


@pytest.mark.parametrize("draws", [200, pytest.param(1000, marks=pytest.mark.slow)])
def test_after_many_moves_of_every_kind_the_running_likelihood_equals_a_recomputation(draws):
    found = survey(simulate_micrograph(20, repulsion=5.0, flaws=1.0).image)
    fit = ss.fit(found.model, found.data, ss.ReversibleJump(draws=draws, warmup=0, sweep=100, chains=1, power=0.1))
    assert min(fit.diagnostics["acceptance_by_move"].values()) > 0
    last = {name: np.nan_to_num(x[0, -1], nan=1.0) for name, x in fit.components.items()}
    last["shape"] = last["shape"].astype(int)

    def again(model, data, components, count):
        return Scene.of(model, model.prepare(data), {}, components, count).log_likelihood()

    whole = compiled.run(again, found.model, found.data, last, fit.draws["count"][0, -1])
    assert fit.diagnostics["log_likelihoods"][0, -1] == pytest.approx(float(whole), abs=1e-6)


@pytest.mark.slow
def test_simulated_particles_are_found_measured_and_classified():
    truth = simulate_micrograph(seed=1)
    census = find_particles(np.pad(truth.image, [(7, 0), (30, 5)]), crop=(30, 7, 200, 200), pixel_size=0.5)
    pairs = match_labels(np.pad(truth.labels, [(7, 0), (30, 5)]), census.labels)
    assert len(pairs) >= 9
    whole = truth.table.loc[list(pairs)].query("visible > 0.98")
    found = census.table.loc[[pairs[i] for i in whole.index]]
    assert len(whole) >= 3
    assert not found["on_edge"].all()
    np.testing.assert_allclose(found[["x", "y"]], (whole[["x", "y"]] + [30, 7]) / 2, atol=0.6)
    np.testing.assert_allclose(found["area"], whole["area"] / 4, rtol=0.12)
    np.testing.assert_allclose(found["intensity"], whole["intensity"], atol=20)
    assert (found["shape"].to_numpy() == whole["shape"]).mean() > 0.7
    assert ((found["area_lower"] < found["area"]) & (found["area"] < found["area_upper"])).all()


@pytest.mark.slow
def test_a_real_micrograph(shared_data):
    image, truth = (next(read_images(shared_data / "tem" / f"85f5efb77d{end}.png")) for end in ("", "_mask"))
    assert f1_score(truth, find_particles(image).labels) > 0.85
