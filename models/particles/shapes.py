"""A set of templates, looked up by a component's ``shape``."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from statespace import InputError
from statespace.extend import Params
from statespace.models.particles.distributions import Heading, LogLogistic
from statespace.models.particles.templates import Template

UNUSED_ASPECTS = (1.0, 1.5)
"""A shape that does not stretch still carries an aspect, which nothing depends on (Carlin and Chib, 1995)."""


class Shapes(eqx.Module):
    """The templates of a model."""

    templates: tuple[Template, ...]

    def __check_init__(self) -> None:
        names = {getattr(template, "name", None) for template in self.templates if isinstance(template, Template)}
        if not self.templates or len(names) < len(self.templates):
            raise InputError("The templates must be one or more, such as CIRCLE or a Polygon, with different names.")

    def aspects(self, shape: Any) -> Array:
        """The least and the greatest aspect."""
        return jnp.array([template.aspects or UNUSED_ASPECTS for template in self.templates])[shape]

    def elongation(self, component: Params) -> Array:
        """The aspect, or one for a shape that does not stretch."""
        return jnp.where(self.stretches(component["shape"]), component["aspect"], 1.0)

    def stretches(self, shape: Any) -> Array:
        return jnp.array([template.aspects is not None for template in self.templates])[shape]

    def spans(self, component: Params, heights: Array) -> tuple[Array, Array]:
        """A component's spans at unit size, and its reach."""
        pieces = max(template.pieces for template in self.templates)

        def of(template: Template) -> tuple[Array, Array]:
            spans = template.spans(component["aspect"], component["rotation"], heights)
            misses = np.array([np.inf, -np.inf])[:, None, None] + np.zeros((pieces - template.pieces, len(heights)))
            return jnp.concatenate([spans, misses], 1), jnp.asarray(template.reach(component["aspect"]), float)

        return lax.switch(component["shape"], [lambda template=template: of(template) for template in self.templates])

    def aspect_near(self, shape: Array, elongation: Array) -> LogLogistic:
        """A proposal for the aspect of a shape that is to be about this elongated."""
        low, high = self.aspects(shape)
        wanted = jnp.where(self.stretches(shape), elongation, 1.2)
        return LogLogistic(jnp.clip(wanted, 1.05 * low, high / 1.05), 0.12)

    def rotation_near(self, rotation: Array, elongation: Array) -> Heading:
        """The rounder the object, the less its direction says."""
        return Heading(rotation, 0.06 / (jnp.abs(jnp.log(elongation)) + 0.05))

    def outline(self, component: Params) -> np.ndarray:
        """Points round one component, in the image."""
        points = self.templates[int(component["shape"])].outline(float(component["aspect"]))
        cos, sin = np.cos(component["rotation"]), np.sin(component["rotation"])
        return component["center"] + component["size"] * points @ np.array([[cos, sin], [-sin, cos]])
