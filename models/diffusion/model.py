"""One voxel as an ordinary model, for any optimiser or sampler, or for reversible jump."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from statespace import (
    BaseModel,
    BirthDeath,
    ComponentModel,
    Data,
    Fit,
    Group,
    InputError,
    Model,
    Move,
    SplitMerge,
    Update,
)
from statespace.extend import Params, as_array, count
from statespace.models.diffusion import voxel
from statespace.models.diffusion.gradients import choose_shell
from statespace.models.diffusion.rician import Rician
from statespace.numerics import axes

AXIS_SD = 1.5


def voxel_data(signals: Any, bvals: Any, bvecs: Any, noise_sd: float, shell: float | None = None) -> Data:
    """Make one voxel's diffusion MRI signals into data for ``MultiTensor`` or ``UnknownFibers``.

    A magnitude of zero or less has no density, so it is taken as a thousandth of the noise.

    Args:
        signals: the voxel's magnitude in each volume.
        bvals: each volume's b-value, in s/mm². Some must be near zero: the b0 volumes.
        bvecs: each volume's gradient direction, as three columns or three rows.
        noise_sd: the Rician noise's σ, in the signals' units, as from ``fit_voxels``.
        shell: the b-value of the one shell to use; by default the shell with the most volumes.

    Returns:
        ``ss.Data`` of that shell's signals, with the inputs ``bvals``, ``bvecs``, ``s0`` and ``noise_sd``.
    """
    signals = as_array(signals, "The signals", float)
    if signals.ndim != 1 or not 0 < noise_sd < np.inf:
        raise InputError("A voxel needs one signal for each volume, and a positive noise_sd.")
    gradients, signals = choose_shell(bvals, bvecs, len(signals), shell), np.maximum(signals, 1e-3 * noise_sd)
    known = {"s0": np.nanmean(signals[gradients.unweighted]), "noise_sd": float(noise_sd)}
    return Data(signals[gradients.weighted], bvals=gradients.bvals, bvecs=gradients.bvecs, **known)


class _Tensors(BaseModel):
    def check(self, data: Data) -> None:
        super().check(data)
        if not {"bvals", "bvecs", "s0", "noise_sd"} <= set(data.inputs):
            raise InputError(f"{self.model_name} needs the inputs bvals, bvecs, s0 and noise_sd: use voxel_data.")

    def _rician(self, weights: Array, vectors: Array, active: Any, floor: Any, data: Data) -> Rician:
        ratios = data.inputs["bvals"] / data.inputs["bvals"].mean()
        terms = voxel.attenuations(jnp.column_stack([jnp.log(weights), vectors]), data.inputs["bvecs"], ratios)
        return Rician(
            data.inputs["s0"] * (jnp.where(active, terms.T, 0.0).sum(1) + floor**ratios), data.inputs["noise_sd"]
        )

    def _climbed(self, data: Data, fibers: int) -> tuple[Array, Array]:
        """The weights and axes of greatest likelihood, strongest first."""
        shell = voxel.Shell.of(data.inputs["bvals"], data.inputs["bvecs"])
        y, s0 = (
            x / data.inputs["noise_sd"] for x in (jnp.nan_to_num(data.y, nan=jnp.nanmean(data.y)), data.inputs["s0"])
        )
        found, *_ = voxel.climb(voxel.starts(y, shell, shell.atoms @ shell.atoms.T)[fibers - 1, :fibers], y, s0, shell)
        found = found[jnp.argsort(-found[:, 0])]
        return jnp.exp(found[:, 0]).clip(1e-3, 0.99), found[:, 1:]


class MultiTensor(_Tensors, Model):
    """The multi-tensor model of one voxel's diffusion MRI signals, with a known number of fibers and Rician noise.

    It is the identifiable form (2.3) of Wong's thesis, *On some Complex and Massive Data Problems*, for the data that
    ``voxel_data`` makes. Use it with a sampler for the uncertainty of the directions; ``fit_voxels`` is far quicker for
    estimates alone.

    The parameters are each fiber's ``weights`` (τ) and ``axes``: its direction times √(bα), which needs no constraint.
    α is the diffusivity along the fiber less that across it. ``directions`` and ``sharpness`` (bα) are derived. Every
    chain starts at the same maximum, so that all give the fibers the same order and signs.

    Attributes:
        fibers: how many there are, from 1 to 4.
    """

    fibers: int = count(1)

    def __check_init__(self) -> None:
        if self.fibers not in range(1, voxel.MOST_FIBERS + 1):
            raise InputError(f"The number of fibers must be 1 to {voxel.MOST_FIBERS}, but is {self.fibers!r}.")

    def prior(self) -> dict[str, Any]:
        return {
            "weights": dist.Uniform(jnp.zeros(self.fibers), 1.0),
            "axes": dist.Normal(jnp.zeros((self.fibers, 3)), AXIS_SD),
            "directions": lambda p: axes.unit(p["axes"]),
            "sharpness": lambda p: axes.dot(p["axes"], p["axes"]),
        }

    def observation(self, p: Params, data: Data) -> Rician:
        return self._rician(p["weights"], p["axes"], True, 0.0, data)

    def start(self, data: Data) -> Params:
        return dict(zip(("weights", "axes"), self._climbed(data, self.fibers), strict=True))


def cones(fit: Fit, level: float = 0.95) -> np.ndarray:
    """Give each fiber's cone of uncertainty: the angle round its mean direction that holds most of the draws.

    Args:
        fit: of a ``MultiTensor``, by a sampler or ``ss.Laplace``.
        level: the share of the draws within the cone.

    Returns:
        For each fiber, the angle in degrees from the cone's axis to its side.
    """
    if "directions" not in fit.draws:
        raise InputError("A cone needs draws of a MultiTensor's directions: fit one with a sampler, or ss.Laplace.")
    draws = np.concatenate(fit.draws["directions"])
    means = np.linalg.eigh(np.einsum("dja,djb->jab", draws, draws))[1][..., -1]
    return np.degrees(np.quantile(axes.angle(draws, means), level, axis=0))


class UnknownFibers(_Tensors, ComponentModel):
    """The multi-tensor model of one voxel with an unknown number of fibers, for reversible-jump MCMC.

    It takes the data that ``voxel_data`` makes. Each fiber has a ``weight`` and an ``axis``, as in ``MultiTensor``, and
    the draws of ``count`` are the posterior of their number. The parameter ``isotropic`` is the weight of a part with
    no direction, so that the voxel may have no fiber.

    Attributes:
        max_components: the most fibers.
    """

    max_components: int = count(voxel.MOST_FIBERS)

    def prior(self) -> dict[str, Any]:
        return {"isotropic": dist.Kumaraswamy(0.5, 1.0)}

    def count(self, p: Params) -> dist.Distribution:
        """Each further fiber is a fifth as likely."""
        return dist.Categorical(logits=-np.log(5) * jnp.arange(self.max_components + 1).clip(1))

    def component(self, p: Params) -> dict[str, Any]:
        """A weight is at least 0.05, or faint fibers would cost nothing."""
        return {"weight": dist.Uniform(0.05, 1.0), "axis": dist.Normal(jnp.zeros(3), AXIS_SD).to_event(1)}

    def observation(self, p: Params, components: Params, active: Array, data: Data) -> Rician:
        return self._rician(components["weight"], components["axis"], active, p["isotropic"], data)

    def moves(self) -> tuple[Move, ...]:
        return BirthDeath(), Update(4.0), _Fork()

    def start(self, data: Data) -> Params:
        return {"isotropic": 0.01}

    def start_components(self, data: Data) -> Group:
        weights, vectors = self._climbed(data, min(2, self.max_components))
        return Group({"weight": weights.clip(0.06), "axis": vectors}, jnp.ones(len(weights), bool))


class _Fork(SplitMerge):
    """Two fibers share one's weight, on either side of its axis. The second may point the other way."""

    def auxiliary(self, p: Params, component: Params, data: Data) -> dict[str, Any]:
        gap = dist.Normal(jnp.zeros(3), 0.3).to_event(1)
        return {"share": dist.Uniform(), "gap": gap, "flip": dist.Bernoulli(0.5)}

    def merge_auxiliary(self, p: Params, first: Params, second: Params, data: Data) -> dict[str, Any]:
        return {"flip": dist.Bernoulli(0.5)}

    def split(self, component: Params, u: Params) -> tuple[Params, ...]:
        weight, axis, share = component["weight"], component["axis"], u["share"]
        first = {"weight": share * weight, "axis": axis + (1 - share) * u["gap"]}
        second = {"weight": (1 - share) * weight, "axis": (1 - 2 * u["flip"]) * (axis - share * u["gap"])}
        return first, second, {"flip": u["flip"]}

    def merge(self, first: Params, second: Params, v: Params) -> tuple[Params, Params]:
        weight, gap = first["weight"] + second["weight"], first["axis"] - (1 - 2 * v["flip"]) * second["axis"]
        share = first["weight"] / weight
        return {"weight": weight, "axis": first["axis"] - (1 - share) * gap}, {"share": share, "gap": gap} | v
