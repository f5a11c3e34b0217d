"""How the twisted particle filter moves its particles: by the normal approximation round the most probable path.

Each function returns the particles, their gains in log weight, and the twist: the approximate log density of the later
rows. Any approximation leaves the likelihood unbiased, and a good one leaves the weights nearly even.
"""

import jax
import jax.numpy as jnp
from jax import Array

from statespace.core.runtime.inline import vectorized
from statespace.inference.filters.path_mode import Guide, Guides, Path, Row
from statespace.numerics import small
from statespace.numerics.trees import choose, frozen

MOST_ITERATIONS = 100
TOLERANCE = 1e-2

FUNNEL = 0.25
"""How far Laplace's log likelihood may fall below a filter's, for each observed value."""


def guides(path: Path) -> Guides:
    """The bootstrap filter's, if there is no mode or it lies down a funnel that holds little probability."""
    path = frozen(path)
    mode, reached, rough = path.search(MOST_ITERATIONS, TOLERANCE)
    found = path.guides(mode)[0]
    value = path.log_likelihood(mode, found)
    usable = reached & jnp.isfinite(value) & ~(value < rough - 20 - FUNNEL * jnp.isfinite(path.rows.y).sum())

    def unguided(guide: Guide) -> Guide:
        blank = jax.tree.map(jnp.zeros_like, guide)
        return blank._replace(chol_precision=blank.chol_precision + jnp.eye(guide.noise.shape[-1]))

    return choose(usable, found, (unguided(found[0]), unguided(found[1])))


def start(path: Path, guide: Guide, count: int, key: Array) -> tuple[Array, Array, Array]:
    mean, root = path.start()
    return jax.vmap(lambda noise: _draw(mean, root, guide, noise))(_antithetic(key, count, len(mean)))


def move(path: Path, guide: Guide, row: Row, particles: Array, key: Array) -> tuple[Array, Array, Array]:
    def one(x: Array, noise: Array) -> tuple[Array, Array, Array]:
        x, log_ratio, log_twist = _draw(*path.move(x, row), guide, noise)
        return x, log_ratio + path.system.log_observation(x, row.y, row.observed), log_twist

    return vectorized(one)(particles, _antithetic(key, len(particles), len(guide.noise)))


def _draw(mean: Array, root: Array, guide: Guide, standard: Array) -> tuple[Array, Array, Array]:
    noise = guide.mean(mean + small.total(root * guide.noise))
    noise += small.total(small.solve_upper(guide.chol_precision.T, jnp.eye(len(noise))) * standard)
    log_ratio = small.total((standard**2 - noise**2) / 2 - jnp.log(small.diagonal(guide.chol_precision)))
    x = mean + small.total(root * noise)
    return x, log_ratio, -guide.later.at(x - guide.state)


def _antithetic(key: Array, count: int, size: int) -> Array:
    """Standard normal noise in opposite pairs, which cancels the weights' leading error, a cubic."""
    half = jax.random.normal(key, (-(-count // 2), size), jnp.float32).astype(float)  # a third of the time
    return jnp.vstack([half, -half])[:count]
