"""A table of quantities among other text: where it lies, and its columns' names and units."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields, table
from instruments.storage import read_text
from instruments.waveform import Array

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}

_VOLT_DBM = 10 * math.log10(1000 / 50)
_DECIBELS = {"dbm": 0.0, "dbmw": 0.0, "dbw": 30.0, "dbpw": -90.0, "dbv": _VOLT_DBM}
_DECIBELS |= {"dbmv": _VOLT_DBM - 60, "dbuv": _VOLT_DBM - 120}
_LINEAR = {"w": (10, 30.0), "watt": (10, 30.0), "watts": (10, 30.0), "mw": (10, 0.0)}
_LINEAR |= {"uw": (10, -30.0), "v": (20, _VOLT_DBM), "volt": (20, _VOLT_DBM)}
_LINEAR |= {"volts": (20, _VOLT_DBM), "mv": (20, _VOLT_DBM - 60), "uv": (20, _VOLT_DBM - 120)}
_UNIT = r"[kmg]?hz|db[^\W\d_]*(?:/[a-z]+)?|[muµμ]?[wv]|deg|rad|°|%"
_SUFFIX = re.compile(rf"(?<=\d) ?({_UNIT})(?![\w/])", re.IGNORECASE)
_LEADING_NUMBER = re.compile(r" *-?\d[\d.]*(?:[eE][-+]?\d+)?[\t,; ]")
_LEVEL = re.compile(
    r"(?:dB|(?<![a-z])(?i:db))(?:[^\W\d_]|\ufffd)*(?:/[a-zA-Z]+)?"
    r"|(?i:(?<![^\W_])(?<!\d )(?:[muµμ]?[wv]|watts?|volts?)(?![^\W_]))"
)


def words(name: str) -> list[str]:
    """A name's words in lower case, whether spaces, marks, digits or capitals part them."""
    units = r"dB[^\W\d_]*|[kMG]?Hz|(?<![a-z])m[WV]"
    name = re.sub(units, lambda unit: f" {unit[0].lower()} ", name)
    name = re.sub(r"in[-_ ]phase", "inphase", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return re.findall(r"[^\W\d_]+", name)


def hertz_in(name: str) -> float | None:
    """The size of the unit of frequency that a name mentions."""
    return next((HERTZ[word] for word in words(name) if word in HERTZ), None)


def likely_hertz(highest: float) -> str:
    """The unit in which radio frequencies up to a bare number are usually written."""
    return "GHz" if highest < 10 else "MHz" if highest < 1e5 else "Hz"


def level_unit(name: str) -> str | None:
    """The last unit of level that a name mentions, as it is spelt there."""
    return next(reversed(_LEVEL.findall(name)), None)


def to_dbm(levels: Array, unit: str) -> Array | None:
    """Powers, or voltages at 50 ohms, in dBm. None for another unit."""
    key = re.sub("[µμ\ufffd]", "u", unit.lower())
    if key in _LINEAR:
        if levels.min() < 0:
            raise InputError(f"A level of {levels.min():g} {unit} is impossible. Check the unit.")
        factor, offset_db = _LINEAR[key]
        return factor * np.log10(np.maximum(levels, 1e-100)) + offset_db
    return levels + _DECIBELS[key] if key in _DECIBELS else None


@dataclass(frozen=True)
class Table:
    """Rows of one form in `lines`, from `start`. Nothing below the first few is parsed yet."""

    lines: Sequence[str]
    start: int
    separator: str
    names: list[str]
    """For each column, its heading and any unit below that or beside its first number."""
    numeric: tuple[int, ...]
    above: list[str]
    first_rows: Array
    """Of the `numeric` columns."""

    @cached_property
    def end(self) -> int:
        """The first line below that is not a row, not even a damaged one."""
        previous = self.start
        for index, line in table.filled(self.lines, self.start):
            skipped = self.lines[previous + 1 : index]
            if skipped and re.search(r"(?i)\b(end|done)\b", " ".join(skipped)):
                return index
            form = line, self.separator, self.numeric
            plain = self.numeric[0] == 0 and _LEADING_NUMBER.match(line)
            if not (plain or _is_row(*form) or _is_damaged_row(*form, len(self.names))):
                return index
            previous = index
        return len(self.lines)

    def read(self, columns: Sequence[int], *, gaps: bool = False) -> Array:
        """The numbers in `columns`. With `gaps`, rows that leave one of them blank are skipped."""
        rows = list(self.lines[self.start : self.end])
        if rows and _SUFFIX.search(rows[0][: table.MAX_LINE_LENGTH]):
            kept = r" \1" if self.separator == " " else ""
            rows = [_SUFFIX.sub(kept, row) for row in rows]
        if gaps:
            padded = (table.cells(row, self.separator) + [""] * len(self.names) for row in rows)
            full = [all(row[column].strip("-–—") for column in columns) for row in padded]
            rows = [row * keep for row, keep in zip(rows, full, strict=True)]
        lines = [""] * self.start + rows
        return table.read_columns(lines, self.start, self.separator, columns, len(self.names))

    def following(self) -> "Table | None":
        """The next table, which has this one's names unless it has its own."""
        other = find_table(self.lines, self.end, self.numeric)
        if other and other.numeric == self.numeric and not any(other.names):
            return replace(other, names=self.names)
        return other


def read_table(path: Path) -> tuple[list[str], Array]:
    """The names, with their units, and the rows of the columns of numbers in a text file."""
    lines = table.split_lines(read_text(path, fields.MAX_TEXT_BYTES))
    try:
        if (found := find_table(lines)) is None:
            raise InputError("It has no table with two columns of numbers. Check the file.")
        if found.following():
            raise InputError(f"Line {found.end + 1} breaks the table. Correct or delete it.")
        return [found.names[column] for column in found.numeric], found.read(found.numeric)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def find_table(lines: Sequence[str], begin: int = 0, like: tuple[int, ...] = ()) -> Table | None:
    """The first long run of rows that have two or more numbers, in the same columns.

    The search stops at a run that has them in the columns `like`.
    """
    head = islice(table.filled(lines, begin), table.MAX_HEADER_LINES + 100)
    forms = ((index, *_form(line[: table.MAX_LINE_LENGTH])) for index, line in head)
    runs, weights = [], []
    for (_, numeric), group in groupby(forms, lambda form: form[1:3]):
        if len(numeric) > 1:
            runs.append(run := list(islice(group, 60)))
            weights.append(len(run) * len(numeric) / sum(map(bool, run[0][3])))
            if weights[-1] >= 30 or (numeric == like and len(run) > 1):
                break
    if not runs:
        return None
    longest = runs[int(np.argmax(weights))]
    run = next(r for r in runs if r[0][1:3] == longest[0][1:3] and 4 * len(r) >= len(longest))
    start, separator, numeric, row = run[0]
    width = len(row)
    for index, line in reversed(list(table.filled(lines[:start], begin))):
        if not _is_damaged_row(line, separator, numeric, len(row)):
            break
        start = index
        if not all(map(table.is_number, wider := table.cells(line, separator))):
            width = max(width, len(wider))  # some analyzers list their settings beside the rows
    above = [line[: table.MAX_LINE_LENGTH] for line in lines[begin:start]]
    above = [line.lstrip("#%! ") for line in above if re.search(r"[^\W_]", line)]
    names = _names(above, separator, len(row))
    names += [""] * (width - len(names))
    for column in numeric:
        beside = _SUFFIX.search(" ".join(row[column : column + 2 - (column + 1 in numeric)]))
        names[column] += f" ({beside[1]})" if beside else ""
    values = [[_number(cells[column]) for column in numeric] for *_, cells in run]
    return Table(lines, start, separator, names, numeric, above, np.array(values))


def _form(line: str) -> tuple[str, tuple[int, ...], list[str]]:
    """A line's separator, which of its cells are numbers, and the cells."""
    separator = table.separator_of([_SUFFIX.sub("", line)], 0)
    row = table.cells(_SUFFIX.sub(r" \1", line), separator)
    bare = (_SUFFIX.sub("", cell) for cell in row)
    numbers = (n for n, cell in enumerate(bare) if table.is_number(cell) and cell[-1] not in "jJ")
    return separator, tuple(numbers), row


def _number(cell: str) -> float:
    return float(_SUFFIX.sub("", cell).replace(",", ".").replace("−", "-"))


def _is_row(line: str, separator: str, numeric: Sequence[int]) -> bool:
    """Whether the first of `numeric`, or two of them, hold a number or a spreadsheet's error."""
    row = table.cells(_SUFFIX.sub("", line) if separator != " " else line, separator)
    cells = [_SUFFIX.sub("", row[n]) if n < len(row) else "" for n in numeric]
    held = [table.is_number(cell) or bool(re.fullmatch(r"#[A-Z/0]+[!?]?", cell)) for cell in cells]
    return held[0] or sum(held) > 1 or (any(held) and not cells[0])


def _is_damaged_row(line: str, separator: str, numeric: Sequence[int], width: int) -> bool:
    """Whether the line above the first sound row is a row too, and not a setting like `RBW,10`."""
    row = table.cells(_SUFFIX.sub("", line) if separator != " " else line, separator)
    if separator not in line.strip() or len(row) <= numeric[0]:
        return False
    if _is_row(line, separator, numeric[:1]):
        return len(row) <= width or _is_row(line, separator, numeric[-1:])
    broken = re.fullmatch(r"(?i)|n/?a|null|-+|(?!trace)(\w+ )?\W?\d[\d.,．]*", row[numeric[0]])
    return bool(broken) and len(row) == width and _is_row(line, separator, numeric[-1:])


def _names(above: list[str], separator: str, width: int) -> list[str]:
    """The heading just above the rows, joined with a row of units if there is one."""
    names = [""] * width
    for line in reversed(above[-2:]):
        row = table.cells(line, separator)
        if separator == " " or len(row) < 2:
            packed = re.sub(r" (?=[(\[])", "", line.strip())
            ways = (table.cells(packed, mark) for mark in "\t;|," + " " * (separator in " \t"))
            row = next((r for r in (re.split(" {2,}", packed), *ways) if len(r) == width), row[:1])
        units = all(re.fullmatch(rf"[(\[]?({_UNIT}|[a-z-]?)[)\]]?", cell, re.I) for cell in row)
        setting = len(row) == 2 and re.search(r"(?i)units?\W*$", row[0])
        if setting or any(map(table.is_number, row)) or (len(row) < 2 and not units):
            break
        names += [""] * (len(row) - len(names))
        names[: len(row)] = [f"{a} {b}".strip() for a, b in zip(row, names, strict=False)]
        if not units:
            break
    return names
