"""Mending a receiver's clock: a date that lags at midnight, the week's rollover, and local time's repeated hour."""

import zoneinfo

import numpy as np
import pandas as pd

from statespace.core.errors import InputError
from statespace.io.source import Source, counted
from statespace.io.tables.times import DAY, after

HOUR, ROLLOVER = 3600.0, 1024 * 7 * DAY
NEAR_MIDNIGHT = 900.0
FASTEST = 100.0
"""In m/s. A jump of the clock is mended only if the vehicle could have made the step in the time that is left."""

_EPOCH = np.datetime64("1970-01-01", "us")
_SUNDAY, _CHANGING_MONTHS = 6, (3, 4, 9, 10, 11)


def require_zone(name: str | None) -> None:
    try:
        zoneinfo.ZoneInfo(name or "UTC")
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone takes a name such as Europe/Berlin or UTC, not {name!r}.") from None


def mended(
    times: np.ndarray, places: np.ndarray, lines: np.ndarray, source: Source, is_local: bool, zone: str | None
) -> np.ndarray:
    """One track's dates, in the file's order. ``places`` are in metres. Local times in a zone come out in UTC."""
    moved = np.nan_to_num(np.linalg.norm(np.diff(pd.DataFrame(places).ffill().to_numpy(), axis=0), axis=1))
    times = after(times, _rollovers(_seconds(times), source))
    times = after(times, _midnights(_seconds(times), moved, source))
    if not is_local:
        return times
    return _in_utc(times, zone, lines, source) if zone else after(times, _repeated_hours(times, moved, source))


def _seconds(times: np.ndarray) -> np.ndarray:
    return (times - _EPOCH) / np.timedelta64(1, "s")


def _rollovers(t: np.ndarray, source: Source) -> np.ndarray:
    """A receiver counts weeks up to 1,024, and then falls back by 19.6 years. The later dates are the right ones."""
    turns = np.round((t.max() - t) / ROLLOVER)
    jumps = np.diff(t)[np.diff(turns) != 0]
    if not len(jumps) or np.abs(np.abs(jumps) - ROLLOVER).min() > 7 * DAY:
        return 0 * t
    source.note(f"Moved {counted(int((turns > 0).sum()), 'row')} on by 1,024 weeks, for the receiver's week rollover.")
    return turns * ROLLOVER


def _midnights(t: np.ndarray, moved: np.ndarray, source: Source) -> np.ndarray:
    """A date that turns too late makes a step of a day back and then one forward; too early, the other way round."""
    steps, shifts = np.diff(t), np.zeros(len(t))
    days = np.round(steps / DAY)
    rest = steps - days * DAY
    is_jump = (np.abs(days) == 1) & (rest >= 0) & (rest < NEAR_MIDNIGHT) & (moved < FASTEST * (rest + 1))
    jumps = np.flatnonzero(is_jump)
    for place, row in enumerate(jumps):
        if days[row] > 0 or t[row + 1] % DAY > rest[row] or shifts[row] < 0:  # not a step back over midnight
            continue
        before = jumps[place - 1] if place else row
        if days[before] > 0 and t[row] - t[before + 1] < NEAR_MIDNIGHT and not shifts[before]:
            shifts[before + 1 : row + 1] -= DAY
        else:
            shifts[row + 1 : next((x + 1 for x in jumps[place:] if days[x] > 0), len(t))] += DAY
    if shifts.any():
        source.note(f"Mended the date of {counted(int((shifts != 0).sum()), 'row')}, as it did not turn at midnight.")
    return shifts


def _repeated_hours(times: np.ndarray, moved: np.ndarray, source: Source) -> np.ndarray:
    """With no zone to go by: a step back within a night's hour, in a log that is otherwise in order."""
    steps, later = np.diff(_seconds(times)), pd.DatetimeIndex(times[1:])
    at_night = ((later.hour <= 3) | (later.hour == 23)) & later.month.isin(_CHANGING_MONTHS)
    is_usual_night = at_night & (later.day_of_week == _SUNDAY)
    usual = np.median(np.abs(steps)) if len(steps) else 0.0
    is_exact = np.abs(np.abs(steps - usual) - HOUR) <= usual
    back = (steps >= -HOUR) & (steps < -HOUR / 12) & (is_usual_night | (at_night & is_exact))
    back &= (moved < FASTEST * (steps + HOUR + 1)) & (np.count_nonzero(steps < 0) <= back.sum() + len(steps) / 100)
    if back.any() and np.diff(_seconds(later[back].to_numpy())).min(initial=np.inf) > 100 * DAY:
        source.note(
            f"The clock went back an hour at {later[back][0]}, as when summer time ends, so later times were moved on "
            "by that hour; with --timezone they come out in UTC."
        )
        return np.r_[0.0, HOUR * back.cumsum()]
    if (ahead := (steps > HOUR) & is_exact & is_usual_night & (usual < HOUR / 4)).any():
        source.note(f"The clock skips an hour at {later[ahead][0]}: if summer time began then, give --timezone.")
    return np.zeros(len(times))


def _in_utc(times: np.ndarray, zone: str, lines: np.ndarray, source: Source) -> np.ndarray:
    """Of a repeated hour, the rows before the clock steps back are the first pass."""
    index = pd.DatetimeIndex(times)
    first, second = (
        index.tz_localize(zone, ambiguous=np.full(len(index), summer), nonexistent="NaT").tz_convert(None).to_numpy()
        for summer in (True, False)
    )
    if np.isnat(first).any():
        row = int(np.isnat(first).argmax())
        raise source.error(f"the clocks of {zone} skipped {index[row]}, so check --timezone", lines[row])
    first, second = np.minimum(first, second), np.maximum(first, second)
    found, repeated = first.copy(), np.flatnonzero(first != second)
    for run in np.split(repeated, np.flatnonzero(np.diff(repeated) > 1) + 1) if len(repeated) else ():
        later = run[_second_pass(_seconds(first), run) :]
        found[later] = second[later]
    return found.astype("M8[us]")


def _second_pass(t: np.ndarray, run: np.ndarray) -> int:
    """Where in a run of repeated times it begins. If the clock never steps back, the hour goes to the longest gap."""
    steps = np.diff(t[run])
    if len(steps) and steps.min() <= 0 and (steps.min() < 0 or len(steps) == 1):
        return int(steps.argmin()) + 1
    before = t[run[0]] - t[run[0] - 1] if run[0] else np.inf
    beyond = t[run[-1] + 1] - t[run[-1]] - HOUR if run[-1] + 1 < len(t) else np.inf
    return 0 if beyond < before else len(run)
