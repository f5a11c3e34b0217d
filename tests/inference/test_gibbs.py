import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import statespace as ss
from tests.zoo import Counts, LocalLevel, assert_posterior, level_data, level_posterior


class Sample(ss.Model):
    def prior(self):
        return {"variance": dist.InverseGamma(3.0, 8.0), "mean": lambda p: dist.Normal(10.0, jnp.sqrt(p["variance"]))}

    def observation(self, p, data):
        return dist.Normal(p["mean"], jnp.sqrt(p["variance"]))


def mean_given_variance(p, data):
    return dist.Normal((10 + data.y.sum()) / (len(data) + 1), jnp.sqrt(p["variance"] / (len(data) + 1)))


Y = np.random.default_rng(0).normal(13, 2, 12)


@pytest.mark.parametrize("blocks", [[], [ss.ConditionalBlock("mean", mean_given_variance)]], ids=["walks", "mixed"])
def test_blocks_give_the_conjugate_posterior(blocks, tmp_path):
    center = (10 + Y.sum()) / 13
    shape, scale = 3 + 6, 8 + ((Y**2).sum() + 100 - 13 * center**2) / 2
    variance = scale / (shape - 1)
    fit = ss.fit(Sample(), ss.Data(Y), ss.Gibbs(blocks=blocks))
    sd = {"variance": variance / np.sqrt(shape - 2), "mean": np.sqrt(variance / 13)}
    assert_posterior(fit, {"variance": variance, "mean": center}, sd)
    assert abs(fit.diagnostics["acceptance_by_block"][-1] - 0.44) < 0.08
    fit.save(tmp_path / "fit.nc")
    assert ss.load(tmp_path / "fit.nc").settings == fit.settings


@pytest.mark.parametrize(
    "states", [ss.PathBlock(), ss.StateWalkBlock(), ss.ParticleGibbsBlock(8)], ids=lambda block: block.name
)
@pytest.mark.parametrize(
    "size", [pytest.param((8, 1500), id="short"), pytest.param((30, 2500), marks=pytest.mark.slow, id="long")]
)
def test_drawing_the_states_gives_the_exact_posterior(states, size):
    data = level_data(12)
    mean, sd, _ = level_posterior(data.y)
    # A second row at each time, with nothing observed, must change nothing.
    doubled = ss.Data(np.c_[np.full(12, np.nan), data.y].ravel(), np.repeat(data.t, 2))
    assert_posterior(ss.fit(LocalLevel(), doubled, ss.Gibbs(blocks=[states], thin=size[0], draws=size[1])), mean, sd)


@pytest.mark.parametrize(
    ("model", "engine", "message"),
    [
        (Sample(), ss.Gibbs(blocks=[ss.WalkBlock("mu")]), "Sample has no 'mu'"),
        (Sample(), ss.Gibbs(blocks=[ss.PathBlock()]), "no hidden states"),
        (Sample(), ss.Gibbs(blocks=[ss.ConditionalBlock("mean", lambda p, data: 1.0)]), "must return a distribution"),
        (Counts(), ss.Gibbs(blocks=[ss.PathBlock()]), "its observation is Poisson"),
        (Counts(), ss.Gibbs(filter=ss.ParticleFilter()), "a block that draws the states"),
    ],
)
def test_blocks_that_do_not_fit_are_refused(model, engine, message):
    with pytest.raises(ss.StateSpaceError, match=message):
        ss.fit(model, ss.Data([1.0, 2.0, 4.0]), engine)
