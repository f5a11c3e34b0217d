"""Where a surface's minimum may lie: draws of the minimiser, and their credible sets (§3.6 of Wong's thesis)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from statespace import InputError
from statespace.extend import as_array, one_blas_thread
from statespace.models.emulator.improvement import Chance, around, latin_hypercube
from statespace.models.emulator.surface import CHUNK, Surface, robust_cholesky

DRAWS = 600
REACHES = (0.3, 0.08, 0.03)


@one_blas_thread()
def zoom_in(
    surface: Surface, best: np.ndarray, active: np.ndarray, log_chance: Chance, random: np.random.Generator
) -> np.ndarray:
    """Draw surfaces on a coarse design, then on finer ones round their lowest points, and give each one's minimiser.

    The draws share their designs, so one factorisation serves them all. Each is conditioned on all that it has.
    """
    new = np.where(active, latin_hypercube(CHUNK, len(active), random), best)
    new[: CHUNK // 8] = around(best[None], CHUNK // 8, 0.01, active, random)
    new[0] = best
    points, root, noise, values = new[:0], np.zeros((0, 0)), np.zeros((0, DRAWS)), np.zeros((0, DRAWS))
    for reach in (*REACHES, None):
        link = (
            linalg.solve_triangular(root, surface.covariance(points, new), lower=True).T if len(points) else new[:, :0]
        )
        own = robust_cholesky(surface.covariance(new) - link @ link.T, 100 * surface.jitter)
        root = np.block([[root, 0 * link.T], [link, own]])
        points, noise = np.vstack([points, new]), np.vstack([noise, random.standard_normal((CHUNK, DRAWS))])
        barred = np.where(log_chance(new) < np.log(0.5), np.inf, 0.0)
        values = np.vstack([values, (surface.mean(new) + barred)[:, None] + root[-CHUNK:] @ noise])
        if reach is not None:
            new = around(points[np.argpartition(values, 3, axis=0)[:3].ravel()], CHUNK, reach, active, random)
    return points[values.argmin(0)]


@dataclass(frozen=True, repr=False, eq=False)
class CredibleSet:
    """A highest-density credible region for the minimiser. ``Optimum.credible_set`` returns one.

    It restricts only the ``active`` inputs, and may have several ``parts``. ``point in region`` works.

    Attributes:
        level: the posterior probability that it holds the minimiser.
        draws: of the minimiser, a row each, in the inputs' own units.
        active: the indices of the inputs that matter.
        bounds: the least and the greatest value of each input.
    """

    level: float
    draws: np.ndarray
    active: np.ndarray
    bounds: np.ndarray

    def __post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise InputError(f"The level must be a probability such as 0.95, but is {self.level!r}.")

    def contains(self, x: Any) -> Any:
        """Say whether points lie in the region.

        Args:
            x: a point, or rows of points: of all the inputs, or of the active ones alone.

        Returns:
            True or false for each.
        """
        x = as_array(x, "The points", float)
        if x.ndim not in (1, 2) or x.shape[-1] not in (len(self.bounds), len(self.active)):
            raise InputError(f"A point must have {len(self.bounds)} inputs, but the points have shape {x.shape}.")
        unit = self._to_unit(np.atleast_2d(x))
        inside = (self._log_density(unit) >= self._threshold) & (np.abs(unit - 0.5) <= 0.5 + 1e-9).all(1)
        return inside if x.ndim == 2 else bool(inside[0])

    def __contains__(self, x: Any) -> bool:
        return bool(np.all(self.contains(x)))

    @cached_property
    def volume(self) -> float:
        """Its share of the box of the active inputs."""
        heights = self._log_density(self._smoothed)
        inside = (heights >= self._threshold) & (np.abs(self._smoothed - 0.5) <= 0.5).all(1)
        return float(np.mean(inside * np.exp(-heights)))

    @cached_property
    def parts(self) -> pd.DataFrame:
        """A row for each part, likeliest first: its ``probability``, and the range of its draws in each input."""
        inside = self._log_density(self._unit) >= self._threshold
        scaled = self._unit[inside] / self._bandwidths
        labels = connected_components(cdist(scaled, scaled) < 3 + np.sqrt(len(self.active)), directed=False)[1]
        groups = pd.DataFrame(self.draws[inside][:, self.active], columns=self.active).groupby(labels)
        table = pd.concat([groups.min().add_prefix("lower_"), groups.max().add_prefix("upper_")], axis=1)
        table.insert(0, "probability", groups.size() / len(self.draws))
        return table.sort_values("probability", ascending=False, ignore_index=True).rename_axis("part")

    def __repr__(self) -> str:
        parts = self.parts.to_string(float_format="{:.4g}".format)
        return f"A {self.level:.0%} set of {self.volume:.2%} of the box\n{parts}"

    def _to_unit(self, x: np.ndarray) -> np.ndarray:
        low, high = self.bounds[self.active].T
        return ((x[:, self.active] if x.shape[1] == len(self.bounds) else x) - low) / (high - low)

    @cached_property
    def _unit(self) -> np.ndarray:
        return self._to_unit(self.draws)

    @cached_property
    def _bandwidths(self) -> np.ndarray:
        """Scott's rule, on the spread within the draws' clusters, so that far-apart minima do not blur each other."""
        labels = connected_components(cdist(self._unit, self._unit) < 0.06 * np.sqrt(len(self.active)), directed=False)[
            1
        ]
        offsets = self._unit - pd.DataFrame(self._unit).groupby(labels).transform("mean").to_numpy()
        within = np.sqrt((offsets**2).sum(0) / max(len(labels) - labels.max() - 1, 1))
        spread = within if labels.max() < len(labels) / 4 else self._unit.std(0)
        return np.maximum(spread * (len(labels) / 4) ** (-1 / (len(self.active) + 4)), 1e-3)

    @cached_property
    def _smoothed(self) -> np.ndarray:
        """Draws from the density estimate."""
        return np.random.default_rng(0).normal(self._unit.repeat(5, 0), self._bandwidths)

    @cached_property
    def _threshold(self) -> float:
        return float(np.quantile(self._log_density(self._smoothed), 1 - self.level))

    def _log_density(self, unit: np.ndarray) -> np.ndarray:
        squares = cdist(unit / self._bandwidths, self._unit / self._bandwidths, "sqeuclidean")
        return special.logsumexp(-squares / 2, axis=1) - np.log(
            len(self._unit) * (np.sqrt(2 * np.pi) * self._bandwidths).prod()
        )
