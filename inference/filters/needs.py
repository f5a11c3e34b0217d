"""What filters need of a state-space model."""

from collections.abc import Iterable

from statespace.core.method import Need
from statespace.core.model.structure import Part, Structure

MOST_SIGNALS = 3


def _not_gaussian(parts: Iterable[Part]) -> str | None:
    return next((f"its {part.method} is {part.family}" for part in parts if not part.gaussian), None)


def _not_linear(structure: Structure) -> str | None:
    for part in structure:
        if not part.linear_mean:
            return f"the mean of its {part.method} is not linear in the state"
        if not part.constant_noise:
            return f"the noise of its {part.method} depends on the state"
    return None


def _no_moments(parts: Iterable[Part]) -> str | None:
    return next(
        (f"its {part.method} is {part.family}, which gives none" for part in parts if not part.has_moments),
        None,
    )


LINEAR_GAUSSIAN = Need("a linear-Gaussian model", lambda s: _not_gaussian(s) or _not_linear(s))
GAUSSIAN_STATE = Need("a Gaussian initial state and transition", lambda s: _not_gaussian(s[:2]))
STATE_MOMENTS = Need("the mean and variance of the model's state", lambda s: _no_moments(s[:2]))
OBSERVATION_MOMENTS = Need("the mean and variance of the model's observation", lambda s: _no_moments(s[2:]))
STATE_DENSITY = Need(
    "the density of the model's state",
    lambda s: next((f"its {part.method} is {part.family}" for part in s[:2] if not part.has_density), None),
)
TRANSITION_DENSITY = Need(
    "the density of the model's transition", lambda s: None if s.transition.has_density else "it is a Simulator"
)
CONTINUOUS_STATE = Need(
    "a model with a continuous state",
    lambda s: f"its state is {s.initial.family}" if s.initial.discrete else None,
)
SMOOTH_OBSERVATION = Need(
    "an observation density that is smooth in the model's state",
    lambda s: None if s.observation.smooth or s.observation.linear_gaussian else f"{s.observation.family} is not",
)


def _too_many_signals(structure: Structure) -> str | None:
    observation = structure.observation
    if observation.linear_gaussian or (observation.signals and observation.signals[1] <= MOST_SIGNALS):
        return None
    return f"its observation depends on {observation.signals[1]}" if observation.signals else "it has no density"


FEW_SIGNALS = Need(
    f"each independent part of an observation to depend on at most {MOST_SIGNALS} linear combinations of the state",
    _too_many_signals,
)
CONSTANT_STATE_NOISE = Need(
    "a transition whose noise does not depend on the state",
    lambda s: None if s.transition.constant_noise else "this one's does",
)
FINITE_STATE = Need(
    "a state that takes a few values",
    lambda s: None if s.finite else f"its state is {s.transition.family} of shape {s.transition.shape}",
)
SWITCHING = Need(
    "a state that is linear-Gaussian given a regime",
    lambda s: s.initial.switch.fault if s.initial.switch else "its state is not an ss.Switching",
)
