"""The unbiased likelihood that stands behind an approximate one, at many positions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from statespace.core.engine.target import Target
from statespace.core.errors import ModelError
from statespace.core.runtime import compiled, progress
from statespace.core.runtime.threads import on_all_cores

AtPosition = Callable[[Any, Array, Array], Any]
"""A function of a subject, such as a target, and of a position and a key."""


def unbiased_targets(target: Target, particles: int) -> list[Target]:
    """The target through each filter that has no bias, the least noisy first; none if its own has no bias."""
    found = target.model.unbiased_integrators(target.data, target.filter, particles)
    return [dataclasses.replace(target, filter=x, start={}, level=0.95) for x in found]


def traces(function: AtPosition, subject: Target) -> bool:
    """Whether the model has the density and the derivatives that this needs. If so, it begins to compile."""
    try:
        compiled.ahead(_numbered, function, subject, np.zeros(subject.size), jax.random.key(0), np.zeros((), int))
    except (NotImplementedError, ModelError, TypeError, ValueError):
        return False
    return True


def at_each(function: AtPosition, subject: Any, positions: np.ndarray, key: Array, numbers: Any) -> np.ndarray:
    """On all cores. Positions of the same number share their random numbers."""

    def one(place: int) -> Any:
        found = compiled.run(_numbered, function, subject, positions[place], key, np.asarray(numbers[place], int))
        report.advance()
        return found

    report = progress.reporter()
    return np.array(on_all_cores(one, range(len(positions))))


def _numbered(function: AtPosition, subject: Any, position: Array, key: Array, number: Array) -> Any:
    return function(subject, position, jax.random.fold_in(key, number))
