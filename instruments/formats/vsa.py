"""Keysight 89600 VSA recordings: named fields and the samples `Y`, as `.mat` or as text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields, table, variables
from instruments.formats.recording import Doubt, Recording
from instruments.waveform import Array

_FREQUENCY_DOMAIN, _TIME_DOMAIN = 1, 2
_FIELDS = ("xdelta", "xdomain", "xstart", "inputcenter", "inputzoom", "inputrefimped")


def _header(values: Array, rate_hz: float, center_hz: float | None) -> dict[str, object]:
    center_hz = center_hz or 0.0
    return {
        "InputZoom": np.uint8(1),
        "InputCenter": center_hz,
        "InputRange": float(np.abs(values).max()) or 1.0,
        "InputRefImped": 50.0,
        "XStart": 0.0,
        "XDelta": 1 / rate_hz,
        "XDomain": np.int16(_TIME_DOMAIN),
        "XUnit": "Sec",
        "YUnit": "V",
        "FreqValidMin": center_hz - rate_hz / 2.56,
        "FreqValidMax": center_hz + rate_hz / 2.56,
    }


def write_mat(file: BinaryIO, values: Array, rate_hz: float, center_hz: float | None) -> None:
    """Write a level 5 MATLAB file."""
    from scipy.io import savemat

    savemat(file, {**_header(values, rate_hz, center_hz), "Y": values.reshape(-1, 1)})


def write_csv(file: BinaryIO, values: Array, rate_hz: float, center_hz: float | None) -> None:
    """Write the fields, a line `Y`, and rows of I,Q with all the digits of single precision."""
    if values.size > table.MAX_ROWS:
        raise InputError(
            f"{values.size:,} samples are over the limit of {table.MAX_ROWS:,} for .csv. "
            "Choose a binary format, such as .mat."
        )
    header = _header(values, rate_hz, center_hz) | {"InputZoom": "TRUE"}
    file.write("".join(f"{name},{value}\r\n" for name, value in header.items()).encode() + b"Y\r\n")
    for piece in np.array_split(values, values.size // 65536 + 1):
        file.write(b"%.9g,%.9g\r\n" * piece.size % tuple(piece.view("<f4").tolist()))


def decode_mat(arrays: variables.Arrays, name: str | None, layout: str | None) -> Recording:
    """Read `name`, or `Y`, or else the only signal in any MATLAB file."""
    header = {key.lower(): array.item() for key, array in arrays.items() if array.size == 1}
    notes: tuple[str, ...] = ()
    if name is None and (name := next((key for key in ("Y", "Y1") if key in arrays), None)):
        if arrays[name].squeeze().ndim < 2 and arrays[name].dtype.kind != "c":
            if arrays[name].dtype.kind in "iu":
                raise InputError("Y holds integers, as a symbol table does. Save a time recording.")
            layout = layout or "real"
        if name != "Y" or len(variables.signals(arrays)) > 1:
            notes = (f"The samples are those of {name}; FILE:NAME gives another variable.",)
    plain = variables.choose(arrays, name, layout, "MATLAB")
    if not any(key in header for key in _FIELDS):
        return replace(plain, notes=notes + plain.notes)
    return _recording(plain.samples, header, ".mat", notes + plain.notes)


def is_text(lines: Sequence[str]) -> bool:
    """Whether text is a `.csv` or `.txt` recording."""
    return not _text_header(lines)[1].keys().isdisjoint(_FIELDS)


def _text_header(lines: Sequence[str]) -> tuple[int, dict[str, str]]:
    mark, header = table.find_marker(lines, "Y") or 0, {}
    for line in table.head(lines)[:mark]:
        if field := re.match(r"""[\s,;"']*(\w+)["' ]*[\t,; ](.*)""", line):
            value = re.split(r'[\t,;][" ]?[^\W\d]', field[2])[0]  # a remark may follow
            header[field[1].lower()] = value.strip(" \t,;\"'").replace(",", ".")
    return mark, header


def decode_text(lines: Sequence[str]) -> Recording:
    """Read the fields, and the rows below the line `Y`."""
    mark, header = _text_header(lines)
    start, first = next(table.filled(lines, mark + 1), (len(lines), ""))
    separator = table.separator_of(lines, start)
    columns, width = table.number_columns(first, separator)
    if len(columns) == 1 and header.get("inputzoom", "").lower() not in ("true", "1"):
        values = table.read_columns(lines, start, separator, columns, width)
        return _recording(fields.combine(values[:, 0]), header, "text", (fields.REAL_NOTE,))
    if len(columns) != 2:
        columns, width = [0, 1], 2  # so that the row is named as damaged
    values = table.read_columns(lines, start, separator, columns, width)
    return _recording(fields.combine(values[:, 0], values[:, 1]), header, "text", ())


def _recording(
    samples: Array, header: Mapping[str, object], form: str, notes: tuple[str, ...]
) -> Recording:
    if fields.number(header.get("xdomain", _TIME_DOMAIN), "XDomain") == _FREQUENCY_DOMAIN:
        raise InputError(
            "It holds a spectrum (XDomain is 1), not samples in time. Save a recording or the "
            "main time trace."
        )
    rate_hz = None
    if "xdelta" in header:
        # Fifteen digits undo the rounding in 1 / (1 / rate).
        rate_hz = float(f"{1 / fields.positive(header['xdelta'], 'XDelta'):.15g}")
    if header.get("dataoverload") in (1, "1", "TRUE"):
        notes += (Doubt("The analyzer marked this recording as overloaded."),)
    return Recording(
        samples,
        rate_hz,
        fields.number(header.get("inputcenter", 0), "InputCenter") or None,
        f"Keysight VSA {form}",
        "volts rms" if fields.REAL_NOTE in notes else "volts peak",
        fields.positive(header.get("inputrefimped", 50), "InputRefImped"),
        notes,
    )
