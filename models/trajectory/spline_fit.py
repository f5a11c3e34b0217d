"""``fit_vspline``: choosing a V-spline's parameters, and smoothing with them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from statespace import ConvergenceWarning, Data, Engine, Fit, InputError, Start, Status
from statespace.extend import (
    Params,
    Seed,
    as_array,
    as_times,
    bucketed,
    listing,
    minimize_by_differences,
    run_compiled,
    warn,
)
from statespace.models.trajectory import correlated, outliers
from statespace.models.trajectory.axes import Knots, Leverage, leverage, smooth_axes
from statespace.models.trajectory.curve import Curve
from statespace.models.trajectory.penalties import interval_inputs
from statespace.models.trajectory.vspline import VSpline

CRITERIA = ("likelihood", "loo", "gcv")
LENGTHS = (256, 1024, 4096, 16_384, 65_536)
MOST_STATES = 12


def fit_vspline(
    t: ArrayLike,
    positions: ArrayLike,
    velocities: ArrayLike | None = None,
    *,
    penalty: str | None = None,
    states: ArrayLike | None = None,
    breaks: bool = True,
    criterion: str = "likelihood",
    smoothing: ArrayLike | None = None,
    velocity_weight: float | None = None,
    robust: bool | None = False,
    position_precision: ArrayLike | None = None,
    velocity_precision: ArrayLike | None = None,
    engine: Engine | None = None,
    seed: Seed = 0,
    weights: ArrayLike | None = None,
) -> Curve:
    """Fit a cubic smoothing spline to positions, and to velocities if there are any, in any dimension.

    This is the V-spline of Cao's thesis, *Inference and Characterization of Planar Trajectories*. Any units will do, if
    the velocities are in those of position over time. For latitudes and longitudes, use ``smooth_track``.

    Args:
        t: each row's time, in any order. Dates count in seconds.
        positions: a vector, or row × axis. NaN is missing.
        velocities: in the same shape.
        penalty: how the roughness penalty varies along the path: ``"constant"``; ``"speed"``, which is stiffer the
            slower the motion; or the thesis's ``"adaptive"``. By default the second, or the first if ``smoothing`` is
            given.
        states: each row's operating state, which holds until the next row. Each gets a smoothing of its own, in the
            sorted order of the labels.
        breaks: run straight over a long gap, where the velocities at its ends would make a loop.
        criterion: what chooses the smoothing: the marginal ``"likelihood"``, or leave-one-out (``"loo"``) or
            generalised (``"gcv"``) cross-validation.
        smoothing: the roughness penalty λ (η, if it is adaptive), to use instead of a criterion.
        velocity_weight: γ, the weight of the velocities' squared errors, to go with ``smoothing``. Zero ignores them.
        robust: take the noise to be Student's t, and flag the doubtful readings; ``None``, only if a position is.
        position_precision: for errors that are correlated between rows, the inverse of the positions' correlation
            matrix (the thesis's W).
        velocity_precision: the same for the velocities (U).
        engine: what fits by likelihood; by default ``ss.Laplace``.
        seed: of the engine's random numbers.
        weights: each position's precision, as a multiple of the usual.

    Returns:
        A ``Curve``, which gives the position, velocity and acceleration at any time, with bands.
    """
    if criterion not in CRITERIA:
        raise InputError(f"The criterion is {listing(CRITERIA, 'or')}, not {criterion!r}.")
    if velocity_weight == 0:
        velocities = None
    penalty = penalty or ("speed" if smoothing is None else "constant")
    if smoothing is not None and penalty == "speed":
        raise InputError("A given smoothing goes with the penalty constant or adaptive.")
    model, data, order = _prepare(t, positions, velocities, penalty, states, breaks, weights)
    given = _given(model, len(data), smoothing, velocity_weight)
    scalar = np.ndim(positions) == 1
    if position_precision is not None or velocity_precision is not None:
        if robust is not False or criterion == "loo" or engine is not None or weights is not None:
            raise InputError(
                "Correlated errors go with the criterion likelihood or gcv, and no engine, weights or robustness."
            )
        precisions = correlated.checked([position_precision, velocity_precision], data, order)
        p, knots, reached = correlated.fit(model, data, precisions, criterion, given)
        nothing = np.full((len(data), model.dimensions), np.nan)
        return Curve(model, data, _record(p, criterion, data, reached), knots, nothing, outliers.doubtful(data), scalar)

    padded, fitted = bucketed(data, LENGTHS), None
    if given is None or robust is not False:
        padded, fitted = outliers.fit_weighted(model, padded, engine, seed, robust)
    if given is not None or criterion != "likelihood":
        p, status = (given, Status.OK) if given else run_compiled(_validate, model, padded, fitted.params, criterion)  # type: ignore[union-attr]
        fitted = _record(
            _rescaled(model, padded, p), "given" if given else criterion, data, status != Status.NOT_CONVERGED
        )
    assert fitted is not None
    knots, left_out = outliers.smoothed(model, padded, fitted.params)
    data, knots, left_out = jax.tree.map(lambda x: np.asarray(x)[: len(order)], (padded, knots, left_out))
    return Curve(model, data, fitted, knots, left_out, outliers.doubtful(data), scalar)


def _prepare(
    t: ArrayLike,
    positions: ArrayLike,
    velocities: ArrayLike | None,
    penalty: str,
    states: Any,
    breaks: bool,
    weights: Any,
) -> tuple[VSpline, Data, np.ndarray]:
    rows = Data(as_array(positions, "The positions", float), as_times(t))
    x = np.asarray(rows.y)
    v = np.full(x.shape, np.nan) if velocities is None else as_array(velocities, "The velocities", float)
    if x.ndim > 2 or v.shape != x.shape or not x.size:
        raise InputError(f"The positions have shape {x.shape} and the velocities {v.shape}: both need a row a time.")
    order = np.argsort(np.asarray(rows.t), kind="stable")
    times, x, v = np.asarray(rows.t)[order], x[order].reshape(len(x), -1), v[order].reshape(len(x), -1)
    if any(len(seen := times[~np.isnan(axis)]) == 0 or seen[0] == seen[-1] for axis in x.T):
        raise InputError("A V-spline needs positions at two different times, at the least, along each axis.")
    weights = np.ones(len(x)) if weights is None else as_array(weights, "The weights", float)
    if weights.shape != times.shape or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"The weights must be a positive number for each of the {len(times)} rows.")
    inputs = interval_inputs(times, x, v, penalty, breaks) | outliers.first_weights(weights[order])
    count = 1
    if states is not None:
        if np.shape(states) != times.shape:
            raise InputError(f"There are {len(times)} rows, but the states have shape {np.shape(states)}.")
        labels, codes = np.unique(np.asarray(states)[order], return_inverse=True)
        if (count := len(labels)) > MOST_STATES:
            raise InputError(f"There are {count:,} operating states, past the limit of {MOST_STATES}.")
        inputs["state"] = np.r_[0, codes[:-1]]
    measured = not np.isnan(v).all()
    data = Data(np.hstack([x, v]) if measured else x, times, **inputs)
    return VSpline.from_data(data, measured, states=count, by_speed=penalty == "speed"), data, order


def _given(model: VSpline, rows: int, smoothing: Any, velocity_weight: float | None) -> Params | None:
    """The parameters that these settings mean, up to a common factor."""
    if smoothing is None and not velocity_weight:
        return None
    if smoothing is None or (model.measured_velocity and velocity_weight is None):
        raise InputError("With velocities, give both the smoothing and the velocity_weight, or neither.")
    penalties, shape = as_array(smoothing, "The smoothing", float), (model.states,) * (model.states > 1)
    if penalties.shape not in ((), shape) or not (np.isfinite(penalties) & (penalties > 0)).all():
        raise InputError(f"The smoothing must be a positive number, or one for each state, but is {smoothing!r}.")
    sd = model.length_scale
    p = {"acceleration_sd": np.broadcast_to(sd / np.sqrt(rows * penalties), shape), "position_sd": sd}
    if not model.measured_velocity:
        return p
    if velocity_weight is None or not 0 < velocity_weight < np.inf:
        raise InputError(f"The velocity_weight must be zero or positive, but is {velocity_weight!r}.")
    return p | {"velocity_sd": sd / np.sqrt(velocity_weight)}


def _validate(model: VSpline, data: Data, p: Params, criterion: str) -> tuple[Params, Array]:
    """Minimise a cross-validation score over the parameters' ratios to ``position_sd``, from where they are."""
    seen = ~jnp.isnan(data.y[:, : model.dimensions])
    weights = seen * data.inputs["position_weight"][:, None].clip(max=1.0)

    def moved(logs: Array) -> Params:
        push = p["acceleration_sd"] * jnp.exp(logs[: model.states]).reshape(p["acceleration_sd"].shape)
        speed = {"velocity_sd": p["velocity_sd"] * jnp.exp(logs[-1])} if model.measured_velocity else {}
        return p | {"acceleration_sd": push} | speed

    def objective(logs: Array) -> Array:
        parts = leverage(smooth_axes(model, data, moved(logs)), data, moved(logs))
        if criterion == "gcv":
            parts = Leverage(*parts[:2], *((x * seen).sum() / seen.sum() for x in parts[2:]))
        # On the scale of a log likelihood, with a slight pull that ends the search where the score is flat.
        return seen.sum() / 2 * jnp.log((weights * parts.left_out() ** 2).sum() + 1e-300) + (logs**2).sum() / 200

    ones = np.ones(model.states + model.measured_velocity)
    minimum = minimize_by_differences(
        objective, Start(0 * jnp.asarray(ones), jnp.asarray(ones), jnp.zeros(())), ones > 0, 200, 1e-4
    )
    return moved(minimum.at.position), minimum.status


def _rescaled(model: VSpline, data: Data, p: Params) -> Params:
    """The same curve, with the size of the noise estimated from its residuals."""
    knots: Knots = outliers.smoothed(model, data, p)[0]
    residuals = np.asarray(data.y)[:, : model.dimensions] - knots.mean[..., 0]
    precision, seen = np.asarray(data.inputs["position_weight"])[:, None] / p["position_sd"] ** 2, ~np.isnan(residuals)
    freedom = (1 - knots.cov[..., 0, 0] * precision)[seen].sum()
    factor = np.sqrt((residuals**2 * precision)[seen].sum() / freedom) if freedom > 1e-6 else 1.0
    return {name: np.asarray(value) * (max(factor, 1e-4) if name.endswith("_sd") else 1) for name, value in p.items()}


def _record(p: Params, criterion: str, data: Data, converged: Any) -> Fit:
    if not converged:
        warn(f"The search by {criterion} stopped short of a minimum.", ConvergenceWarning)
    return Fit.of_values(p, "VSpline", criterion, rows=len(data), converged=bool(converged))
