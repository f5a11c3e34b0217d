"""Whole numbers of individuals that flow between compartments."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

import statespace as ss
from statespace.extend import listing
from statespace.models.mechanistic.euler import substeps
from statespace.numerics.binomial import POISSON_TRIALS, in_turn

Flow = tuple[str | None, str | None]


def euler_multinomial(key: Array, count: Any, rates: Any, dt: Any) -> Array:
    """Draw how many individuals leave a compartment by each of some competing routes in a short time.

    Each leaves with probability ``1 - exp(-sum(rates) * dt)``, by a route that is picked in proportion to its rate. Use
    it within ``substeps``, for a model that ``compartments`` cannot express.

    Args:
        key: a JAX random key.
        count: how many are in the compartment; or an array of such numbers, with which each route's rate broadcasts.
        rates: for each individual and unit of time: one number, or a sequence or a first axis of one for each route.
        dt: the length of time.

    Returns:
        The numbers as floats, along a first axis if there are several routes. They are NaN if a rate is negative.
    """
    is_single = not isinstance(rates, Sequence) and jnp.ndim(rates) == 0
    count, *own = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (count, *([rates] if is_single else rates))))
    begins = [route == 0 for route in range(len(own))]
    taken = in_turn(key, jnp.stack([count] * len(own)), jnp.stack(_chances(own, dt)), begins)
    return taken[0] if is_single else taken


def _chances(rates: list[Array], dt: Array) -> list[Array]:
    """That of each route, for those who have taken none of the earlier ones."""
    rates = [jnp.where(rate >= 0, rate, jnp.nan) for rate in rates]
    total = sum(rates)
    if len(rates) == 1:
        return [-jnp.expm1(-total * dt)]
    leaving = [jnp.where(rate == 0, 0.0, -jnp.expm1(-total * dt) * rate / total) for rate in rates]
    rest = [jnp.exp(-total * dt) + sum(leaving[route:]) for route in range(len(rates))]
    return [
        jnp.where(part == 0, 0.0, jnp.minimum(part / whole, 1.0)) for part, whole in zip(leaving, rest, strict=True)
    ]


def compartments(
    rates: Callable[[dict[str, Array], Array], Mapping[Flow, Any]],
    x: Array,
    step: ss.Step,
    dt: float,
    *,
    names: Sequence[str],
    totals: Mapping[str, Flow | Sequence[Flow]] | None = None,
) -> ss.Simulator:
    """Make the transition of a stochastic compartment model, such as SIR, from the rates of its flows.

    Whole individuals move by Euler-multinomial steps (Bretó et al., 2009). Return the result from a model's
    ``transition``.

    Args:
        rates: a function of the state, as a dict by name, and the time. It gives a dict of each flow's rate by ``(from,
            to)``, for each individual in ``from`` and unit of time. ``(from, None)`` is a death. ``(None, to)`` is a
            birth, at that rate in all.
        x: the state at the row before, as ``transition`` is given it.
        step: the ``ss.Step`` that ``transition`` is given.
        dt: the longest substep, in units of ``t``. Rates are held through a substep, so keep it well under the shortest
            mean stay, which otherwise lengthens by about ``dt / 2``.
        names: those of the state's coordinates, as a rule the model's ``state_names``.
        totals: coordinates that add up a flow, or a list of flows, such as ``{"cases": ("S", "I")}``. Name them in the
            model's ``accumulators`` if they restart at each row.

    Returns:
        An ``ss.Simulator`` of the state at ``step.t``.
    """
    if jnp.shape(x) != (len(names),):
        raise ss.ModelError(f"compartments has {len(names)} names for a state of shape {jnp.shape(x)}.")
    counted = {name: _as_flows(flows) for name, flows in (totals or {}).items()}

    def advance(x: Array, t: Array, h: Array, key: Array) -> list[Array]:
        state = dict(zip(names, jnp.unstack(x), strict=True))
        given = rates(dict(state), t)
        _check(given, names, counted)
        moved = _moved(given, state, h, key)
        for (source, destination), number in moved.items():
            state |= {} if source is None else {source: state[source] - number}
            state |= {} if destination is None else {destination: state[destination] + number}
        state |= {name: state[name] + sum(moved[flow] for flow in flows) for name, flows in counted.items()}
        return list(state.values())

    return substeps(advance, x, step, dt)


def _as_flows(given: Any) -> list[Flow]:
    return [tuple(flow) for flow in (given if isinstance(given[0], tuple | list) else [given])]


def _moved(rates: Mapping[Flow, Any], state: dict[str, Array], h: Array, key: Array) -> dict[Flow, Array]:
    order, counts, chances, begins = [], [], [], []
    for source in dict.fromkeys(flow[0] for flow in rates):
        flows = [flow for flow in rates if flow[0] == source]
        own = [jnp.asarray(rates[flow], float) for flow in flows]
        order += flows
        counts += [POISSON_TRIALS if source is None else state[source]] * len(flows)
        chances += [rate * h / POISSON_TRIALS for rate in own] if source is None else _chances(own, h)
        begins += [source is None or route == 0 for route in range(len(flows))]
    return dict(zip(order, jnp.unstack(in_turn(key, jnp.array(counts), jnp.array(chances), begins)), strict=True))


def _check(rates: Any, names: Sequence[str], counted: dict[str, list[Flow]]) -> None:
    if not isinstance(rates, Mapping) or not all(isinstance(flow, tuple) and len(flow) == 2 for flow in rates):
        raise ss.ModelError('The rates of compartments must be a dict by pairs of names, as in {("S", "I"): rate}.')
    used = [*counted, *(end for flow in rates for end in flow if end is not None)]
    if strange := [name for name in used if name not in names]:
        raise ss.ModelError(f"There is no compartment {strange[0]!r}: the names are {listing(names)}.")
    if absent := [flow for flows in counted.values() for flow in flows if flow not in rates]:
        raise ss.ModelError(f"A total counts the flow {absent[0]}, which has no rate.")
    if wide := [flow for flow, rate in rates.items() if jnp.ndim(rate)]:
        raise ss.ModelError(f"The rate of {wide[0]} must be one number, but has shape {jnp.shape(rates[wide[0]])}.")
