"""Reading any supported file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from instruments.errors import InputError
from instruments.formats import columns, fields, sdr, sweeps, table, text, traces, variables, vsa
from instruments.formats.names import (
    BARE,
    PAIR,
    READABLE,
    SAMPLE_TYPES,
    TEXT,
    FilePath,
    exists,
    extension,
    parts,
)
from instruments.formats.recording import Recording, Trace
from instruments.storage import holds_text, read_bytes, read_text, require_file

_ARRAYS = (".mat", ".npy", ".npz", ".h5", ".hdf5")
_ORDERS = ("interleaved", "blocks", "iq", "qi", "real")
_LAYOUTS_OF = {
    ".iqw": _ORDERS[:2],
    **dict.fromkeys((*_ARRAYS, ".wav"), _ORDERS),
    **dict.fromkeys((*BARE, *SAMPLE_TYPES), (*sdr.TYPES, *sdr.BYTE_ORDERS)),
    **dict.fromkeys(TEXT, (*_ORDERS, *columns.HERTZ)),
}
LAYOUTS = tuple(dict.fromkeys(name for names in _LAYOUTS_OF.values() for name in names))


def read_file(
    path: FilePath, *, rate_hz: float | None = None, layout: str | None = None
) -> Recording | Trace:
    """Read I/Q samples or a swept trace; the extension names the format.

    `path` may be FILE:NAME for one variable or column, or I,Q for two files. `rate_hz` supplies
    or overrides the sample rate. `layout`, one of `LAYOUTS`, settles what the file leaves open.
    Whatever was inferred or overridden is in the result's `notes`.
    """
    if rate_hz is not None and not 1e-30 <= rate_hz <= 1e30:
        raise InputError(f"--rate must be a positive number of Hz, not {rate_hz}.")
    if layout is not None and (layout := layout.lower()) not in LAYOUTS:
        raise InputError(f"--layout must be one of {', '.join(LAYOUTS)}, not {layout!r}.")
    notes = []
    if len(halves := parts(path)) == 1:
        item = _read(*halves[0], layout)
    else:
        i, q = (_read(*half, variables.RAIL) for half in halves)
        assert isinstance(i, Recording) and isinstance(q, Recording)
        with _about(Path(path)):
            item = replace(i, samples=variables.joined(i.samples, q.samples))
        item = replace(item, notes=tuple(note for note in i.notes if note != fields.REAL_NOTE))
        notes += [f"--layout {layout} does not apply to I,Q and was not used."] * bool(layout)
        if [variables.role(name or file.stem) for file, name in halves] == ["q", "i"]:
            notes.append("The first half is read as I, though its name says Q. I comes first.")

    if rate_hz is not None and isinstance(item, Trace):
        notes.append("A swept trace has no sample rate, so --rate was not used.")
    elif rate_hz is not None and isinstance(item, Recording):
        if item.rate_hz is not None and not math.isclose(item.rate_hz, rate_hz, rel_tol=1e-9):
            notes.append(f"--rate {rate_hz:.12g} Hz overrides the file's {item.rate_hz:.12g} Hz.")
        kept = tuple(note for note in item.notes if "pass --rate" not in note)
        item = replace(item, rate_hz=float(rate_hz), notes=kept)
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


def read_contents(path: Path, name: str | None) -> list[sweeps.Sweep] | variables.Arrays:
    """A file's power sweeps if it has any, or else its named arrays, of which it may have none."""
    suffix = _format(path)
    with _about(path):
        if suffix in _ARRAYS:
            arrays = _arrays(path, suffix)
            return sweeps.from_arrays(arrays, name) or arrays
        if suffix not in TEXT or vsa.is_text(lines := _lines(path)):
            return {}
        found = columns.find_table(lines)
        if curves := found and sweeps.from_table(found, name):
            return curves
        return {} if found and traces.axis(found, None) is not None else text.arrays(lines)[0]


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # values that overflow are refused later
            yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


def _format(path: Path) -> str:
    """The extension, but for a `.dat`, which stands for text or for bare samples."""
    if require_file(path, fields.MAX_BINARY_BYTES) == 0:
        raise InputError(f"{path} is empty. {fields.COPY_AGAIN}")
    suffix = extension(path, READABLE)
    if suffix in (".dat", *BARE):
        return ".txt" if holds_text(path) else ".raw" if suffix == ".dat" else suffix
    return suffix


def _read(path: Path, name: str | None, layout: str | None) -> Recording | Trace:
    suffix, notes = _format(path), []
    if layout not in (None, variables.RAIL, *_LAYOUTS_OF.get(suffix, ())):
        notes.append(f"--layout {layout} does not apply to this file and was not used.")
        layout = None
    with _about(path):
        if name is not None and suffix not in (*TEXT, *_ARRAYS, ".wav"):
            raise InputError(f"It has no variables or columns. Leave out :{name:.40}.")
        item = _decode(path, suffix, name, layout)
        if isinstance(item, Recording):
            fields.check_samples(item.samples)
            if not exists(Path(f"{path}.reference.json")):  # an export's own rate outranks a name
                item = sdr.with_name(item, path.stem)
    return replace(item, notes=(*item.notes, *notes))


def _decode(path: Path, suffix: str, name: str | None, layout: str | None) -> Recording | Trace:
    from instruments.formats import iqtar, raw, sigmf, wv

    if suffix in PAIR:
        return sigmf.read_pair(path)
    if suffix in TEXT:
        return _decode_text(_lines(path), name, layout)
    if suffix == ".mat":
        return vsa.decode_mat(_arrays(path, suffix), name, layout)
    if suffix in _ARRAYS:
        return variables.choose(_arrays(path, suffix), name, layout, suffix)
    data = read_bytes(path, fields.MAX_BINARY_BYTES)
    match suffix:
        case ".wv":
            return wv.decode(data)
        case ".iq.tar" | ".tar":  # browsers rename a second download to "name.iq (1).tar"
            return iqtar.decode(data)
        case ".sigmf":
            return sigmf.decode_archive(data)
        case ".iqw":
            return raw.decode_iqw(data, None if layout == variables.RAIL else layout)
        case ".wav":
            return sdr.decode_wav(data, name, layout)
        case _:
            return sdr.decode(data, suffix, layout)


def _decode_text(lines: list[str], name: str | None, layout: str | None) -> Recording | Trace:
    if name is None and vsa.is_text(lines):
        return vsa.decode_text(lines)
    samples = layout in (*_ORDERS, variables.RAIL) or "," in (name or "")
    found = None if samples else columns.find_table(lines)
    if found and sweeps.is_sweep(found.names):
        raise InputError(
            "It is a power sweep, not I/Q samples. `testbench fit FILE --out MODEL.json` makes an "
            "amplifier model of it."
        )
    if found and {"i", "q"} <= set(map(variables.role, found.names)):
        found = None
    return (found and traces.decode(found, name, layout)) or text.decode(lines, name, layout)


def _lines(path: Path) -> list[str]:
    return table.split_lines(read_text(path, fields.MAX_TEXT_BYTES))


def _arrays(path: Path, suffix: str) -> variables.Arrays:
    from instruments.formats import matlab, npy

    data = read_bytes(path, fields.MAX_BINARY_BYTES)
    if suffix == ".npy":
        return {"": npy.decode(data)}
    return npy.decode_archive(data) if suffix == ".npz" else matlab.read_variables(data)
