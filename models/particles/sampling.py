"""Running the chain on a surveyed image."""

import dataclasses

import numpy as np

from statespace import ConvergenceWarning, Data, Engine, Fit, Status
from statespace.extend import Seed, quiet_fit, warn
from statespace.models.particles.model import Particles
from statespace.models.particles.survey import Survey

SIDE = 384


def sample(found: Survey, engine: Engine | None, seed: Seed) -> tuple[Survey, Fit]:
    """The chains need not agree: where they do not, the particles' existence probabilities say so."""
    fit = quiet_fit(*_in_common_frame(found.model, found.data), engine, seed)
    if fit.diagnostics["capacity_reached"]:
        roomier = dataclasses.replace(found.model, max_components=4 * found.model.max_components)
        found = found._replace(model=roomier)
        fit = quiet_fit(found.model, found.data, engine, seed)
    if fit.diagnostics["capacity_reached"]:
        warn(f"In this image {Status.FULL.message}.", ConvergenceWarning)
    return found, fit


def _in_common_frame(model: Particles, data: Data) -> tuple[Particles, Data]:
    """The same problem with hidden pixels added, so that images of different sizes share compiled code."""
    side = max(SIDE * -(-size // SIDE) for size in model.frame)
    if side > 2 * SIDE:
        return model, data
    margins = [(0, side - size) for size in model.frame]
    inputs = {name: np.pad(x, margins) if x.shape == model.frame else x for name, x in data.inputs.items()}
    framed = dataclasses.replace(model, frame=(side, side), extent=np.array(model.frame, float))
    return framed, Data(np.pad(np.asarray(data.y), margins, constant_values=np.nan), **inputs)
