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
    """The estimated minimum of a costly function. ``minimize`` and ``Search.result`` return one.

    Attributes:
        x: where the emulator's mean is least, which need not be a point that was run.
        value: that mean.
        sd: its standard deviation.
        active: the indices of the inputs that matter.
        surface: the emulator, over the bounds scaled to the unit cube.
        fit: of the emulator's hyperparameters.
        runs: every point that was tried, a row each.
        values: what each gave; NaN if it failed.
        bounds: the least and the greatest value of each input.
        log_chance: a function of points in the unit cube: the log probability that a run there succeeds.
        seed: for the draws of the minimiser.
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
        """Give the region in which the minimiser probably lies.

        Args:
            level: its posterior probability.

        Returns:
            A ``CredibleSet``.
        """
        return CredibleSet(level, self.minimizers, np.array(self.active), self.bounds)

    def plot(self, names: Any = None) -> "Figure":
        """Draw the runs and the draws of the minimiser, in the two strongest inputs.

        Args:
            names: those of the inputs.

        Returns:
            A Matplotlib figure.
        """
        from statespace.models.emulator.plots import plot_search

        return plot_search(self, names=names)

    def __repr__(self) -> str:
        place = ", ".join(f"x[{index}] = {self.x[index]:.4g}" for index in self.active)
        return f"A minimum of {self.value:.4g} ± {self.sd:.2g} at {place}, from {len(self.values)} runs"
