"""Particles in an image, as a marked point process (Konomi et al., 2013)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from numpyro import distributions as dist

from statespace import (
    BirthDeath,
    ComponentModel,
    Data,
    Engine,
    Exchange,
    Group,
    InputError,
    Move,
    ReversibleJump,
    Update,
)
from statespace.extend import Params, count, number
from statespace.models.particles import cover
from statespace.models.particles.distributions import TURN, LogLogistic, Places
from statespace.models.particles.moves import Cut, Nudge, Swap
from statespace.models.particles.shapes import Shapes
from statespace.models.particles.templates import TEMPLATES, Template

LEAST_SEEN = 0.1
"""The share of an object's area that must lie on observed pixels."""

_SPIRAL = np.sqrt((np.arange(32) + 0.5) / 32) * np.exp(2.39996j * np.arange(32))


class Particles(ComponentModel):
    """A marked point process of particles in an image, for reversible-jump MCMC (Konomi et al., 2013).

    The objects repel each other, and each is darker than the background. Where they overlap, the darkest is seen.
    ``find_particles`` sets the model up and fits it, and ``survey`` takes all these settings from an image.

    ``y`` is the image's darkness: zero on the background, about one in a particle, and NaN where it is hidden. Lengths
    are in pixels, from the top left corner. A particle is one flat gray, unless the data have two more inputs, each an
    image of log odds: ``particle_odds``, that a pixel is in a particle; and ``rim_odds``, that it is then on the rim
    and not in the core.

    The parameters are the ``rate``, the mean number of objects if they did not interact (e^−γ₁ times the area), and the
    ``repulsion`` (γ₂), the cost in nats of an overlap as large as a typical object. A component has a ``shape`` (an
    index into the templates), a ``center``, a ``size`` (the radius of a circle of its area), an ``aspect``, a
    ``rotation`` in radians, a ``darkness`` and the ``sd`` of its pixels.

    Attributes:
        frame: the image's rows and columns.
        templates: the shapes that an object may have; by default a circle, ellipse, triangle, square, rectangle or rod.
        max_components: the most objects.
        longest: no object is longer than this. A move's cost grows with it.
        size: the median of the prior of an object's ``size``.
        size_spread: the standard deviation of its log.
        darkness: the median of the prior of an object's ``darkness``.
        darkness_spread: the standard deviation of its log.
        texture_sd: the median of the prior of an object's ``sd``.
        noise_sd: the standard deviation of the background's darkness.
        clutter: the share of the background that is as dark as a particle.
        texture_area: how many pixels count as one in judging an object's darkness and ``sd``.
        outline_area: how many count as one in telling objects from the background.
        extent: the rows and columns of the image proper, if the frame has been padded with hidden pixels.
    """

    frame: tuple[int, int] = eqx.field(converter=lambda sizes: tuple(map(int, sizes)))
    templates: tuple[Template, ...] = eqx.field(default=TEMPLATES, converter=tuple)
    max_components: int = count(32)
    longest: int = count(96)
    size: Any = number(15.0)
    size_spread: Any = number(0.25)
    darkness: Any = number(1.0)
    darkness_spread: Any = number(0.25)
    texture_sd: Any = number(0.1)
    noise_sd: Any = number(0.1)
    clutter: Any = number(0.0)
    texture_area: Any = number(1.0)
    outline_area: Any = number(1.0)
    extent: Any = None

    def prior(self) -> dict[str, Any]:
        return {
            "rate": dist.LogNormal(np.log(self.max_components / 2), 1.5),
            "repulsion": dist.LogUniform(5.0, 200.0),
        }

    def start(self, data: Data) -> Params:
        return {"rate": self.max_components / 2, "repulsion": 25.0}

    def count(self, p: Params) -> dist.Distribution:
        return dist.Poisson(p["rate"])

    def component(self, p: Params) -> dict[str, Any]:
        return {
            "shape": dist.DiscreteUniform(0, len(self.templates) - 1),
            "center": dist.Uniform(*self._box).to_event(1),
            "size": LogLogistic(self.size, self.size_spread),
            "aspect": lambda c: dist.LogUniform(*self.shapes.aspects(c["shape"])),
            "rotation": dist.Uniform(0.0, TURN),
            "darkness": LogLogistic(self.darkness, self.darkness_spread),
            "sd": LogLogistic(self.texture_sd, 0.5),
        }

    def log_interaction(self, p: Params, components: Params, active: Array, data: Data) -> Array:
        group = Group(components, active)
        return self._interaction(p, cover.totals(group)[1], group)

    def log_likelihood(self, p: Params, components: Params, active: Array, data: Data) -> Array:
        group = Group(components, active)
        return data.inputs["log_empty"] + cover.totals(group)[0] + _misfit(group)

    def local_change(self, p: Params, kept: Group, removed: Group, added: Group, data: Data) -> tuple[Array, Array]:
        rise, overlap = cover.change(kept, removed, added)
        return rise + _misfit(added) - _misfit(removed), self._interaction(p, overlap, added)

    def prepare(self, data: Data) -> Data:
        """Add the running sums, the log likelihood with no objects, and a map for births if there is none."""
        y = jnp.zeros(self.frame) if data.y is None else data.y
        seen, y = ~jnp.isnan(y), jnp.nan_to_num(y)
        spread = jnp.hypot(self.texture_sd, self.darkness * self.darkness_spread)
        log_object = norm.logpdf(y, self.darkness, spread)
        log_background = jnp.logaddexp(
            norm.logpdf(y, 0.0, self.noise_sd) + jnp.log1p(-self.clutter), log_object + jnp.log(self.clutter)
        )
        odds = data.inputs.get("particle_odds", log_object - log_background)
        # With a learned appearance, an object's own gray is judged only on the pixels that look like a particle's.
        own = jnp.clip(0.5 + odds / 2, 0, 1) if "particle_odds" in data.inputs else jnp.ones_like(y)
        layers = [own, own * y, own * y * y, odds / self.outline_area - own * log_object / self.texture_area]
        if "rim_odds" in data.inputs:
            rim = data.inputs["rim_odds"] / self.outline_area
            layers += [jnp.minimum(rim, 0.0), -rim]
        tables = {
            "sums": cover.running_sums(seen * jnp.array(layers)),
            "log_empty": (seen * log_background).sum() / self.outline_area,
        }
        chances = data.inputs.get("births", seen * (odds > 0) + 1e-3)
        along = cover.running_sums(chances[None])[:, 1:, 0]
        running = along + (jnp.cumsum(along[:, -1]) - along[:, -1])[:, None]
        return data.replace(inputs=data.inputs | tables | {"running_births": running.ravel() / running[-1, -1]})

    def footprint(self, component: Params, data: Data) -> Params:
        (x, y), size = component["center"], component["size"]
        first = jnp.round(y - self.longest / 2).astype(int)
        rows = first + (jnp.arange(self.longest) - first) % self.longest
        spans, reach = self.shapes.spans(component, (rows + 0.5 - y) / size)
        spans = x + size * spans
        hit = spans[0] < spans[1]
        moments, bonus, misfit = self._sums(spans, rows, data)
        mean, precision = component["darkness"], component["sd"] ** -2
        weights = jnp.array([jnp.log(precision / TURN) - precision * mean**2, 2 * precision * mean, -precision])
        weights /= 2 * self.texture_area
        depth = mean + 1e-9 * (x + np.pi * y)  # so that nothing ties, in depth or at an end
        seen = (moments[0][1] - moments[0][0]).sum()
        return {
            "ends": jnp.where(hit, spans + cover.STRIDE * rows + 1e-5 * (1e6 * depth % 1), -jnp.inf),
            "sums": jnp.array([jnp.where(hit, spans, 0.0), *moments]),
            "own": sum(weight * moment for weight, moment in zip(weights, moments, strict=True)),
            "bonus": bonus,
            "misfit": misfit,
            "weights": weights,
            "depth": depth,
            "left": spans[0].min(),
            "right": spans[1].max(),
            "top": jnp.where(hit, rows, first + self.longest).min(),
            "bottom": jnp.where(hit, rows, first).max(),
            "allowed": (2 * size * reach <= self.longest - 1) & (seen >= LEAST_SEEN * np.pi * size**2),
        }

    def proposal(self, p: Params, data: Data) -> dict[str, Any]:
        """A birth is placed by the image, shaped like the segment that it falls in, and as dark as its pixels."""
        entries: dict[str, Any] = {
            "center": Places(data.inputs["running_births"], self.frame, *self._box),
            "darkness": lambda c: LogLogistic(self._probe(c, data)[0], 0.1),
            "sd": lambda c: LogLogistic(self._probe(c, data)[1], 0.35),
        }
        if "segments" not in data.inputs:
            return entries

        def guess(c: Params, name: str) -> Array:
            return data.inputs[f"segment_{name}"][_pixel(data.inputs["segments"], *c["center"])]

        return entries | {
            "size": lambda c: LogLogistic(guess(c, "size"), 0.25),
            "aspect": lambda c: self.shapes.aspect_near(c["shape"], guess(c, "aspect")),
            "rotation": lambda c: self.shapes.rotation_near(guess(c, "rotation"), guess(c, "aspect")),
        }

    def start_components(self, data: Data) -> Group:
        given = {name.removeprefix("start_"): x for name, x in data.inputs.items() if name.startswith("start_")}
        active = given.pop("active", jnp.zeros(0, bool))
        if not given:
            return Group({}, active)
        allowed = lax.map(lambda component: self.footprint(component, data)["allowed"], given) & active
        order = jnp.argsort(~allowed, stable=True)
        return Group({name: x[order] for name, x in given.items()}, allowed[order])

    def moves(self) -> tuple[Move, ...]:
        shapes = self.shapes
        return Nudge(5.0, shapes), Update(1.5, ("darkness", "sd")), Swap(1.5, shapes), BirthDeath(1.0), Cut(2.0, shapes)

    def default_engine(self) -> Engine:
        sweep = min(self.max_components, 256 + self.max_components // 2)
        return ReversibleJump(draws=300, warmup=300, chains=2, sweep=sweep, exchange=Exchange(steps=sweep // 2))

    def simulate(self, p: Params, components: Params, active: Array, design: Data, key: Array) -> Array:
        rows, columns = jnp.indices(self.frame)
        places = columns + 0.5 + cover.STRIDE * rows

        def paint(slot: Array, image: Array) -> Array:
            low, high = components["ends"][slot][..., rows % components["ends"].shape[-1]]
            wins = ((low < places) & (places < high)).any(0) & (components["darkness"][slot] > image[0])
            return jnp.where(
                wins, jnp.array([components[name][slot] for name in ("darkness", "sd")])[:, None, None], image
            )

        mean, sd = lax.fori_loop(0, active.sum(), paint, jnp.array([0.0 * rows, self.noise_sd + 0.0 * rows]))
        return mean + sd * jax.random.normal(key, self.frame)

    def check(self, data: Data) -> None:
        super().check(data)
        if data.y.shape != self.frame:
            raise InputError(f"The image has shape {data.y.shape}, but the model's frame is {self.frame}.")

    @property
    def shapes(self) -> Shapes:
        return Shapes(self.templates)

    @property
    def _box(self) -> tuple[Array, Array]:
        """Where centers may lie."""
        return jnp.full(2, -self.size), jnp.asarray(self.frame if self.extent is None else self.extent)[
            ::-1
        ] + self.size

    def _sums(self, spans: Array, rows: Array, data: Data) -> tuple[list[Array], Array, Array]:
        """The running sums at the spans' ends; and the log odds lost where rim and core look like each other."""
        (height, width), zoned = self.frame, "rim_odds" in data.inputs
        zones = jnp.array([spans, cover.cores(spans)] if zoned else [spans])
        used = (zones[:, :1] < zones[:, 1:]) & (rows >= 0) & (rows < height)
        sums = cover.look_up(data.inputs["sums"], rows.clip(0, height - 1), jnp.where(used, zones.clip(0, width), 0.0))
        misfit = jnp.diff(sums[4, 0] + sums[5, 1], axis=0).sum() if zoned else jnp.zeros(())
        return list(sums[:3, 0]), sums[3, 0], misfit

    def _interaction(self, p: Params, overlap: Array, new: Group) -> Array:
        allowed = (new.components["allowed"] | ~new.active).all()
        return jnp.where(allowed, -p["repulsion"] * overlap / (np.pi * self.size**2), -jnp.inf)

    def _probe(self, c: Params, data: Data) -> tuple[Array, Array]:
        """The mean and the standard deviation of some pixels spread over an object."""
        stretch = jnp.sqrt(self.shapes.elongation(c))
        along, across = 0.95 * c["size"] * _SPIRAL.real * stretch, 0.95 * c["size"] * _SPIRAL.imag / stretch
        cos, sin = jnp.cos(c["rotation"]), jnp.sin(c["rotation"])
        y = _pixel(data.y, c["center"][0] + along * cos - across * sin, c["center"][1] + along * sin + across * cos)
        y = jnp.where(jnp.isnan(y), self.darkness, y)
        return jnp.maximum(y.mean(), 0.2 * self.darkness), jnp.maximum(y.std(), 0.3 * self.texture_sd)


def _misfit(group: Group) -> Array:
    return jnp.where(group.active, group.components["misfit"], 0.0).sum()


def _pixel(image: Array, x: Array, y: Array) -> Array:
    """The pixel at a place, or the nearest in the frame."""
    row, column = jnp.clip(y.astype(int), 0, image.shape[0] - 1), jnp.clip(x.astype(int), 0, image.shape[1] - 1)
    return cover.gather(image, row * image.shape[1] + column, 1)[..., 0]
