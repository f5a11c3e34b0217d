"""The moves that know a particle's geometry."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from statespace import Change, ChangeKind, Data, Move, Scene, SplitMerge
from statespace.extend import Params
from statespace.models.particles.distributions import TURN, Heading, LogLogistic
from statespace.models.particles.shapes import Shapes
from statespace.models.particles.templates import TEMPLATES

FORM = ("shape", "aspect", "rotation")


def _shapes() -> Any:
    return eqx.field(default_factory=lambda: Shapes(TEMPLATES))


class Nudge(Move):
    """Shift, turn, grow or stretch an object, or push one of its sides and leave the opposite one in place."""

    shapes: Shapes = _shapes()

    def variants(self, scene: Scene) -> tuple[str, ...]:
        return ("shift", "turn", "grow", "stretch", "push", "push")

    def propose(self, scene: Scene, step_sizes: Array, key: Array) -> Change:
        pick_key, key = jax.random.split(key)
        slot, (which, length, sign, side) = scene.pick(pick_key), jax.random.uniform(key, (4,))
        c, variant = scene.at(slot), (which * len(step_sizes)).astype(int)
        step = 0.03 * step_sizes[variant] * 30 ** (length - 0.5) * jnp.sign(sign - 0.5)
        shift, turn, grow, stretch, push_end, push_side = step * (jnp.arange(len(step_sizes)) == variant)
        stretches, root = self.shapes.stretches(c["shape"]), jnp.sqrt(self.shapes.elongation(c))
        log_size = grow + (push_end + push_side) * jnp.where(stretches, 0.5, 1.0)
        log_aspect = stretch + (push_end - push_side) * stretches
        # A push moves the center by as much as the half-length or the half-width grows, so its opposite undoes it.
        pushed = jnp.sign(side - 0.5) * (root * jnp.expm1(push_end) + 1j * jnp.expm1(push_side) / root)
        offset = c["size"] * (pushed * jnp.exp(1j * c["rotation"]) + shift * jnp.exp(1j * TURN * side))
        new = {
            "center": c["center"] + jnp.array([offset.real, offset.imag]),
            "size": c["size"] * jnp.exp(log_size),
            "aspect": c["aspect"] * jnp.exp(log_aspect),
            "rotation": (c["rotation"] + turn) % TURN,
        }
        return Change.of(scene, [slot], [c | new], log_size + log_aspect, variant)


class Swap(ChangeKind):
    """Give an object another shape, with the same center and area."""

    shapes: Shapes = _shapes()
    consistent = Move.consistent  # it is tested, so no fit need compile the check

    def variants(self, scene: Scene) -> tuple[str, ...]:
        return ("swap",)

    def auxiliary(self, p: Params, component: Params, data: Data) -> dict[str, Any]:
        return _form_near(self.shapes, lambda u: (self.shapes.elongation(component), component["rotation"]))

    def change(self, component: Params, u: Params) -> tuple[Params, Params]:
        return component | u, {name: component[name] for name in FORM}


class Cut(SplitMerge):
    """Cut an object in two, or join two. Area and centroid are kept, and second moments nearly so."""

    shapes: Shapes = _shapes()
    consistent = Move.consistent  # it is tested, so no fit need compile the check

    def auxiliary(self, p: Params, component: Params, data: Data) -> dict[str, Any]:
        moments = self._moments(component)

        def extent(u: Params) -> Array:
            """The object's standard deviation along a line through its center."""
            x, y = _direction(u["direction"])
            xx, xy, yy = moments
            return jnp.sqrt((xx * yy - xy**2) / (yy * x**2 - 2 * xy * x * y + xx * y**2))

        def half(u: Params) -> tuple[Array, Array]:
            return _form(moments - 0.75 * _outer(extent(u) * _direction(u["direction"])))

        entries = {
            "direction": Heading(component["rotation"], 0.15, 4),
            "distance": lambda u: LogLogistic(1.8 * extent(u), 0.12),
            "share": dist.Kumaraswamy(4.0, 10.0),
        }
        return entries | _form_near(self.shapes, half, "first_") | _form_near(self.shapes, half, "second_")

    def merge_auxiliary(self, p: Params, first: Params, second: Params, data: Data) -> dict[str, Any]:
        share = _share(first, second)
        within = share * self._moments(first) + (1 - share) * self._moments(second)
        form = _form(within + share * (1 - share) * _outer(second["center"] - first["center"]))
        return _form_near(self.shapes, lambda v: form)

    def split(self, component: Params, u: Params) -> tuple[Params, ...]:
        gap = u["distance"] * _direction(u["direction"])

        def part(which: str, share: Array, offset: Array) -> Params:
            place = {"center": component["center"] + offset, "size": component["size"] * jnp.sqrt(share)}
            return place | {name: u[f"{which}_{name}"] for name in FORM}

        first, second = (
            part("first", u["share"], (u["share"] - 1) * gap),
            part("second", 1 - u["share"], u["share"] * gap),
        )
        return first, second, {name: component[name] for name in FORM}

    def merge(self, first: Params, second: Params, v: Params) -> tuple[Params, Params]:
        share, gap = _share(first, second), second["center"] - first["center"]
        whole = {"center": first["center"] + (1 - share) * gap, "size": jnp.hypot(first["size"], second["size"])}
        u = {"direction": jnp.arctan2(gap[1], gap[0]) % TURN, "distance": jnp.hypot(*gap), "share": share}
        u |= {f"first_{name}": first[name] for name in FORM} | {f"second_{name}": second[name] for name in FORM}
        return whole | v, u

    def affinity(self, first: Params, second: Params) -> Array:
        gap = ((first["center"] - second["center"]) ** 2).sum() / (first["size"] + second["size"]) ** 2
        return (1 + gap) ** -4

    def _moments(self, component: Params) -> Array:
        """The covariance of a point in the object, taken as an ellipse: xx, xy and yy."""
        aspect, rotation = self.shapes.elongation(component), component["rotation"]
        unit = aspect * _outer(_direction(rotation)) + _outer(_direction(rotation + TURN / 4)) / aspect
        return component["size"] ** 2 / 4 * unit


def _form_near(shapes: Shapes, wanted: Any, prefix: str = "") -> dict[str, Any]:
    """Proposals for any shape with about the elongation and rotation that ``wanted(earlier draws)`` gives."""
    return {
        f"{prefix}shape": dist.DiscreteUniform(0, len(shapes.templates) - 1),
        f"{prefix}aspect": lambda u: shapes.aspect_near(u[f"{prefix}shape"], wanted(u)[0]),
        f"{prefix}rotation": lambda u: shapes.rotation_near(*wanted(u)[::-1]),
    }


def _form(moments: Array) -> tuple[Array, Array]:
    """The aspect and the rotation of the ellipse with this covariance."""
    xx, xy, yy = moments
    gap = jnp.hypot(xx - yy, 2 * xy)
    return jnp.sqrt((xx + yy + gap) / (xx + yy - gap)), jnp.arctan2(2 * xy, xx - yy) / 2


def _direction(angle: Array) -> Array:
    return jnp.array([jnp.cos(angle), jnp.sin(angle)])


def _outer(v: Array) -> Array:
    return jnp.array([v[0] ** 2, v[0] * v[1], v[1] ** 2])


def _share(first: Params, second: Params) -> Array:
    return first["size"] ** 2 / (first["size"] ** 2 + second["size"] ** 2)
