"""Fluxes that a catalogue has rounded, so that each stands for a cell."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

LEAST_WIDTH, LEAST_TIES = 0.004, 0.05
"""Rounding counts if the faint cells are this wide in log flux, and this share of the fluxes repeat another."""

DIRECTIONS = {"to the nearest": 0.5, "down": 0.0, "up": 1.0}
"""The share of a cell that lies below its value."""

MOST_DIGITS = 3


class Cells(NamedTuple):
    lower: Any
    upper: Any


class Rounding(eqx.Module):
    """How a catalogue's fluxes were rounded, so that the likelihood can take each as an interval.

    ``select_pieces`` reads this from the values, unless it is given one.

    Attributes:
        kind: ``"step"``, to multiples of ``size``; ``"digits"``, to that many significant ones; or ``"log"``, so that
            their logarithms to base ten are ``size`` apart.
        size: the step, or the number of digits.
        direction: ``"to the nearest"``, ``"down"`` or ``"up"``.
    """

    kind: str
    size: float
    direction: str = "to the nearest"

    def cells(self, y: Any, xp: Any = jnp) -> Cells:
        """The fluxes that would have been written as these."""
        below = DIRECTIONS[self.direction]
        if self.kind == "log":
            return Cells(y * 10 ** (-below * self.size), y * 10 ** ((1 - below) * self.size))
        # Under a power of ten the steps are a tenth as long.
        down, up = (self._step(y * side, xp) for side in (1 - 1e-6, 1 + 1e-6))
        return Cells(xp.maximum(y - below * down, 1e-3 * y), y + (1 - below) * up)

    def applied(self, fluxes: Any) -> Any:
        below = DIRECTIONS[self.direction]
        if self.kind == "log":
            return 10 ** (self.size * jnp.floor(jnp.log10(fluxes) / self.size + below))
        step = self._step(fluxes, jnp)
        return step * jnp.maximum(jnp.floor(fluxes / step + below), 1)

    def _step(self, y: Any, xp: Any) -> Any:
        return self.size if self.kind == "step" else 10.0 ** (xp.floor(xp.log10(y)) + 1 - self.size)

    def __str__(self) -> str:
        grid = {
            "step": "multiples of {:g}",
            "digits": "{:g} significant digits",
            "log": "steps of {:g} in the logarithm",
        }
        way = "" if self.direction == "to the nearest" else f"{self.direction} "
        return f"rounded {way}to {grid[self.kind].format(self.size)}"


def detect_rounding(fluxes: np.ndarray) -> Rounding | None:
    """The coarsest grid that they all lie on, if it is coarse enough to matter."""
    distinct = np.unique(fluxes)
    if len(distinct) < 2 or len(distinct) > (1 - LEAST_TIES) * len(fluxes):
        return None
    found = [Rounding("step", step) for step in _steps(distinct, 0.0)]
    found += [Rounding("log", step) for step in _steps(np.log10(distinct), np.log10(distinct[0])) if len(distinct) > 3]
    for digits in range(1, MOST_DIGITS + 1):
        if _are_whole(distinct / Rounding("digits", digits)._step(distinct * (1 + 1e-6), np)):
            found.append(Rounding("digits", digits))

    def widths(rounding: Rounding) -> np.ndarray:
        cells = rounding.cells(np.sort(fluxes), np)
        return np.log(cells.upper / cells.lower)

    best = max(found, key=lambda rounding: np.log(widths(rounding)).sum(), default=None)
    return best if best and widths(best)[len(fluxes) // 10] > LEAST_WIDTH else None


def _steps(values: np.ndarray, origin: float) -> list[float]:
    """The least gap, or the largest round number, of which every value is a whole number from the origin."""
    if (gap := np.diff(values).min()) < 1e-9 * np.abs(values).max():
        return []
    tried = [gap, *(10.0 ** (math.floor(math.log10(gap) + 1e-6) - k) for k in (0, 1))]
    if origin == 0:
        tried[0] = values[0] / max(round(values[0] / gap), 1)
    return [float(f"{step:.12g}") for step in tried if _are_whole((values - origin) / step)][:1]


def _are_whole(values: np.ndarray) -> bool:
    """But for what single precision has lost."""
    return bool((np.abs(values - values.round()) < np.minimum(1e-3 + 3e-7 * np.abs(values), 0.5)).all())
