"""Calendar dates in local spellings. A whole column settles whether the day or the month comes first."""

import datetime
import re
from functools import lru_cache

import numpy as np

from statespace.core.errors import listing
from statespace.io.format import DATE_ORDERS
from statespace.io.names import plain
from statespace.io.tables.cells import Column

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|of|at|de|t|[年月日]",
    re.IGNORECASE,
)
_NO_DATE = np.datetime64("NaT", "D")


def parse_dates(texts: np.ndarray, codes: np.ndarray, column: Column) -> np.ndarray:
    """The day of each row, given the column's distinct spellings and which one each row has."""
    fields = [_fields(text) for text in texts]
    given = column.source.format.date_order
    readings = {
        order: np.array([_date(*parts, order) if parts else _NO_DATE for parts in fields], dtype="M8[D]")
        for order in ([given] if given else DATE_ORDERS)
    }
    failures = {order: np.isnat(days)[codes] & column.present for order, days in readings.items()}
    best = min(failures, key=lambda order: failures[order].sum())
    if any(parts and not parts[1] for parts in fields):
        column.refuse(failures[best], f"is not a date in the order {best}; mend it, or use --date-order")
    column.refuse(failures[best], "is not a date or a time")
    viable = {order: days[codes] for order, days in readings.items() if not failures[order].any()}
    return _settle(viable, column)


def _settle(viable: dict[str, np.ndarray], column: Column) -> np.ndarray:
    """The one reading of the column. Only customs that hardly ever mislead may break a tie."""
    order, days = next(iter(viable.items()))
    rivals = {name: other for name, other in viable.items() if (other != days)[column.present].any()}
    if not rivals:
        return days
    row = int((column.present & (next(iter(rivals.values())) != days)).argmax())
    unlikely = set()
    if re.match(r"\d+\.\s?\d+\.", column.cells[row]):
        unlikely.add("mdy")  # no one writes the month first with dots
    if "ymd" in rivals and not re.match(r"\d+-\d", column.cells[row]):
        spans = [np.ptp(reading[column.present]) for reading in (rivals["ymd"], days)]
        unlikely |= {"ymd"} if spans[0] >= spans[1] else set()
    if open_orders := [name for name in rivals if name not in unlikely]:
        orders = listing([order, *open_orders], "or")
        raise column.error(row, f"can be read as more than one date: give --date-order {orders}")
    column.note(f"was read with dates in the order {order}; --date-order changes that")
    return days


def _fields(text: str) -> tuple[list[str], str | None] | None:
    """The three numbers of a date, and their order if the spelling itself shows it."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)T?", text):
        return list(compact.groups()), "ymd"
    if quarter := re.fullmatch(r"(\d{4})[-\s]?Q([1-4])", text, re.IGNORECASE):
        return [quarter[1], str(3 * int(quarter[2]) - 2), "1"], "ymd"
    tokens = [token for token in re.findall(r"\d{1,9}|[^\W\d_]+", text) if not _FILLER.fullmatch(token)]
    numbers = [token for token in tokens if token.isdecimal()]
    months = [_month(token) for token in tokens if not token.isdecimal()]
    if len(months) > 1 or not all(months):
        return None
    return _order_fields(numbers, str(months[0]) if months else None, tokens[:1] != numbers[:1])


def _order_fields(numbers: list[str], month: str | None, month_first: bool) -> tuple[list[str], str | None] | None:
    years = [number for number in numbers if len(number) == 4]
    if len(numbers) + bool(month) == 2 and len(years) == 1:  # a whole month
        return [years[0], month or numbers[1 - numbers.index(years[0])], "1"], "ymd"
    if len(numbers) + bool(month) != 3:
        return None
    if month is None:
        return numbers, "ymd" if len(numbers[0]) == 4 else None
    order = "ymd" if len(numbers[0]) == 4 else "dmy" if years or month_first else "named"
    return [numbers[0], month, numbers[1]], order


@lru_cache(maxsize=256)
def _month(word: str) -> int | None:
    start = plain(word)
    found = [i for i, names in enumerate(_MONTH_NAMES, start=1) if f" {start}" in f" {names}"]
    return found[0] if len(start) >= 3 and len(found) == 1 else None


def _date(numbers: list[str], shown: str | None, order: str) -> np.datetime64:
    if shown == "named":  # 04-Mar-21 leaves open only which end is the year
        shown = "ymd" if order == "ymd" else "dmy"
    parts = dict(zip(shown or order, numbers, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        return _NO_DATE
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900  # the POSIX rule
    try:
        return np.datetime64(datetime.date(year, int(parts["m"]), int(parts["d"])))
    except ValueError:
        return _NO_DATE
