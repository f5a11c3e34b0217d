"""An optimiser's objective for one fit, in which only the likelihood and its gradient are compiled.

That program is the same for every optimiser. The exact Hessian and a filter's fallback are compiled if a point turns
out to need them.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace.core.engine.target import Target
from statespace.core.runtime import compiled, progress, xla
from statespace.core.runtime.startup import core_count
from statespace.core.runtime.threads import on_all_cores
from statespace.inference.optimize.objective import Curvature, decompose, second_order
from statespace.numerics.driver import HOST

SPACING = 1e-4
"""Of the gradient's differences, in standard errors; in a logarithm or a logit it is at most this outright."""

LARGE = 1e5
"""Beyond this value, as far up an exponential wall, the spacing grows to stay above the rounding."""

NEAR = 1e-2
"""With less than this left to gain, a Hessian may be the last, and must be accurate."""

LEAST_CURVATURE = 1e-5
"""Below this, differences cannot tell a long peak from a ridge."""

WORTH_THREADS = 0.004
"""Seconds of work."""

BLOCK = 16
"""With no derivatives, a call takes up to this many points. They share its cost, and the work on the data alone."""

VALUE, GRADIENT, HESSIAN = range(3)


class Hosted:
    """Minus the log likelihood of a target, and minus ``penalty(target, position)`` if there is one.

    Args:
        smooth: whether derivatives will be asked for.
    """

    driver = HOST

    def __init__(self, target: Target, penalty: Callable[..., Array] | None, smooth: bool) -> None:
        careful = dataclasses.replace(target, start={}, level=0.95)
        self._bounded, self._order = target.bounded, GRADIENT if smooth else VALUE
        self._terms = {"careful": (Target.log_likelihood, careful), "penalty": (penalty, careful)}
        self._terms["quick"] = Target.log_likelihood, careful.hasty()
        self._has_shortcut, self._has_penalty = self._terms["quick"][1] is not careful, penalty is not None
        self._programs: dict[tuple[str, int], Callable[[Any], Any]] = {}
        self._spacing: Any = None
        self._seconds, self._report = np.inf, progress.reporter()
        for term in ["quick", *["penalty"] * self._has_penalty]:
            compiled.ahead(*self._program(term, self._order), np.zeros((_width(self._order), target.size + 1)))

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._each(lambda part: self._evaluate(part, VALUE), points)[:, 0]

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        return self._each(lambda part: self._likelihood(part, VALUE), points)[:, 0]

    def rough_values(self, points: np.ndarray) -> np.ndarray:
        found = self._each(lambda part: self._evaluate(part, VALUE, rough=True), points)[:, 0]
        return found if np.isfinite(found).any() or not self._has_shortcut else self.values(points)

    def values_if_below(self, points: np.ndarray, ceiling: Any) -> np.ndarray:
        first = self.values(points[:1])
        return np.append(first, self.values(points[1:]) if first <= ceiling else np.nan * points[1:, 0])

    def value_and_gradient(self, position: np.ndarray) -> tuple[Any, np.ndarray]:
        found = self._evaluate(position[None], GRADIENT)[0]
        return found[0], found[1:]

    def curvature(self, position: np.ndarray, scale: np.ndarray) -> Curvature:
        """By differences of the gradient, on one side while the minimum is far. If they fail, exactly."""
        value, gradient = self.value_and_gradient(position)

        def differences(spacing: np.ndarray) -> np.ndarray:
            points = position + np.diag(spacing)
            moved = self._each(lambda part: self._evaluate(part, GRADIENT), points)[:, 1:]
            return (moved - gradient) / (np.diagonal(points) - position)[:, None]

        spacing = SPACING / 100 * scale if self._spacing is None else self._spacing
        for _ in range(4):
            used, hessian = spacing, differences(spacing)
            errors = np.sqrt(max(1.0, abs(value) / LARGE) / np.abs(np.diagonal(hessian)))
            spacing = self._spacing = SPACING * np.fmin(errors, np.where(self._bounded, 1.0, 1e3 * scale))
            if (np.abs(np.log(spacing / used)) < 6).all():
                break
        rough, error = _symmetric(hessian, used)
        at = decompose(np, position, value, gradient, rough, scale, np.fmin(10 * error, LEAST_CURVATURE))
        if not np.isfinite(gradient).all() or (at.gain > NEAR and np.isfinite(hessian).all()):
            return at
        if not (np.abs(np.log(spacing / used)) < 3).all():
            used, hessian = spacing, differences(spacing)
        hessian, error = _symmetric((hessian + differences(-used)) / 2, used)
        at = decompose(np, position, value, gradient, hessian, scale)
        if abs(at.least_curvature) > LEAST_CURVATURE + 1e5 * error:
            return at
        exact = self._evaluate(position[None], HESSIAN)[0, 1 + len(position) :].reshape(hessian.shape)
        return decompose(np, position, value, gradient, exact, scale)

    def _evaluate(self, points: np.ndarray, order: int, rough: bool = False) -> np.ndarray:
        """For each point, the value and the derivatives up to this order, end to end."""
        found = self._likelihood(points, order, rough)
        return -(found + self._run("penalty", points, order)) if self._has_penalty else -found

    def _likelihood(self, points: np.ndarray, order: int, rough: bool = False) -> np.ndarray:
        found = self._run("quick", points, order)
        if self._has_shortcut and not rough and (lost := np.isnan(found[:, 0]) & np.isfinite(points).all(1)).any():
            found[lost] = self._run("careful", points[lost], order)
        return found

    def _run(self, term: str, points: np.ndarray, order: int) -> np.ndarray:
        key, found = (term, max(order, self._order)), []
        width = _width(key[1])
        for first in range(0, len(points), width):
            block, argument = points[first : first + width], np.full((width, points.shape[1] + 1), -1.0)
            argument[: len(block), :-1], argument[: len(block), -1] = block, order
            if key not in self._programs:
                self._programs[key] = compiled.fixed(*self._program(*key), argument)
            started = time.perf_counter()
            found.append(np.asarray(self._programs[key](argument))[: len(block)])
            if term == "quick":
                self._seconds = (time.perf_counter() - started) / len(block)
                self._report.advance(len(block))
        return np.concatenate(found)

    def _program(self, term: str, order: int) -> tuple[Any, ...]:
        function, target = self._terms[term]
        return xla.lightly_optimized(_derivatives) if target.shortcut else _derivatives, function, target, order

    def _each(self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        if self._seconds == np.inf and len(points) > 1:
            return np.vstack([function(points[:1]), self._each(function, points[1:])])
        if len(points) < 2 or len(points) * self._seconds < WORTH_THREADS:
            return function(points)
        return np.vstack(on_all_cores(function, np.array_split(points, min(len(points), core_count()))))


def _width(order: int) -> int:
    """How many points the program of this order takes in a call."""
    return BLOCK if order == VALUE else 1


def _symmetric(hessian: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, float]:
    """Each pair of entries as one, trusting the longer step; and their error, as a share of the diagonal's."""
    sizes = np.sqrt(np.abs(np.diagonal(hessian)))
    trust = (spacing * sizes)[:, None] ** 2 + 1e-300
    share = trust / (trust + trust.T)
    errors = np.abs(hessian - hessian.T) * np.sqrt(share * share.T) / (sizes[:, None] * sizes)
    return share * hessian + (share * hessian).T, errors.max()


def _derivatives(function: Callable[..., Array], target: Target, most: int, argument: Array) -> Array:
    """A row of ``argument`` is a position, and then the order that is wanted; zero spares the backward pass.

    A row of order -1 is padding. With derivatives there is one row.
    """
    if most == VALUE:

        def fill(row: Array, values: Array) -> Array:
            return values.at[row].set(function(target, argument[row, :-1]))

        return lax.fori_loop(0, (argument[:, -1] >= 0).sum(), fill, jnp.zeros((len(argument), 1)))
    position, order = argument[0, :-1], argument[0, -1]
    if most == HESSIAN:
        found = second_order(jax.value_and_grad(lambda x: function(target, x)), position)
        return jnp.concatenate([x.ravel() for x in found])[None]
    value, pull = jax.vjp(lambda x: function(target, x), position)
    return jnp.append(value, lax.cond(order > VALUE, lambda: pull(jnp.ones(()))[0], lambda: 0 * position))[None]
