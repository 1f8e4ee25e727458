"""Keysight 89600 VSA recordings: named fields and the samples `Y`, as `.mat` or as text."""

import re
from collections.abc import Mapping, Sequence
from typing import BinaryIO

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields, matlab, table
from instruments.formats.recording import Recording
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


def decode_mat(data: bytes) -> Recording:
    """Read `Y`, or else the file's only complex vector."""
    variables = matlab.read_variables(data)
    header = {name.lower(): array.item() for name, array in variables.items() if array.size == 1}
    vectors = [name for name, item in variables.items() if item.dtype.kind == "c" and item.size > 1]
    names = [name for name in ("Y", "Y1") if name in variables][:1] or vectors
    notes: tuple[str, ...] = ()
    if len(names) != 1:
        raise InputError(
            f"It has no variable Y, and {len(vectors)} complex arrays; it may be truncated. "
            "Save the samples as Y and the sample interval as XDelta."
        )
    if (name := names[0]) != "Y":
        notes = (f"There is no variable Y, so the samples are those of {name!r:.70}.",)
    array = variables[name]
    if array.squeeze().ndim > 1:
        raise InputError(f"{name!r:.70} has the shape {array.shape}. Save one complex vector.")
    if array.dtype.kind in "iu":
        raise InputError("Y holds integers, as a symbol table does. Save a time recording.")
    if array.dtype.kind != "c":
        array, notes = fields.combine(array.reshape(-1)), (*notes, fields.REAL_NOTE)
    return _recording(array.reshape(-1), header, ".mat", notes)


def decode_text(lines: Sequence[str]) -> Recording | None:
    """Read a `.csv` or `.txt` recording, or give None if the text is not one."""
    mark, header = table.find_marker(lines, "Y"), {}
    for line in table.head(lines)[: mark or 0]:
        if field := re.match(r"""[\s,;"']*(\w+)["' ]*[\t,; ](.*)""", line):
            value = re.split(r'[\t,;][" ]?[^\W\d]', field[2])[0]  # a remark may follow
            header[field[1].lower()] = value.strip(" \t,;\"'").replace(",", ".")
    if mark is None or not any(name in header for name in _FIELDS):
        return None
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
    if not any(name in header for name in _FIELDS):
        return Recording(samples, format="MATLAB", notes=notes)
    rate_hz = None
    if "xdelta" in header:
        # Fifteen digits undo the rounding in 1 / (1 / rate).
        rate_hz = float(f"{1 / fields.positive(header['xdelta'], 'XDelta'):.15g}")
    if header.get("dataoverload") in (1, "1", "TRUE"):
        notes += ("The analyzer marked this recording as overloaded.",)
    return Recording(
        samples,
        rate_hz,
        fields.number(header.get("inputcenter", 0), "InputCenter") or None,
        f"Keysight VSA {form}",
        "volts rms" if fields.REAL_NOTE in notes else "volts peak",
        fields.positive(header.get("inputrefimped", 50), "InputRefImped"),
        notes,
    )
