"""Which candidates are particles, by a score that is the same for every size and for both polarities."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statespace.models.particles.pixels import ramp, renumbered, weighted_median
from statespace.models.particles.start.packing import pack

AREA_POWER = 0.8
"""A candidate weighs its merit times this power of its area. It is under one, so that a clump yields to its parts."""

HOPELESS = 0.01
"""A candidate of less merit than this is dropped at once."""

SPECK = 0.35
"""What is under this share of the typical particle's size is taken for debris."""

LEAST_MERIT = 0.15
"""Of a member, as a share of the typical one's."""


class Population(NamedTuple):
    """The clearest particles of one polarity, and what is typical of them. ``sign`` is one if they are dark.

    ``cover`` is their share of the image.
    """

    sign: int
    score: float
    merit: float
    size: float
    half_width: float
    step: float
    gray: float
    clarity: float
    cover: float


def merits(table: Any, sign: int) -> np.ndarray:
    """From zero to one: a particle is convex, has a clear edge all round, and none so strong within."""
    solidity = 1 - (1 - table["solidity"]) / np.maximum(table["aspect"] / 2, 1) ** 0.6  # a long one may bend a little
    convex = 0.1 * ramp(solidity, 0.4, 0.75) + 0.9 * ramp(solidity, 0.66, 0.97) ** 2
    edged, step = ramp(table["dark" if sign > 0 else "light"], 0.15, 0.85) ** 1.5, table["step"]
    clear = np.sqrt(step / (step + 0.15)) * ramp(table["clarity"], 2.0, 4.0) * ramp(table["half_width"], 1.0, 2.0)
    return np.asarray(convex * edged * clear * step / (step + table["busy"] + 1e-9))


def population(
    table: pd.DataFrame, regions: list[np.ndarray], slope: np.ndarray, sign: int, size: float | None
) -> Population | None:
    """Pack the candidates, preferring those that are seen whole and, if a radius is given, are near it."""
    merit = merits(table, sign)
    wanted = merit * _whole(table) ** 2
    if size:
        wanted *= _near(table, size)
    weights = np.where(wanted > 0.05 * wanted.max(), wanted**1.5 * table["area"] ** AREA_POWER, 0.0)
    owner = pack(regions, wanted, weights, slope.size)
    chosen = np.unique(owner[owner >= 0])
    if not len(chosen):
        return None
    own, weights = table.iloc[chosen], weights[chosen]
    # Pieces of the ground between wires are convex too, but plainer than what they leave out.
    rest = slope.ravel()[owner < 0].mean() if (owner < 0).any() else np.inf
    busier = np.clip((np.average(own["busy"], weights=own["area"]) + 0.005) / (rest + 0.005), 0.1, 3)
    own = own.assign(merit=merit[chosen])
    names = "merit", "size", "half_width", "step", "gray", "clarity"
    typical = {name: weighted_median(own[name], weights) for name in names}
    return Population(sign, busier * weights.sum(), cover=(owner >= 0).mean(), **typical)


def members(
    table: pd.DataFrame, regions: list[np.ndarray], kind: Population, frame: tuple[int, ...], radius: float | None
) -> np.ndarray:
    """Label the candidates that are like the population. A poor outline will do here, but a speck will not."""
    if radius and abs(np.log(radius / kind.size)) > 1:  # too far from all that is there to be a guide
        radius = None
    whole, size = _whole(table), table["size"].to_numpy() / (radius or kind.size)
    uncut_size = np.where(whole < 0.85, 2 * size, size)
    sized = ramp(np.log(uncut_size / SPECK), -0.4, 0.4) / (1 + (size / 3) ** 2)
    darkness = 1 - kind.sign * (table["gray"].to_numpy() - kind.gray) / kind.step
    toned = ramp(table["step"].to_numpy() / kind.step, 0.2, 0.6) * ramp(darkness, -0.2, 0.5)
    merit = merits(table, kind.sign) * whole**0.2 * sized * toned * (_near(table, radius) if radius else 1.0)
    weights = np.where(merit > LEAST_MERIT * kind.merit, (merit * table["area"]) ** AREA_POWER, 0.0)
    return renumbered(pack(regions, merit, weights, int(np.prod(frame))) + 1).reshape(frame)


def _near(table: pd.DataFrame, radius: float) -> np.ndarray:
    return 1 / (1 + np.log(table["size"].to_numpy() / radius) ** 2)


def _whole(table: pd.DataFrame) -> np.ndarray:
    return ramp(table["seen"].to_numpy(), 0.05, 0.95)
