"""The first segmentation, from which the appearance is learned, the chain starts and its births are drawn."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace.extend import on_all_cores
from statespace.models.particles import pixels
from statespace.models.particles.start import choice, regions
from statespace.models.particles.start.cuts import Cut, cuts
from statespace.models.particles.start.joining import joined

COARSEST = 256
"""The search begins on a grid of about this many pixels along the shorter side."""

ENOUGH_SIZE = 6.0
"""It goes on to a finer grid while a typical particle's radius is under this, or its merit under ``CLEAR``."""

CLEAR = 0.2

LEAST_CLARITY = 3.3
"""Noise alone makes blobs whose edges are nearly this many times its own sd."""


CROWDED = 0.35
"""In an image that is fuller than this no part is quiet, so the noise is overrated. Noise favors neither polarity."""

_Candidates = tuple[dict[str, np.ndarray], list[np.ndarray]]


class Segmentation(NamedTuple):
    """Each pixel's particle, or zero. ``sign`` is one if they are dark, and minus one if light.

    Attributes:
        merit: of a typical particle, from zero to one.
        rival: the other polarity's score, as a share of this one's.
    """

    labels: np.ndarray
    sign: int
    merit: float = 1.0
    rival: float = 0.0


def segment(image: np.ndarray, signs: tuple[int, ...], radius: float | None) -> Segmentation:
    """Weigh the polarities at ever finer scales, and keep the reading with the best score."""
    side = max(1, round(min(image.shape) / COARSEST))
    if radius:
        side = int(np.clip(radius / (1.2 * ENOUGH_SIZE), 1, side))
    best, best_score = Segmentation(np.zeros(image.shape, int), signs[0], 0.0), 0.0
    while side:
        found, kind = _on_grid(pixels.binned(image, side), signs, radius / side if radius else None)
        score = kind.score * side ** (2 * choice.AREA_POWER) if kind else 0.0
        if score > 0.8 * best_score:  # the finer grid draws the better outlines
            best, best_score = found._replace(labels=pixels.resampled(found.labels, image.shape, 1 / side)), score
        settled = kind and kind.size >= ENOUGH_SIZE and kind.half_width >= ENOUGH_SIZE / 2 and kind.merit >= CLEAR
        if radius or (settled and side <= 4) or (best_score > score and best.merit >= CLEAR):
            break
        side //= 2
    return best


def _on_grid(
    image: np.ndarray, signs: tuple[int, ...], radius: float | None
) -> tuple[Segmentation, choice.Population | None]:
    edges = regions.Edges.of(image)

    def hopeful(labels: np.ndarray) -> _Candidates:
        columns, found = regions.measure(labels, edges)
        if not found:
            return {}, []
        clear = columns | {"clarity": 2 * columns["clarity"]}
        kept = np.flatnonzero(np.max([choice.merits(clear, sign) for sign in signs], 0) > choice.HOPELESS)
        return {name: x[kept] for name, x in columns.items()}, [found[index].copy() for index in kept]

    def measured(cut: Cut) -> list[_Candidates]:
        return [hopeful(labels) for labels in cut()]

    parts = [part for some in on_all_cores(measured, cuts(edges.image, signs)) for part in some if part[1]]
    kinds = []
    if parts:
        table = pd.concat([pd.DataFrame(columns) for columns, _ in parts], ignore_index=True)
        candidates = [region for _, some in parts for region in some]
        kinds = _populations(table, candidates, edges, signs, radius)
        if not kinds or kinds[0].clarity < 1.5 * LEAST_CLARITY:
            quieter = table.assign(clarity=2 * table["clarity"])
            crowd = _populations(quieter, candidates, edges, signs, radius)
            if crowd and crowd[0].cover > CROWDED and crowd[0].score > 2 * sum(x.score for x in crowd[1:]):
                table, kinds = quieter, crowd
        kinds = [kind for kind in kinds if kind.clarity >= LEAST_CLARITY]
    if not kinds:
        return Segmentation(np.zeros(image.shape, int), signs[0], 0.0), None
    kind, rival = kinds[0], sum(other.score for other in kinds[1:])
    labels = joined(choice.members(table, candidates, kind, image.shape, radius), edges.image, kind.step)
    return Segmentation(labels, kind.sign, kind.merit, rival / kind.score), kind


def _populations(
    table: pd.DataFrame,
    candidates: list[np.ndarray],
    edges: regions.Edges,
    signs: tuple[int, ...],
    radius: float | None,
) -> list[choice.Population]:
    """That of each polarity, the best first."""
    weighed = (choice.population(table, candidates, np.abs(edges.gradients[0]), sign, radius) for sign in signs)
    return sorted(filter(None, weighed), key=lambda kind: -kind.score)
