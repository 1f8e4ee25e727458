"""Reading any supported file. The formats load on first use, to keep start-up quick."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.names import PAIR, READABLE, FilePath, extension
from instruments.formats.recording import Recording, Trace
from instruments.storage import read_bytes, read_text, require_file

_TEXT = (".csv", ".txt", ".tsv", ".dat")
_LAYOUTS_OF = {
    ".iqw": ("interleaved", "blocks"),
    ".npy": ("interleaved", "blocks", "real"),
    ".bin": ("big-endian", "little-endian"),
    **dict.fromkeys(_TEXT, ("iq", "qi", "real")),
}
LAYOUTS = tuple(dict.fromkeys(name for names in _LAYOUTS_OF.values() for name in names))


def read_file(
    path: FilePath, *, rate_hz: float | None = None, layout: str | None = None
) -> Recording | Trace:
    """Read I/Q samples or a swept trace; the extension names the format.

    `rate_hz` supplies or overrides the sample rate. `layout`, one of `LAYOUTS`, settles what the
    file leaves open. Whatever was inferred or overridden is in the result's `notes`.
    """
    path = Path(path)
    if rate_hz is not None and not 1e-30 <= rate_hz <= 1e30:
        raise InputError(f"--rate must be a positive number of Hz, not {rate_hz}.")
    if layout is not None and (layout := layout.lower()) not in LAYOUTS:
        raise InputError(f"--layout must be one of {', '.join(LAYOUTS)}, not {layout!r}.")
    if require_file(path, fields.MAX_BINARY_BYTES) == 0:
        raise InputError(f"{path} is empty. {fields.COPY_AGAIN}")
    suffix = extension(path, READABLE)
    notes = []
    if layout is not None and layout not in _LAYOUTS_OF.get(suffix, ()):
        notes.append(f"--layout {layout} does not apply to {suffix} files and was not used.")
        layout = None
    try:
        with np.errstate(all="ignore"):  # values that overflow are refused just below
            item = _read(path, suffix, layout)
        if isinstance(item, Recording):
            fields.check_samples(item.samples)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from error

    if rate_hz is not None and isinstance(item, Trace):
        notes.append("A swept trace has no sample rate, so --rate was not used.")
    elif rate_hz is not None and isinstance(item, Recording):
        if item.rate_hz is not None and not math.isclose(item.rate_hz, rate_hz, rel_tol=1e-9):
            notes.append(f"--rate {rate_hz:.12g} Hz overrides the file's {item.rate_hz:.12g} Hz.")
        item = replace(item, rate_hz=float(rate_hz))
    return replace(item, notes=(*item.notes, *notes))


def read_iq(
    path: FilePath, *, rate_hz: float | None = None, layout: str | None = None
) -> Recording:
    """Read I/Q samples as `read_file` does, and refuse a swept trace."""
    item = read_file(path, rate_hz=rate_hz, layout=layout)
    if isinstance(item, Trace):
        raise InputError(
            f"{path} is a swept trace: it holds levels against frequency, not I/Q samples. "
            "Save a recording from the analyzer's I/Q mode."
        )
    return item


def _read(path: Path, suffix: str, layout: str | None) -> Recording | Trace:
    from instruments.formats import arb, iqtar, npy, raw, sigmf, table, text, traces, vsa, wv

    if suffix in PAIR:
        return sigmf.read_pair(path)
    if suffix in _TEXT:
        lines = table.split_lines(read_text(path, fields.MAX_TEXT_BYTES))
        return traces.decode(lines) or vsa.decode_text(lines) or text.decode(lines, layout)
    data = read_bytes(path, fields.MAX_BINARY_BYTES)
    match suffix:
        case ".wv":
            return wv.decode(data)
        case ".bin":
            return arb.decode(data, layout)
        case ".iq.tar" | ".tar":  # browsers rename a second download to "name.iq (1).tar"
            return iqtar.decode(data)
        case ".sigmf":
            return sigmf.decode_archive(data)
        case ".mat":
            return vsa.decode_mat(data)
        case ".npy":
            return npy.decode(data, layout)
        case ".iqw":
            return raw.decode_iqw(data, layout)
        case _:
            return raw.decode_cf32(data)
