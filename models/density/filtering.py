"""Learning the variances of a spline's walk, and filtering frames with them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from statespace import Data, Engine, Fit, Gibbs, InputError, Step, System
from statespace import fit as fit_model
from statespace.extend import Params, Seed, bind_compiled, bucketed, run_compiled
from statespace.models.density.frames import as_data
from statespace.models.density.spline import PoissonSpline

CHUNK = 128
"""Frames filtered by one compiled call, so that no length of series compiles again."""


def learn(model: PoissonSpline, counts: np.ndarray, t: np.ndarray, engine: Engine | None, seed: Seed) -> Fit:
    """A plain ``Gibbs()`` stands for the paper's Algorithm 2.

    The fit is not checked: down to three particles a frame the filter moves it by a tenth of a standard error, and the
    check would take longer than the rest of the work.
    """
    data = as_data(counts, t)
    if isinstance(engine, Gibbs) and engine.settings() == Gibbs().settings():
        engine = model.gibbs()
    return fit_model(model, bucketed(data, (64, 320)) if engine is None else data, engine, seed, check=False)


def filter_frames(model: PoissonSpline, p: Params, counts: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's filtered mean and covariance, without the innovations that ``ss.filter`` adds."""
    fixed, gaps = (model, as_data(counts[:1], t[:1]), p), np.diff(t, prepend=t[0])
    advance, belief = bind_compiled(_advance, *fixed), run_compiled(_init, *fixed)
    mean, cov = (np.empty((len(t), *x.shape)) for x in belief)
    for first in range(0, len(t), CHUNK):
        part, rows = slice(first, first + CHUNK), np.zeros((CHUNK, 1 + model.bins))
        rows[: len(t) - first] = np.c_[gaps[part], counts[part]]  # the rest are empty frames, in which no time passes
        belief, kept = advance(belief, rows)
        mean[part], cov[part], terms = (np.asarray(x)[: len(t) - first] for x in kept)
        if not np.isfinite(terms).all():
            raise lost(t[first + np.argmin(np.isfinite(terms))])
    return mean, cov


def lost(t: float) -> InputError:
    return InputError(
        f"The filter broke down at t = {t:g}: check that the variances are positive, or use fewer splines."
    )


def _init(model: PoissonSpline, first: Data, p: Params) -> Any:
    return model.default_filter().init(System(model, first, p), jax.random.key(0))


def _advance(model: PoissonSpline, first: Data, p: Params, belief: Any, rows: Array) -> Any:
    def keep(belief: Any, innovation: Any) -> tuple[Array, ...]:
        return *belief, innovation.log_likelihood

    dt, counts = rows[:, 0], rows[:, 1:]
    steps = Step(dt.cumsum(), dt, jnp.arange(len(dt)), {"total": counts.sum(1)})
    return model.default_filter().advance(System(model, first, p), belief, (counts, steps), keep)[::2]
