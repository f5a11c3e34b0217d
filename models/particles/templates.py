"""The shapes that a particle may have. Each has the area π about its centroid, so that a size is a radius."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace import InputError

LANDMARKS = 90


class Template(eqx.Module):
    """A family of shapes, stretched along the x axis by their aspect.

    Attributes:
        aspects: the least and the greatest aspect; ``None`` for a shape that does not stretch.
    """

    name: str = eqx.field(static=True)
    aspects: tuple[float, float] | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.aspects is not None and not 0 < self.aspects[0] < self.aspects[1] < np.inf:
            raise InputError(f"The aspects of {self.name!r} must be a rising pair above zero, not {self.aspects}.")

    @abstractmethod
    def spans(self, aspect: Array, rotation: Array, heights: Array) -> Array:
        """Where the lines at these heights enter and leave the shape: 2 × piece × height. A miss is (inf, −inf)."""

    @abstractmethod
    def outline(self, aspect: float) -> np.ndarray:
        """Points round the shape, in order."""

    @abstractmethod
    def reach(self, aspect: Array) -> Array:
        """The greatest distance from the centroid."""

    @property
    def pieces(self) -> int:
        """The most pieces in which a line can cross it."""
        return 1

    @property
    def period(self) -> float:
        """The least turn that leaves it looking the same; NaN if any does."""
        return np.pi

    def stretch(self, aspect: Any) -> Any:
        return 1.0 if self.aspects is None else aspect**0.5


class Ellipse(Template):
    """The aspect is the ratio of the axes."""

    @property
    def period(self) -> float:
        return np.nan if self.aspects is None else np.pi

    def spans(self, aspect: Array, rotation: Array, heights: Array) -> Array:
        aspect, cos, sin = self.stretch(aspect) ** 2, jnp.cos(rotation), jnp.sin(rotation)
        tall = aspect * sin**2 + cos**2 / aspect
        return _chord(heights * (aspect - 1 / aspect) * cos * sin / tall, (tall - heights**2) / tall**2)[:, None]

    def outline(self, aspect: float) -> np.ndarray:
        angles = np.linspace(0, 2 * np.pi, LANDMARKS, endpoint=False)
        return np.c_[np.cos(angles) * self.stretch(aspect), np.sin(angles) / self.stretch(aspect)]

    def reach(self, aspect: Array) -> Array:
        return jnp.maximum(self.stretch(aspect), 1 / self.stretch(aspect))


class Rod(Template):
    """A rectangle with round ends. The aspect is its whole length over its width, and at least one."""

    def spans(self, aspect: Array, rotation: Array, heights: Array) -> Array:
        radius, half = self._sizes(aspect)
        ends = [
            _chord(side * half * jnp.cos(rotation), radius**2 - (heights - side * half * jnp.sin(rotation)) ** 2)
            for side in (-1, 1)
        ]
        sides = _crossings(jnp.array([half, radius]) * _SQUARE, rotation, heights)
        low, high = _extremes(sides)
        return jnp.array([jnp.minimum(low, jnp.minimum(*ends)[0]), jnp.maximum(high, jnp.maximum(*ends)[1])])[:, None]

    def outline(self, aspect: float) -> np.ndarray:
        radius, half = self._sizes(aspect)
        angles = np.linspace(-np.pi / 2, np.pi / 2, LANDMARKS // 2)
        end = np.c_[half + radius * np.cos(angles), radius * np.sin(angles)]
        return np.vstack([end, -end])

    def reach(self, aspect: Array) -> Array:
        return jnp.add(*self._sizes(aspect))

    def _sizes(self, aspect: Any) -> tuple[Any, Any]:
        """The radius, and half the length of the straight part."""
        radius = (np.pi / (np.pi + 4 * (aspect - 1))) ** 0.5
        return radius, radius * (aspect - 1)


class Polygon(Template):
    """A particle's shape of your own, for the ``templates`` of ``find_particles``.

    It may be convex or not, but its edges must not cross.

    Args:
        name: what the table of particles calls it.
        vertices: its corners in order, as rows of x and y, at any place and scale.
        aspects: the least and the greatest ratio by which it may stretch along its x axis; by default it is rigid.
    """

    vertices: tuple[tuple[float, float], ...] = eqx.field(static=True)

    def __init__(self, name: str, vertices: Any, aspects: tuple[float, float] | None = None) -> None:
        points = np.asarray(vertices, float)
        shaped = points.ndim == 2 and points.shape[1] == 2 and np.isfinite(points).all()
        if not shaped or not (wedges := _cross(points, np.roll(points, -1, 0))).sum():
            raise InputError(f"The vertices of {name!r} must be rows of x and y that enclose some area.")
        centroid = wedges @ (points + np.roll(points, -1, 0)) / (3 * wedges.sum())
        points = (points - centroid)[:: int(np.sign(wedges.sum()))] * np.sqrt(2 * np.pi / abs(wedges.sum()))
        self.name, self.aspects = name, aspects and (float(aspects[0]), float(aspects[1]))
        self.vertices = tuple(map(tuple, points.tolist()))

    @property
    def pieces(self) -> int:
        edges = np.roll(self.vertices, -1, 0) - self.vertices
        return min(1 + int((_cross(edges, np.roll(edges, -1, 0)) < -1e-12).sum()), len(edges) // 2)

    @property
    def period(self) -> float:
        points = self.outline(1.2345) @ [1, 1j]
        turns = (2 * np.pi / folds for folds in range(len(points), 0, -1))
        return next(t for t in turns if np.abs(points[:, None] * np.exp(1j * t) - points).min(1).max() < 1e-6)

    def spans(self, aspect: Array, rotation: Array, heights: Array) -> Array:
        crossings = _crossings(self._corners(aspect), rotation, heights)
        if self.pieces == 1:
            return jnp.array(_extremes(crossings))[:, None]
        low, high = jnp.sort(jnp.array(crossings), axis=0)[: 2 * self.pieces].reshape(self.pieces, 2, -1).swapaxes(0, 1)
        return jnp.array([jnp.where(high < jnp.inf, low, jnp.inf), jnp.where(high < jnp.inf, high, -jnp.inf)])

    def outline(self, aspect: float) -> np.ndarray:
        return np.array(self.vertices) * [self.stretch(aspect), 1 / self.stretch(aspect)]

    def reach(self, aspect: Array) -> Array:
        return jnp.sqrt((self._corners(aspect) ** 2).sum(1).max())

    def _corners(self, aspect: Array) -> Array:
        return jnp.array(self.vertices) * jnp.array([self.stretch(aspect), 1 / self.stretch(aspect)])


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _chord(middle: Array, square: Array) -> Array:
    half = jnp.where(square > 0, jnp.sqrt(jnp.abs(square)), -jnp.inf)
    return jnp.array([middle - half, middle + half])


def _crossings(corners: Array, rotation: Array, heights: Array) -> list[Array]:
    """For each edge, where it crosses each height; infinity if it does not."""
    cos, sin = jnp.cos(rotation), jnp.sin(rotation)
    x, y = corners[:, 0] * cos - corners[:, 1] * sin, corners[:, 0] * sin + corners[:, 1] * cos
    return [
        jnp.where(
            (y[i] <= heights) != (y[i - 1] <= heights),
            x[i] + (heights - y[i]) * ((x[i - 1] - x[i]) / (y[i - 1] - y[i])),
            jnp.inf,
        )
        for i in range(len(corners))
    ]


def _extremes(crossings: list[Array]) -> tuple[Array, Array]:
    low, high = jnp.asarray(jnp.inf), jnp.asarray(-jnp.inf)
    for x in crossings:
        low, high = jnp.minimum(low, x), jnp.where(x < jnp.inf, jnp.maximum(high, x), high)
    return low, high


_SQUARE = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]])

CIRCLE = Ellipse("circle", None)
ELLIPSE = Ellipse("ellipse", (1.1, 4.0))
TRIANGLE = Polygon("triangle", [[3**0.5, 0], [0, 1], [0, -1]], (0.6, 2.5))
SQUARE = Polygon("square", _SQUARE)
RECTANGLE = Polygon("rectangle", _SQUARE, (1.1, 12.0))
ROD = Rod("rod", (1.4, 16.0))
TEMPLATES = (CIRCLE, ELLIPSE, TRIANGLE, SQUARE, RECTANGLE, ROD)
