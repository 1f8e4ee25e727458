"""Plain tables of I and Q, with or without a title, a header, and a time or index column."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from instruments.errors import InputError
from instruments.formats import fields, table, variables
from instruments.formats.recording import Recording
from instruments.formats.variables import role
from instruments.waveform import Array

_TITLE_LINES = 200
_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?(?<![\w.])([-+]?{_REAL}) ?([-+]) ?({_REAL})[ij]\b\)?")
_INSTRUMENT_FIELD = re.compile(r"\b(XDelta|XDomain|RBW)\b")


def decode(lines: Sequence[str], name: str | None, layout: str | None) -> Recording:
    """Read the column `name`, those that the header names, or those that the values show."""
    found, notes = arrays(lines, name, layout)
    if "" in found and found[""].ndim == 2:
        samples, more = variables.by_position(found[""], layout)
        return Recording(samples, format="CSV", notes=more + notes)
    name = None if name is None else ",".join(key for key in found if key.startswith("#"))
    recording = variables.choose(found, name, layout, "CSV")
    return replace(recording, notes=recording.notes + notes)


def arrays(
    lines: Sequence[str], name: str | None = None, layout: str | None = None
) -> tuple[dict[str, Array], tuple[str, ...]]:
    """The columns that may be signals or time, by name; or all as one array if none has a name.

    With `name`, only time and the one or two columns that it gives, as `#1` and `#2`.
    """
    if any(map(_COMPLEX.search, table.head(lines))):
        lines = [_COMPLEX.sub(r"\1\2\3j", line) for line in lines]
    start = _first_row(lines)
    separator = table.separator_of(lines, start)
    leading = [table.cells(line, separator) for _, line in islice(table.filled(lines, start), 50)]
    first = max(leading[:3], key=lambda row: sum(map(bool, row)))  # the very first may lack a cell
    above = [line.lstrip("#% ") for line in reversed(lines[:start]) if line.strip('\t;, "')]
    named = _named_header(above, separator, len(first))
    header = named or (table.cells(above[0], separator) if above else [])
    header = header if named or len(header) == len(first) else [""] * len(first)
    roles = [role(title) for title in header]
    signals = sorted({n for row in leading for n, cell in enumerate(row) if _COMPLEX.match(cell)})
    if name is not None:
        halves = [name] if name in header else name.split(",", 1)
        wanted = {f"#{n}": fields.place(half.strip(), header) for n, half in enumerate(halves, 1)}
    elif signals:
        wanted = {header[n] if header.count(header[n]) == 1 else str(n + 1): n for n in signals}
    elif named and layout not in ("iq", "qi", "real"):
        wanted = {header[n]: n for n, kind in enumerate(roles) if kind in ("i", "q")}
        if len(wanted) < roles.count("i") + roles.count("q"):
            raise InputError("It names I or Q twice. Give their columns, as in FILE:1,2.")
    else:
        if layout is None:
            _refuse_other_tables(lines, header)
        filled = [index for index, cell in enumerate(first) if cell]
        values = table.read_columns(lines, start, separator, filled, len(first))
        counts = first[-2:] == ["0", "1"] and not above and (values % 1).any()
        note = "The first row, 0 and 1, is read as a sample. If it is a header, make it I,Q."
        return {"": values}, (note,) * bool(counts)
    clock = roles.index("time") if "time" in roles[: len(first)] else None
    notes: tuple[str, ...] = ()
    if clock is not None and table.is_number(first[clock]):
        wanted[header[clock]] = clock
    elif clock is not None:
        notes = ("The time column is not numbers, so it gives no rate.",)
    dtype = complex if signals else float
    values = table.read_columns(lines, start, separator, [*wanted.values()], len(header), dtype)
    columns = zip(wanted.items(), values.T, strict=True)
    return {key: v if n in signals else v.real for (key, n), v in columns}, notes


def _refuse_other_tables(lines: Sequence[str], header: list[str]) -> None:
    if other := [name for name in header if role(name) == "other"]:
        raise InputError(
            f"The column {other[0]!r:.40} is not I or Q. Head I/Q samples with I,Q, a trace with "
            "Frequency (Hz),Level (dBm), or a power sweep with Pin (dBm),Pout (dBm)."
        )
    if field := _INSTRUMENT_FIELD.search("\n".join(table.head(lines))):
        raise InputError(
            f"It has an analyzer's field, {field[0]}, but not the layout of a VSA recording or of "
            "a trace. Save it again from the analyzer, or head the columns I,Q."
        )


def _first_row(lines: Sequence[str]) -> int:
    """Where the samples begin. A damaged first row counts, so that it is not taken for a title."""
    rows = [
        (index, table.cells(line, separator := table.separator_of([line], 0)), separator)
        for index, line in islice(table.filled(table.head(lines)), _TITLE_LINES)
    ]
    clean = next((n for n, (_, row, _) in enumerate(rows) if _only_numbers(row) > 1), None)
    for n, (_, row, _) in reversed(list(enumerate(rows[:clean]))):
        if {"i", "q"} <= set(map(role, row)):
            for index, below, _ in rows[n + 1 :]:  # units may lie between
                if any(re.match(r"#|[-+−.,]*\d", cell) or table.is_number(cell) for cell in below):
                    return index
    if clean is not None:
        start, good, separator = rows[clean]
        for index, _, _ in reversed(rows[:clean]):
            row = table.cells(lines[index], separator)
            if not (
                _only_numbers(row) or (len(row) == len(good) and any(map(table.is_number, row)))
            ):
                break
            start = index
        return start
    for index, row, _ in rows:
        if _only_numbers(row):
            return index
    raise InputError(
        f"No row of numbers is in its first {_TITLE_LINES} lines. "
        "Save one sample or point in each row, as plain numbers with no thousands marks."
    )


def _only_numbers(row: list[str]) -> int:
    """How many numbers a row holds, or 0 if it holds text too."""
    filled = [cell for cell in row if cell]
    return len(filled) if all(map(table.is_number, filled)) else 0


def _named_header(above: list[str], separator: str, width: int) -> list[str] | None:
    """The nearest line that names I and Q. Words split at spaces must match the columns."""
    for line in above:
        for mark in dict.fromkeys(separator + table.SEPARATORS):
            row = table.cells(re.sub(r" (?=[(\[])", "", line[: table.MAX_LINE_LENGTH]), mark)
            if {"i", "q"} <= set(map(role, row)) and (
                len(row) == width or mark == separator != " "
            ):
                return row
    return None
