"""Swept traces as Keysight X-series (CSV) and R&S (ASCII) analyzers export them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields, table
from instruments.formats.recording import Trace
from instruments.waveform import Array

_VALUES = re.compile(r"""[\s,;"']*Values["' ]*[\t,;][\s"']*(\d{1,9})[\s,;"']*""", re.IGNORECASE)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_VOLT_DBM = 10 * math.log10(1000 / 50)
_OFFSETS_DB = {"dbm": 0.0, "dbw": 30.0, "dbpw": -90.0, "dbv": _VOLT_DBM}
_OFFSETS_DB |= {"dbmv": _VOLT_DBM - 60, "dbuv": _VOLT_DBM - 120}
_UNUSED_DBM = -500  # Keysight fills unused traces with -1000 dBm


def decode(lines: Sequence[str]) -> Trace | None:
    """Read the first trace that holds data, or give None if the text is no trace export."""
    head = table.head(lines)
    counts = ((n, match) for n, line in enumerate(head) if (match := _VALUES.fullmatch(line)))
    mark, values = next(counts, (table.find_marker(lines, "DATA"), None))
    if mark is None:
        return None
    separator = table.separator_of(lines, mark + 1)
    rows = (table.cells(text.lstrip(table.SEPARATORS), separator) for text in head[:mark])
    header = {row[0].lower(): row[1:] for row in rows if len(row) > 1}
    if not header.keys() & {"rbw", "y-unit", "y axis units", "number of points"}:
        return None
    if values:
        return _rohde_schwarz(lines, mark + 1, separator, header, int(values[1]))
    return _keysight(lines, mark + 1, separator, header)


def _keysight(
    lines: Sequence[str], start: int, separator: str, header: dict[str, list[str]]
) -> Trace:
    values = _points(lines, start, separator)
    if "number of points" in header:
        _check_length(fields.whole(header["number of points"][0], "Number of Points"), values)
    unit = header.get("y axis units", [""])[0]
    levels = _dbm(values[:, 1:], unit)
    used = np.flatnonzero(levels.max(axis=0) > _UNUSED_DBM)
    column = int(used[0]) if used.size else 0
    notes = (f"The file holds {used.size} traces; this is trace {column + 1}.",) * (used.size > 1)
    notes += _unit_notes(values[:, column + 1], unit)
    detectors = header.get("detector", [])
    detector = detectors[min(column, len(detectors) - 1)] if detectors else None
    frequencies = _frequencies(values[:, 0], header.get("x axis units", ["Hz"])[0])
    return Trace(frequencies, levels[:, column], _rbw(header), detector, "Keysight trace", notes)


def _rohde_schwarz(
    lines: Sequence[str], start: int, separator: str, header: dict[str, list[str]], count: int
) -> Trace:
    following = (n for n, line in table.filled(lines, start) if re.match(r"\W*trace", line, re.I))
    end = next(following, len(lines))
    values = _points(lines[:end], start, separator)
    _check_length(count, values)
    more = any(_VALUES.fullmatch(line[:100]) for line in lines[end:])
    unit = header.get("y-unit", [""])[0]
    return Trace(
        _frequencies(values[:, 0], header.get("x-unit", ["Hz"])[0]),
        _dbm(values[:, 1], unit),
        _rbw(header),
        header["detector"][0] if "detector" in header else None,
        "R&S trace",
        ("The file holds several traces; this is the first.",) * more
        + _unit_notes(values[:, 1], unit),
    )


def _points(lines: Sequence[str], start: int, separator: str) -> Array:
    first = next(table.filled(lines, start), (0, ""))[1]
    columns, width = table.number_columns(first, separator)
    if len(columns) < 2:
        columns = [0, 1]  # so that the row is named as damaged
    return table.read_columns(lines, start, separator, columns, max(width, 2))


def _check_length(stated: int, values: Array) -> None:
    if stated != len(values):
        raise InputError(
            f"Its header says {stated:,} points, but it holds {len(values):,}, so it is truncated "
            f"or was edited. {fields.COPY_AGAIN}"
        )


def _frequencies(column: Array, unit: str) -> Array:
    frequencies = column * _HERTZ.get(unit.lower(), math.nan)
    if column.size < 2 or not (np.all(np.diff(frequencies) > 0) and abs(frequencies).max() < 1e15):
        raise InputError(
            f"Its first column (unit {unit!r:.20}) is not a rising frequency. "
            "Save a frequency sweep, not a zero-span trace."
        )
    return frequencies


def _dbm(levels: Array, unit: str) -> Array:
    """Convert levels, taking voltages at 50 ohms."""
    key = re.sub("[µμ]", "u", unit.lower())
    if key in _OFFSETS_DB:
        dbm = levels + _OFFSETS_DB[key]
    elif key in ("w", "v") and levels.min() >= 0:
        decades = np.log10(np.maximum(levels, 1e-100))
        dbm = 10 * decades + 30 if key == "w" else 20 * decades + _VOLT_DBM
    else:
        raise InputError(f"Levels in {unit!r:.20} cannot be turned into dBm. Save them in dBm.")
    if dbm.max() > 300:
        raise InputError(f"A level of {dbm.max():.4g} dBm is impossible. Check the unit.")
    return np.maximum(dbm, -1000)


def _unit_notes(levels: Array, unit: str) -> tuple[str, ...]:
    if unit.lower() == "dbm":
        return ()
    return (f"Converted to dBm at 50 ohms; the file's own peak is {levels.max():.6g} {unit}.",)


def _rbw(header: dict[str, list[str]]) -> float | None:
    if "rbw" not in header:
        return None
    value, unit, *_ = (*header["rbw"], "Hz")
    return fields.positive(value.replace(",", "."), "RBW") * _HERTZ.get(unit.lower(), 1.0)
