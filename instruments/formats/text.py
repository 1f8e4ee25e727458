"""Plain tables of I and Q, with or without a title, a header, and a time or index column."""

import re
from collections.abc import Sequence

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields, table
from instruments.formats.recording import Recording
from instruments.waveform import Array

_WORDS = {
    "i": {"i", "re", "real", "inphase", "idata"},
    "q": {"q", "im", "imag", "imaginary", "quad", "quadrature", "qdata"},
    "time": {"t", "time", "times", "timestamp", "seconds"},
    "other": {"freq", "frequency", "hz", "mhz", "ghz", "db", "dbm", "mag", "magnitude", "abs"}
    | {"amplitude", "phase", "angle", "power"},
}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "ns": 1e-9, "ps": 1e-12}
_SECONDS |= dict.fromkeys(("us", "µs", "μs"), 1e-6)


def decode(lines: Sequence[str], layout: str | None) -> Recording:
    """Read the columns that the header names, or else those that `layout` or the values show."""
    start = _first_row(lines)
    separator = table.separator_of(lines, start)
    first = table.cells(lines[start], separator)
    above = [
        table.cells(line.lstrip("#% "), separator)
        for line in reversed(table.head(lines)[:start])
        if line.strip(table.SEPARATORS + '"')
    ]
    named = next((row for row in above if {"i", "q"} <= set(map(_role, row))), None)
    if named and layout is None:
        return _by_name(lines, start, separator, named)
    header = named or (above[0] if above and len(above[0]) == len(first) else [])
    if layout is None and (other := [name for name in header if _role(name) == "other"]):
        raise InputError(
            f"The column {other[0]!r:.40} is not I or Q. Save I/Q samples under the header I,Q, "
            "or a trace with the analyzer's own header."
        )
    columns = [index for index, cell in enumerate(first) if cell]
    return _by_position(table.read_columns(lines, start, separator, columns, len(first)), layout)


def _first_row(lines: Sequence[str]) -> int:
    """Where the numbers begin. A damaged first row counts, so that it is not taken for a title."""
    candidates = []
    for index, line in table.filled(table.head(lines)):
        row = [cell for cell in table.cells(line, table.separator_of([line], 0)) if cell]
        if any(map(table.is_number, row)):
            candidates.append((index, row))
        if {"i", "q"} <= set(map(_role, row)) and not any(_all_numbers(r) for _, r in candidates):
            below = table.filled(table.head(lines), index + 1)
            after = next((n for n, text in below if re.search(r"\d|nan|inf", text, re.I)), None)
            if after is not None and _has_numbers(lines[after]):
                return after
        if _all_numbers(row):
            break
    for index, row in candidates:
        if table.is_number(row[0]) and (len(row) > 1 or len(candidates[-1][1]) == 1):
            separator = table.separator_of([lines[index]], 0)
            if separator != " " or all(map(table.is_number, row)):
                return index
    raise InputError(
        f"No row of numbers is in its first {table.MAX_HEADER_LINES:,} lines. "
        "Save one sample in each row, as two columns under the header I,Q."
    )


def _has_numbers(line: str) -> bool:
    row = table.cells(line, table.separator_of([line], 0))
    return 2 * sum(map(table.is_number, row)) >= len(row)


def _all_numbers(row: list[str]) -> bool:
    return len(row) > 1 and all(map(table.is_number, row))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"in[-_ ]phase", "inphase", name.lower()))


def _role(name: str) -> str | None:
    words = set(_words(name))
    roles = [role for role, known in _WORDS.items() if words & known]
    return roles[0] if roles and roles[:2] != ["i", "q"] else None


def _by_name(lines: Sequence[str], start: int, separator: str, header: list[str]) -> Recording:
    roles = [_role(name) for name in header]
    if roles.count("i") > 1 or roles.count("q") > 1:
        raise InputError(
            f"The header {', '.join(header)!r:.80} names several I or Q columns, which is "
            "ambiguous. Save each signal in a file of its own."
        )
    columns = [roles.index("i"), roles.index("q")]
    first = table.cells(lines[start], separator)
    clock = roles.index("time") if "time" in roles[: len(first)] else None
    if clock is not None and table.is_number(first[clock]):
        values = table.read_columns(lines, start, separator, [*columns, clock], len(header))
        rate_hz, notes = _rate(values[:, 2], header[clock])
    else:
        values = table.read_columns(lines, start, separator, columns, len(header))
        rate_hz, notes = None, ()
    return Recording(fields.combine(values[:, 0], values[:, 1]), rate_hz, format="CSV", notes=notes)


def _rate(times: Array, name: str) -> tuple[float | None, tuple[str, ...]]:
    """The rate that a time column shows. With no unit, steps under 1 ms are taken as seconds."""
    step = _even_step(times)
    if step is None:
        return None, ("The time column is not evenly spaced: rows may be missing or rounded.",)
    unit = next((_SECONDS[word] for word in _words(name) if word in _SECONDS), None)
    if unit is None and step >= 1e-3:
        return None, ("The time column has no unit, so it does not give the rate.",)
    rate_hz = float(f"{1 / fields.positive(step * (unit or 1), 'The time step'):.10g}")
    return rate_hz, ("The rate comes from the time column" + ("." if unit else ", in seconds."),)


def _even_step(column: Array) -> float | None:
    """The step of a column that rises evenly, allowing for rounding."""
    if column.size < 2:
        return None
    step = float(column[-1] - column[0]) / (column.size - 1)
    drift = np.abs(column - np.linspace(column[0], column[-1], column.size)).max()
    return step if drift < 0.3 * step else None


def _by_position(values: Array, layout: str | None) -> Recording:
    count = values.shape[1]
    if layout == "real":
        return Recording(fields.combine(values[:, -1]), format="CSV", notes=(fields.REAL_NOTE,))
    counter = _even_step(values[:, 0]) is not None
    notes: tuple[str, ...] = ()
    if layout is None and (
        (count == 3 and counter) or (count == 2 and (not counter or len(values) < 8))
    ):
        notes = ("No header names the columns; the last two are read as I and Q.",)
    elif layout is None or count < 2:
        what = "a time or frequency and one value" if count == 2 else f"{count} unnamed column(s)"
        raise InputError(
            f"Its layout is ambiguous: it has {what}. Add a header that names I and Q, or pass "
            "--layout iq or qi for the last two columns, or --layout real for the last one."
        )
    i, q = values[:, -2:].T[:: -1 if layout == "qi" else 1]
    return Recording(fields.combine(i, q), format="CSV", notes=notes)
