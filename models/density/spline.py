"""The Poisson-spline state space of Qian, Huang, Park and Ding (2019)."""

import functools
import importlib
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from statespace import (
    MAP,
    ConditionalBlock,
    Data,
    FastLaplaceFilter,
    Gibbs,
    InputError,
    StateSpaceModel,
    StateWalkBlock,
    Step,
)
from statespace.extend import Params, count, is_traced, number, require_count
from statespace.numerics.splines import cubic_basis

LONGEST_GAP = 100.0
"""A gap counts as at most this many intervals. By then the old shape is forgotten, and more would only roughen it."""


class PoissonSpline(StateSpaceModel):
    """A state-space model of a changing density: Poisson counts in bins, whose log rates are a drifting cubic spline.

    It is the model of Qian, Huang, Park and Ding (2019), which ``track_density`` sets up and fits. A row of ``y`` is
    one frame's histogram, as from ``bin_frames``. The input ``total`` is its expected count under a flat spline, and is
    best set to the frame's own count, so that the state carries the shape alone. Without it, the state carries both.

    The parameters are the variances of the coefficients' random walk. The ``"smooth"`` walk is in the sums of the even
    and of the odd coefficients, with ``trend_variance`` (σ²_α), and in their second differences, with ``bend_variance``
    (σ²_ε). The ``"plain"`` walk is in the coefficients themselves, with ``step_variance``.

    Attributes:
        bins: the number of even bins.
        splines: the number of cubic B-splines, which is the size of the state.
        walk: ``"smooth"`` or ``"plain"``.
        interval: the time that the variances refer to, such as the usual time between frames.
    """

    bins: int = count(21)
    splines: int = count(20)
    walk: str = "smooth"
    interval: Any = number(1.0)

    def __check_init__(self) -> None:
        require_count(self.bins, "The number of bins", 2)
        require_count(self.splines, "The number of splines", 4)
        if self.walk not in ("smooth", "plain"):
            raise InputError(f"The walk is smooth or plain, not {self.walk!r}.")
        if self.interval.shape or not 0 < self.interval < np.inf:
            raise InputError(f"The interval must be one positive number, but is {self.interval}.")

    def prior(self) -> dict[str, Any]:
        return {name: dist.InverseGamma(1.0, scale) for name, (scale, _) in self._variances().items()}

    def start(self, data: Data) -> Params:
        return self.usual_params()

    def initial(self, p: Params) -> dist.Distribution:
        """Flat. The smooth walk has a vague level and slope, and the second differences of a penalised spline."""
        smooth = np.r_[np.full(2, 2.0 * self.splines), np.full(self.splines - 2, self._roughness**0.5)]
        return dist.Normal(np.zeros(self.splines), smooth if self.walk == "smooth" else 3.0)

    def transition(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        return dist.Normal(x, jnp.sqrt(self.walk_variances(p) * self.elapsed(step.dt)))

    def observation(self, p: Params, x: Array, step: Step) -> dist.Distribution:
        level = jnp.maximum(step.inputs.get("total", self.bins), 1e-30) / self.bins
        return dist.Poisson(level * jnp.exp(jnp.maximum(self.bin_basis() @ x, -200.0)))

    def default_filter(self) -> FastLaplaceFilter:
        return FastLaplaceFilter()

    def default_engine(self) -> MAP:
        return MAP(tolerance=1e-4, differences=True)

    def check(self, data: Data) -> None:
        super().check(data)
        for name, values in {"y": data.y, "total": data.inputs.get("total", 0)}.items():
            if not is_traced(values) and (np.asarray(values) < 0).any():
                raise InputError(f"PoissonSpline takes counts, but {name} holds a negative number.")

    def gibbs(self, **settings: Any) -> Gibbs:
        """Make the sampler of Qian et al.'s Algorithm 2.

        It takes conjugate draws of the variances, and a Metropolis step in each frame's state.

        Args:
            **settings: those of ``ss.Gibbs``, such as ``draws``.

        Returns:
            An engine for ``ss.fit``.
        """
        conjugate = [ConditionalBlock(name, _Conjugate(self, name)) for name in self._variances()]
        sizes: dict[str, Any] = {"draws": 2000, "warmup": 40_000, "thin": 30, "chains": 2}
        return Gibbs(blocks=(*conjugate, StateWalkBlock()), **sizes | settings)

    def usual_params(self) -> Params:
        """Variances to go on with until some frames have been seen."""
        return {name: scale / 20 for name, (scale, _) in self._variances().items()}

    def basis(self, position: ArrayLike) -> np.ndarray:
        """The matrix that turns a state into log rates at these positions, from 0 to 1 along the range."""
        splines = cubic_basis(position, self.splines)
        return splines @ _from_smooth_state(self.splines) if self.walk == "smooth" else splines

    def stream_class(self) -> Any:
        """What ``ss.resume`` makes of a file that this family's stream saved."""
        return importlib.import_module(__package__).DensityStream

    def bin_basis(self) -> np.ndarray:
        return self.basis((np.arange(self.bins) + 0.5) / self.bins)

    def walk_variances(self, p: Params) -> Any:
        """The variance that each coordinate of the state gains in one interval."""
        return sum(p[name] * where for name, (_, where) in self._variances().items())

    def elapsed(self, dt: Any) -> Any:
        return (dt / self.interval).clip(max=LONGEST_GAP)

    @property
    def _roughness(self) -> float:
        """Keeps a second difference's variance at the same curvature as with the paper's 20 splines."""
        return (17 / (self.splines - 3)) ** 3

    def _variances(self) -> dict[str, tuple[float, np.ndarray]]:
        """For each variance, the scale of its prior and the coordinates that it moves."""
        bends = np.arange(self.splines) >= 2
        if self.walk == "plain":
            return {"step_variance": (1.0, bends | ~bends)}
        return {"trend_variance": (0.1, ~bends), "bend_variance": (0.01 * self._roughness, bends)}


class _Conjugate(eqx.Module):
    """A variance's distribution given the states."""

    model: PoissonSpline
    variance: str

    def __call__(self, p: Params, data: Data) -> dist.Distribution:
        scale, where = self.model._variances()[self.variance]
        elapsed = self.model.elapsed(jnp.diff(data.t))
        squares = (jnp.diff(data.latent, axis=0) ** 2 * where).sum(1) / jnp.where(elapsed > 0, elapsed, 1.0)
        return dist.InverseGamma(1.0 + (elapsed > 0).sum() * where.sum() / 2, scale + squares.sum() / 2)


@functools.cache
def _from_smooth_state(splines: int) -> np.ndarray:
    """The paper's C, which turns two sums and the second differences into the coefficients."""
    index = np.arange(splines)
    paired = index < splines // 2 * 2
    return np.linalg.inv(
        np.vstack([paired & (index % 2 == 1), paired & (index % 2 == 0), -np.diff(np.eye(splines), 2, 0)])
    )
