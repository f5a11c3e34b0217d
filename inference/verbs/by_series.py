"""Running a verb on one series, or on each series of a panel."""

from collections.abc import Callable
from typing import Any

import jax

from statespace.core.data.panel import BySeries, Panel
from statespace.core.data.series import Data, bucketed, require_data
from statespace.core.errors import InputError
from statespace.core.model.base import BaseModel, require_model
from statespace.core.runtime.seeds import Seed, as_key
from statespace.inference.kinds.pooled import check_series, pooled

LENGTHS = (64, 256, 1024, 4096, 16_384, 65_536)
"""The series of a panel are padded to these, so that few programs are compiled."""

Verb = Callable[[Any, Data, Any, Any, Any, Callable[[Data], Data]], Any]


def by_series(verb: Verb, model: BaseModel, data: Any, params: Any, design: Any, seed: Seed) -> Any:
    """``verb(model, data, params, design, key, pad)``, where ``pad`` lengthens a series before it is compiled for.

    For a panel, the design is the same for every series, or a panel that has one for each series that is wanted.
    """
    require_model(model)
    key = as_key(seed)
    if not isinstance(data, Panel):
        require_data(data)
        model.check(data.bare())
        return verb(model, data, params, design, key, lambda data: data)
    whole, places = pooled(model), {name: place for place, name in enumerate(data)}
    designs = design if isinstance(design, Panel) else dict.fromkeys(data, design)
    if strange := [name for name in designs if name not in data]:
        raise InputError(f"The design has a series {strange[0]!r}, which the data lack.")
    check_series(whole.model, {name: data[name] for name in designs})
    found = {}
    for name, own in designs.items():
        p, own_key = whole.for_series(params, data, name), jax.random.fold_in(key, places[name])
        found[name] = verb(whole.model, data[name], p, own, own_key, lambda data: bucketed(data, LENGTHS))
    return BySeries(found, data.series)
