"""Plain tables of I and Q, with or without a title, a header, and a time or index column."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields, table
from instruments.formats.recording import Recording
from instruments.waveform import Array

_TITLE_LINES = 200
_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf'[ "(]*([-+]?{_REAL}) ?([-+]) ?({_REAL})[ij][ ")]*')
_INSTRUMENT_FIELD = re.compile(r"\b(XDelta|XDomain|RBW)\b")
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
    if any(map(_COMPLEX.fullmatch, table.head(lines))):
        lines = [_split_complex(line) for line in lines]
    start = _first_row(lines)
    separator = table.separator_of(lines, start)
    leading = (table.cells(line, separator) for _, line in islice(table.filled(lines, start), 3))
    first = max(leading, key=lambda row: sum(map(bool, row)))  # the very first may lack a cell
    above = [line.lstrip("#% ") for line in reversed(lines[:start]) if line.strip('\t;, "')]
    named = _named_header(above, separator, len(first))
    if named and layout is None:
        return _by_name(lines, start, separator, named)
    header = table.cells(above[0], separator) if above else []
    other = [name for name in header if _role(name) == "other"]
    if layout is None and other and len(header) == len(first):
        raise InputError(
            f"The column {other[0]!r:.40} is not I or Q. Save I/Q samples under the header I,Q, "
            "or a trace with the analyzer's own header."
        )
    if layout is None and (field := _INSTRUMENT_FIELD.search("\n".join(table.head(lines)))):
        raise InputError(
            f"It has an analyzer's field, {field[0]}, but not the layout of a VSA recording or of "
            "a Keysight or R&S trace. Save it again from the analyzer, or head the columns I,Q."
        )
    columns = [index for index, cell in enumerate(first) if cell]
    values = table.read_columns(lines, start, separator, columns, len(first))
    samples, notes = _by_position(values, layout)
    if first[-2:] == ["0", "1"] and not above and (values % 1).any():
        notes += ("The first row, 0 and 1, is read as a sample. If it is a header, make it I,Q.",)
    return Recording(samples, format="CSV", notes=notes)


def _split_complex(line: str) -> str:
    """Two cells from one such as MATLAB's `1-2i` or NumPy's `(1-2j)`."""
    match = _COMPLEX.fullmatch(line) if len(line) < 100 else None
    return f"{match[1]};{match[2]}{match[3]}" if match else line


def _first_row(lines: Sequence[str]) -> int:
    """Where the samples begin. A damaged first row counts, so that it is not taken for a title."""
    rows = [
        (index, table.cells(line, separator := table.separator_of([line], 0)), separator)
        for index, line in islice(table.filled(table.head(lines)), _TITLE_LINES)
    ]
    clean = next((n for n, (_, row, _) in enumerate(rows) if _only_numbers(row) > 1), None)
    for n, (_, row, _) in reversed(list(enumerate(rows[:clean]))):
        if {"i", "q"} <= set(map(_role, row)):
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
        "Save one sample in each row, as two columns under the header I,Q."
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
            if {"i", "q"} <= set(map(_role, row)) and (
                len(row) == width or mark == separator != " "
            ):
                return row
    return None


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
        rate_hz = None
        notes = () if clock is None else ("The time column is not numbers, so it gives no rate.",)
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


def _by_position(values: Array, layout: str | None) -> tuple[Array, tuple[str, ...]]:
    if layout == "real":
        return fields.combine(values[:, -1]), (fields.REAL_NOTE,)
    count, counter = values.shape[1], _even_step(values[:, 0]) is not None
    obvious = counter if count == 3 else count == 2 and not (counter and len(values) >= 8)
    if count < 2 or not (layout or obvious):
        what = "a time or frequency and one value" if count == 2 else f"{count} unnamed column(s)"
        raise InputError(
            f"Its layout is ambiguous: it has {what}. Add a header that names I and Q, or pass "
            "--layout iq or qi for the last two columns, or --layout real for the last one."
        )
    i, q = values[:, -2:].T[:: -1 if layout == "qi" else 1]
    notes = () if layout else ("No header names the columns; the last two are read as I and Q.",)
    return fields.combine(i, q), notes
