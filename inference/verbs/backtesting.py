"""``ss.backtest``: rolling-origin forecasts, and their scores."""

import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.engine.base import Engine
from statespace.core.errors import ConvergenceWarning, InputError, warn
from statespace.core.method import require_count
from statespace.core.model.base import BaseModel, Params
from statespace.core.model.params import checked
from statespace.core.results.backtest import Backtest
from statespace.core.results.fit import Fit
from statespace.core.runtime import compiled
from statespace.core.runtime.seeds import Seed
from statespace.inference.checking.rolling import rolling
from statespace.inference.choose import choose_filter, require_fit_inputs, require_level, require_state_space
from statespace.inference.kinds.pooled import pooled
from statespace.inference.verbs.by_series import by_series
from statespace.inference.verbs.fitting import fit as fit_model


def backtest(
    model: BaseModel,
    data: Data | Panel,
    params: Params | Fit | Engine,
    horizon: int = 1,
    engine: Any = None,
    seed: Seed = 0,
    *,
    start: Any = None,
    every: int = 1,
    draws: int = 1000,
    level: float = 0.95,
) -> Backtest:
    """Score rolling-origin forecasts of a state-space model: time-series cross-validation.

    From each origin the next ``horizon`` rows are forecast with only the rows before, and compared with what came. The
    parameters stay fixed, so it all takes one pass of the filter. The inputs of later rows are taken as known.

    Args:
        model: a state-space model.
        data: one series, or a panel.
        params: a fitting engine, which is run on the rows before ``start``, so that the forecasts are truly out of
            sample. Or a dict of values, or a ``Fit``, whose estimate is used.
        horizon: how many rows ahead to forecast.
        engine: the filter; by default that of the fit, or else the best that applies.
        seed: for the fit, a particle filter and the draws.
        start: the first row to be forecast: its number from zero, or from the end if negative; or its date. By default
            the last third of each series is forecast.
        every: how many rows lie between one origin and the next.
        draws: from which the interval and the CRPS are estimated, unless the forecast is Gaussian and so exact.
        level: the probability that each interval is to hold.

    Returns:
        A ``Backtest``, whose ``summary()`` gives the log score, the CRPS and the coverage at each horizon.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> scores = ss.backtest(model, data, ss.MaximumLikelihood(), horizon=3, start=70)
        >>> scores.summary()["forecasts"].tolist()
        [30, 29, 28]
    """
    import pandas as pd

    require_state_space(pooled(model).model if isinstance(data, Panel) else model, "ss.backtest")
    whole, level = require_fit_inputs(model, data)[1], require_level(level)
    for value, what, least in ((horizon, "horizon", 1), (every, "every", 1), (draws, "draws", 2)):
        require_count(value, f"ss.backtest's {what}", least)
    series = dict(data) if isinstance(data, Panel) else {None: data}
    firsts = {name: _first_row(own, start) for name, own in series.items()}
    if not any(0 < firsts[name] < len(own) for name, own in series.items()):
        raise InputError(
            f"ss.backtest needs rows both before its start and from it on, and start={start!r} leaves none."
        )
    notes = []
    if isinstance(params, Engine):
        earlier = {name: _before(own, firsts[name]) for name, own in series.items()}
        params = fit_model(
            model, Panel(earlier, data.series) if isinstance(data, Panel) else earlier[None], params, seed
        )
    elif isinstance(params, Fit) and params.diagnostics.get("observed_rows") == _observed_rows(whole):
        notes.append(
            "The parameters were fitted to the rows that are scored too, which flatters the forecasts a little."
        )

    def one(model: BaseModel, data: Data, params: Any, _: None, key: Array, pad: Any) -> pd.DataFrame:
        rows, first = pad(data.bare()), _first_row(data, start)
        origins = np.arange(first, len(data), every) if first else np.zeros(0, int)
        room = 1 << max(len(origins) - 1, 15).bit_length()  # so that like series share their compiled code
        chosen, p = choose_filter(model, rows, engine, params), checked(model, rows, params)
        places = np.pad(origins, (0, room - len(origins)))
        found = compiled.run(rolling, model, rows, p, chosen, places, key, int(horizon), int(draws), level)
        return _table(data, origins, *jax.tree.map(lambda x: np.asarray(x)[: len(origins)], found))

    found = by_series(one, model, data, params, None, seed)
    table = pd.concat(dict(found), names=[data.series]) if isinstance(data, Panel) else found
    if not len(table):
        raise InputError(
            "No forecast could be scored: the rows from the start on are missing, or the filter broke down."
        )
    if lost := int((~np.isfinite(table["log_score"])).sum()):
        warn(f"For {lost:,} of the forecasts, what came was impossible or the filter broke down.", ConvergenceWarning)
    name = next(iter(series.values())).labels.names(whole.y[0].size)[0]
    return Backtest(table, level, params if isinstance(params, Fit) else None, tuple(notes), str(name))


def _first_row(data: Data, start: Any) -> int:
    if start is None:
        return len(data) - max(len(data) // 3, 1)
    if isinstance(start, numbers.Integral):
        return int(np.clip(int(start) + len(data) * (int(start) < 0), 0, len(data)))
    try:
        if data.labels.calendar is not None and not isinstance(start, numbers.Real):
            return int((data.index < start).sum())
    except (TypeError, ValueError):
        pass
    raise InputError(f"ss.backtest's start is a row's number, or a date if the data have dates, not {start!r}.")


def _before(data: Data, row: int) -> Data:
    """The later rows are cut off, and not only emptied, so that no prior sees their times or inputs."""
    row = max(row, 1)
    inputs = {name: x[:row] if np.ndim(x) else x for name, x in data.inputs.items()}
    return data.replace(y=data.y[:row], t=data.t[:row], inputs=inputs, latent=None)


def _observed_rows(data: Data) -> int:
    return int((~np.isnan(np.asarray(data.y))).reshape(len(data), -1).any(1).sum())


def _table(data: Data, origins: np.ndarray, log_scores: np.ndarray, scored: Any) -> Any:
    import pandas as pd

    y, times = np.reshape(data.y, (len(data), -1)), data.index
    origin, step, column = np.indices(scored.mean.shape).reshape(3, -1)
    row = origins[origin] + step
    kept = (row < len(data)) & ~(np.isnan(scored.mean) & np.isnan(log_scores)[..., None]).ravel()
    kept[kept] = ~np.isnan(y[row[kept], column[kept]])
    origin, step, column, row = origin[kept], step[kept], column[kept], row[kept]
    keys = {"origin": times[origins[origin] - 1], "horizon": step + 1}
    keys |= {"column": np.array(data.labels.names(y.shape[1]), object)[column]} if y.shape[1] > 1 else {}
    values = {"time": times[row], "y": y[row, column]} | {k: x.ravel()[kept] for k, x in scored._asdict().items()}
    return pd.DataFrame(keys | values | {"log_score": log_scores[origin, step]}).set_index(list(keys))
