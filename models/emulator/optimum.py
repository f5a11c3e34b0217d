"""The result of a search."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from statespace import Fit
from statespace.models.emulator import improvement
from statespace.models.emulator.minimizers import CredibleSet, zoom_in
from statespace.models.emulator.surface import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """What the runs so far say of the minimum.

    Attributes:
        x, value, sd: where the emulator's mean is least, that mean, and its standard deviation.
        active: the indices of the inputs that matter.
        surface: the emulator, over the bounds scaled to the unit cube.
        runs, values: every point that was tried, and what it gave.
    """

    x: np.ndarray
    value: float
    sd: float
    active: list[int]
    surface: Surface
    fit: Fit
    runs: np.ndarray
    values: np.ndarray
    bounds: np.ndarray
    log_chance: improvement.Chance
    seed: int

    @cached_property
    def minimizers(self) -> np.ndarray:
        """Draws of the minimiser, a row each."""
        low, high = self.bounds.T
        mask, random = (
            np.isin(np.arange(len(low)), self.active),
            np.random.default_rng([self.seed, len(self.values), 2]),
        )
        return low + (high - low) * zoom_in(self.surface, (self.x - low) / (high - low), mask, self.log_chance, random)

    def credible_set(self, level: float = 0.95) -> CredibleSet:
        return CredibleSet(level, self.minimizers, np.array(self.active), self.bounds)

    def plot(self, names: Any = None) -> "Figure":
        """The runs and draws of the minimiser, in the two strongest inputs."""
        from statespace.models.emulator.plots import plot_search

        return plot_search(self, names=names)

    def __repr__(self) -> str:
        place = ", ".join(f"x[{index}] = {self.x[index]:.4g}" for index in self.active)
        return f"A minimum of {self.value:.4g} ± {self.sd:.2g} at {place}, from {len(self.values)} runs"
