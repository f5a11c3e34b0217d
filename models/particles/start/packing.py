"""Choosing regions that hardly overlap, with a large total weight."""

import numpy as np

CLASH = 0.2
"""Two regions cannot both be chosen if they share more than this of the smaller."""

COVERED = 0.35
"""Nor can one of which its neighbors together hold more than this."""


def pack(regions: list[np.ndarray], merits: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """The region that owns each of ``size`` pixels, or −1. Only those of positive weight are tried.

    The regions are laid in order of merit, and one then replaces its rivals if it outweighs them together.
    """
    owner, areas = np.full(size, -1, np.int32), np.array([len(region) for region in regions])
    laid = np.zeros(len(regions), bool)

    def offer(index: int, may_replace: bool) -> None:
        own = regions[index]
        held = owner[own]
        others, shared = np.unique(held[held >= 0], return_counts=True)
        clash = shared > CLASH * np.minimum(areas[others], areas[index])
        rivals = others[clash]
        if shared[~clash].sum() > COVERED * areas[index]:
            return
        if len(rivals) and not (may_replace and weights[index] > weights[rivals].sum()):
            return
        for rival in rivals:
            owner[regions[rival][owner[regions[rival]] == rival]] = -1
        owner[own[owner[own] < 0]] = index
        laid[rivals], laid[index] = False, True

    tried = np.flatnonzero(weights > 0)
    by_merit, by_weight = tried[np.argsort(-merits[tried])], tried[np.argsort(weights[tried])]
    for order, may_replace in ((by_merit, False), (by_weight, True), (by_merit, True)):
        for index in order:
            if not laid[index]:
                offer(index, may_replace)
    return owner
