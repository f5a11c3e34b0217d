"""Laplace's approximation over the whole path of the states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from statespace.core.data.series import Data, Step
from statespace.core.engine.filter import Filter, Innovation, Keep
from statespace.core.method import count
from statespace.core.model.system import System
from statespace.inference.filters import needs
from statespace.inference.filters.gaussian import GaussianFilter
from statespace.inference.filters.moment_matching import row_filter
from statespace.inference.filters.path_mode import Guide, Guides, Path, Point, Row
from statespace.numerics import small


class Link(NamedTuple):
    """A state's offset from the mode is ``gain`` times the one before, plus ``root`` times standard normal noise."""

    mode: Array
    gain: Array
    root: Array


class PathLaplace(Filter):
    """Laplace's approximation over all the states at once (Durbin and Koopman, 1997), as in KFAS and TMB.

    It needs a Gaussian state whose noise does not depend on it, a smooth observation density, and the whole series, so
    it cannot run on line. It gives the likelihood, with a gradient, and the smoothed states, whose means are the most
    probable path. Time and memory are linear in the rows. If the search finds no mode, the log likelihood is NaN.

    Filtered states, innovations and forecasts must not see later rows, so they are ``QuadratureFilter``'s, or else
    ``LaplaceFilter``'s.

    Attributes:
        max_iterations: the most Newton steps; 200 by default.
        tolerance: the search for the mode ends at a step whose squared length, in posterior standard deviations, is
            under this; 1e-8 by default.

    Examples:
        >>> model, data, truth = ss.examples.counts()
        >>> round(float(ss.log_likelihood(model, data, truth, ss.PathLaplace())))
        -172
    """

    needs = (needs.GAUSSIAN_STATE, needs.CONSTANT_STATE_NOISE, needs.SMOOTH_OBSERVATION)

    max_iterations: int = count(200)
    tolerance: float = 1e-8

    def __check_init__(self) -> None:
        self.require_count("max_iterations")
        self.require_between("tolerance", 1e-20, 1.0)

    @property
    def looks_ahead(self) -> bool:
        return True

    def log_likelihood(self, system: System, data: Data, key: Array) -> Array:
        return self._approximate(Path.of(system, data))[0]

    def init(self, system: System, key: Array) -> Any:
        return row_filter(system.structure).init(system, key)

    def step(self, system: System, belief: Any, y: Array, step: Step) -> tuple[Any, Innovation]:
        return row_filter(system.structure).step(system, belief, y, step)

    def moments(self, belief: Any) -> tuple[Array, Array]:
        return GaussianFilter().moments(belief)

    def sample(self, belief: Any, key: Array, count: int) -> Array:
        return GaussianFilter().sample(belief, key, count)

    def scan(self, system: System, data: Data, key: Array, keep: Keep | None = None) -> tuple[Any, Array, Any]:
        last, _, kept = super().scan(system, data, key, keep)
        return last, self.log_likelihood(system, data, key), kept

    def history(self, system: System, data: Data, key: Array) -> tuple[Link, Array, Innovation]:
        path = Path.of(system, data)
        log_likelihood, mode, guides = self._approximate(path)
        return _links(path, mode, guides), log_likelihood, super().scan(system, data, key, lambda _, row: row)[2]

    def smooth(self, system: System, beliefs: Link, steps: Step, key: Array) -> tuple[Array, Array]:
        def advance(cov: Array, link: Link) -> tuple[Array, Array]:
            cov = small.matmul(small.matmul(link.gain, cov), link.gain.T) + small.matmul(link.root, link.root.T)
            return ((cov + cov.T) / 2,) * 2

        return beliefs.mode, lax.scan(advance, jnp.zeros_like(beliefs.gain[0]), beliefs)[1]

    def sample_paths(self, system: System, beliefs: Link, steps: Step, key: Array, count: int) -> Array:
        def advance(offsets: Array, row: tuple[Link, Array]) -> tuple[Array, Array]:
            link, noise = row[0], jax.random.normal(jax.random.fold_in(key, row[1]), offsets.shape)
            offsets = small.matmul(offsets, link.gain.T) + small.matmul(noise, link.root.T)
            return offsets, link.mode + offsets

        rows, size = beliefs.mode.shape
        return lax.scan(advance, jnp.zeros((count, size)), (beliefs, jnp.arange(rows)))[1].swapaxes(0, 1)

    def _approximate(self, path: Path) -> tuple[Array, Point, Guides]:
        mode, reached = path.mode(self.max_iterations, self.tolerance)
        guides = path.guides(mode)[0]
        return jnp.where(reached, path.log_likelihood(mode, guides), jnp.nan), mode, guides


def _links(path: Path, mode: Point, guides: Guides) -> Link:
    size = len(mode.first)

    def spread(root: Array, guide: Guide) -> Array:
        return jnp.pad(small.solve_lower(guide.chol_precision, root.T).T, [(0, 0), (0, size - root.shape[1])])

    def link(own: tuple[Array, Row, Guide]) -> Link:
        before, row, guide = own
        slopes, root = jax.jacfwd(lambda x: path.move(x, row), has_aux=True)(before)
        gain = slopes + small.matmul(root, small.matmul(guide.feedback, slopes))
        return Link(guide.state, gain, spread(root, guide))

    links = lax.map(link, (jnp.vstack([mode.first, mode.states[:-1]]), path.rows, guides[1]))
    return links._replace(root=links.root.at[0].set(spread(path.start()[1], guides[0])))
