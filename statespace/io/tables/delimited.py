"""Cutting lines of text into cells, and finding the separator that does it."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from statistics import median

from statespace.io.source import Source
from statespace.io.tables.cells import Grid, is_comment, is_value

Splitter = Callable[[str], list[str]]

_SEPARATORS = "\t;|,"  # a tie goes to the one that is least likely to turn up inside a cell
_SAMPLE_LINES = 300
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_COMMA_IN_NUMBER = re.compile(r'"?[-+−]?(?:[\d.:]*\d,\d+(?:[eE][-+]?\d+)?|\d{1,3}(?:,\d{3})+(?:\.\d+)?)"?')
_TWO_NUMBERS = re.compile(r"^[^:a-zA-Z]*\d\s+(?!\d{3}\b)[-+−.\d][^:a-zA-Z]*$|[.,]\d+\s+[-+−\d]")  # not 1 234
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: [(\[][^)\]]{1,20}[)\]])?)')  # a unit stays with its name
_DATE_AND_TIME = re.compile(r"(?<!\S)(\d+[-/.]\w+[-/.]\d+) (\d+:[\d:.,+Z-]+(?: [AP]M\b)?(?: UTC\b)?)")


def split_text(lines: list[str], source: Source) -> Grid:
    """Cut lines into cells at the separator that was given, declared in a ``sep=`` line, or detected."""
    separator = source.format.separator
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines = separator or declared[1], ["", *lines[1:]]
    head = list(islice((line[:5000] for line in lines if line.strip()), _SAMPLE_LINES))
    sample = [line for line in head if not is_comment(line)] or head
    separator = separator or _detect_separator(sample, source)
    if separator != " ":
        return Grid.of(_records(lines, separator, source), separator, source)
    split = _choose_splitter(sample)
    rows = (split(re.sub(r"^\s*#\s*", "#", line) if "#" in line else line) for line in lines)
    return Grid.of(enumerate(rows, start=1), separator, source)


def _records(lines: list[str], separator: str, source: Source) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line that it starts on."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1:  # strictly now, as a stray quote swallows the rows after it
                span = lines[done : reader.line_num]
                list(csv.reader(span, delimiter=separator, skipinitialspace=True, strict=True))
                source.note("A quoted cell that runs over several lines was read as one cell.")
            yield done + 1, row
            done = reader.line_num
    except csv.Error:
        problem = f"a quote is never closed, or a cell is longer than {csv.field_size_limit():,} characters"
        raise source.error(problem, done + 1) from None


def _detect_separator(sample: list[str], source: Source) -> str:
    """The separator that cuts the sample best, or a space for spaced text and a single column."""
    scores = {separator: _score(sample, separator) for separator in _SEPARATORS}
    if not any(scores.values()) and len(sample) > 3:  # titles may outweigh the rows of a short file
        scores = {separator: _score(sample[len(sample) // 2 :], separator) for separator in _SEPARATORS}
    if scores[","] and _commas_are_in_numbers(sample, source):
        scores[","] = 0.0
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " "


def _score(sample: list[str], separator: str) -> float:
    """How evenly a separator cuts the lines, plus how much of the text it leaves as whole values."""
    rows = [
        next(csv.reader([line.lstrip() if _only_indented(line) else line], delimiter=separator, skipinitialspace=True))
        for line in sample
    ]
    widths: Counter[int] = Counter()
    for line, row in zip(sample, rows, strict=True):
        widths[len(row)] += 1 + sum(map(str.isdigit, line))  # so that titles count for little
    total = widths.total()
    if widths.pop(1, 0) >= total / 2:
        return 0.0
    in_values = sum(len(cell) + 1 for row in rows for cell in row if is_value(cell.strip()))
    return max(widths.values()) / total + in_values / sum(len(line) + 1 for line in sample)


def _only_indented(line: str) -> bool:
    return "\t" not in line.strip() and " " in line.strip()


def _commas_are_in_numbers(sample: list[str], source: Source) -> bool:
    """Whether ``1,5`` is one number: so it is under a header with no comma, or beside another like it."""
    first = next((i for i, line in enumerate(sample) if re.search(r"\d,\d", line)), None)
    if first is None:
        return False
    words = [word for line in sample[first:] for word in line.split() if "," in word]
    if sum(not _COMMA_IN_NUMBER.fullmatch(word) for word in words) > len(words) / 10:
        return False
    if first > 0:
        return "," not in sample[first - 1]
    if source.format.decimal is None and len(words) == len(sample):
        source.note("The commas were read as separators; if they are decimal commas, use --decimal comma.")
    return source.format.decimal == "," or len(words) > len(sample)


def _at_spaces(line: str) -> list[str]:
    return [quoted or word for quoted, word in _WORD.findall(line)]


def split_at_spaces(line: str) -> list[str]:
    """The space between a date and its time of day parts nothing."""
    return _at_spaces(_DATE_AND_TIME.sub(r'"\1 \2"', line))


def _at_wide_gaps(line: str) -> list[str]:
    return re.split(r"\s{2,}|\t", line.strip())


def _nowhere(line: str) -> list[str]:
    return [line.strip().removeprefix('"').removesuffix('"')]


def _choose_splitter(sample: list[str]) -> Splitter:
    """A space may part two cells or lie inside one. Take the reading that fits the header."""
    splitters: list[Splitter] = [_at_spaces, split_at_spaces]
    if median(len(_at_wide_gaps(line)) for line in sample) > 1:
        splitters.append(_at_wide_gaps)
    values = [cell for line in sample if is_value(cell := _nowhere(line)[0])]
    if sum(not _TWO_NUMBERS.search(cell) for cell in values) >= len(sample) / 2:
        splitters.append(_nowhere)
    best = max(splitters, key=lambda split: _fit([split(line) for line in sample]))
    single = median(len(best(line)) for line in sample) < 2
    return _nowhere if single else best


def _fit(rows: list[list[str]]) -> tuple[float, bool]:
    """How even the body's rows are; then whether the line above, if there is one, is as wide."""
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    values = [sum(map(is_value, row)) for row in rows]
    usual = median(count for count, row in zip(values, rows, strict=True) if len(row) == width)
    start = next(i for i, row in enumerate(rows) if len(row) == width and values[i] >= usual)
    even = sum(len(row) == width for row in rows[start:]) / len(rows[start:])
    return round(even, 1), start == 0 or len(rows[start - 1]) == width
