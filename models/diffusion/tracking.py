"""Following fibers from voxel to voxel (Algorithm 5 of Wong's thesis), many tracts at a time."""

import numpy as np

from statespace import InputError
from statespace.extend import on_all_cores, require_count
from statespace.models.diffusion.grid import Grid
from statespace.numerics.axes import dot

CHUNK = 10_000


def track(
    directions: np.ndarray, grid: Grid, seeds: np.ndarray | None = None, max_angle: float = 30.0, skip: int = 1
) -> list[np.ndarray]:
    """A tract through each direction of each seed voxel, as points in the world, unless it stays in that voxel.

    Args:
        directions: voxel × fiber × 3, in the world.
        seeds: which voxels; by default all.
        max_angle: the sharpest turn in degrees, on entering a voxel.
        skip: how many voxels in a row a tract may cross without a direction within that angle.
    """
    require_limits(max_angle, skip)
    voxels, fibers = np.nonzero(directions.any(-1) & (True if seeds is None else seeds[:, None]))
    field = np.concatenate([directions, np.zeros_like(directions[:1])])  # the last row is for outside the mask

    def some(first: int) -> _Tracts:
        chunk = slice(first, first + CHUNK)
        start, heading = grid.places[voxels[chunk]], directions[voxels[chunk], fibers[chunk]]
        halves = (_follow(field, grid, start, sign * heading, np.cos(np.radians(max_angle)), skip) for sign in (-1, 1))
        to_world = grid.affine[:3].T.astype(np.float32)
        back, forth = (np.split(points @ to_world[:3] + to_world[3], ends[:-1]) for points, ends in halves)
        return _Tracts(np.concatenate([a[::-1], b]) for a, b in zip(back, forth, strict=True) if len(a) + len(b) > 2)

    return [tract for part in on_all_cores(some, range(0, len(voxels), CHUNK)) for tract in part]


def require_limits(max_angle: float, skip: int) -> None:
    require_count(skip, "The number of voxels to skip", 0)
    if not 0 < max_angle < 90:
        raise InputError(f"The greatest angle must lie between 0 and 90 degrees, but is {max_angle!r}.")


class _Tracts(list[np.ndarray]):
    """A list that JAX does not look into."""


def _follow(
    field: np.ndarray, grid: Grid, place: np.ndarray, heading: np.ndarray, least_cosine: float, skip: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where the tracts leave each voxel, up to their last with a direction: all in one array, and where each ends."""
    count, point, entered = len(place), place.astype(float), np.zeros(place.shape, int)
    alive, misses, lengths, trail = np.arange(count), np.zeros(count, int), np.zeros(count, int), []
    for turn in range(2 * sum(grid.shape)):
        step = grid.to_steps(heading)
        step[step * entered < 0] = 0  # slide along the face that it came in by, rather than go back through it
        with np.errstate(divide="ignore", invalid="ignore"):
            times = np.where(step == 0, np.inf, (place + 0.5 * np.sign(step) - point) / step)
        rows, face = np.arange(len(alive)), times.argmin(1)
        point = point + np.nan_to_num(times[rows, face], posinf=0.0)[:, None] * step
        entered = (np.sign(step) * (np.arange(3) == face[:, None])).astype(int)
        trail.append((alive, (point - 1e-3 * entered).astype(np.float32)))  # just inside, so that no end is outside
        lengths[alive[misses == 0]] = turn + 1
        place = place + entered
        choices = field[grid.at(place)]
        cosines = dot(choices, heading[:, None])
        best = np.abs(cosines).argmax(1)
        viable = np.abs(cosines[rows, best]) >= least_cosine
        heading = np.where(viable[:, None], choices[rows, best] * np.sign(cosines[rows, best])[:, None], heading)
        misses = np.where(viable, 0, misses + 1)
        going = misses <= skip
        alive, point, place, heading, entered, misses = (
            x[going] for x in (alive, point, place, heading, entered, misses)
        )
        if not len(alive):
            break
    ends = lengths.cumsum()
    points = np.empty((ends[-1], 3), np.float32)
    for turn, (tracts, reached) in enumerate(trail):
        kept = turn < lengths[tracts]
        points[(ends - lengths)[tracts[kept]] + turn] = reached[kept]
    return points, ends
