"""The numeric variables of a MATLAB file.

Level 5 is parsed here because `scipy.io.loadmat` trusts type codes and sizes: a damaged file can
crash the interpreter, and a compressed one can expand without bound.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.waveform import Array

MAX_VARIABLES = 10_000

_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_STORAGE[13] = "u8"
_MATRIX, _COMPRESSED, _COMPLEX_FLAG = 14, 15, 0x800
_NUMERIC_CLASSES = range(6, 16)
_DAMAGED = f"It is truncated, damaged or not a MATLAB file. {fields.COPY_AGAIN}"


def read_variables(data: bytes) -> dict[str, Array]:
    """Numeric arrays by name. Text, cells and structures are passed over."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            "It is an HDF5 (version 7.3) MATLAB file, which is not supported. "
            "Save it as a level 5 file: save(..., '-v7') in MATLAB."
        )
    if 0 in data[:4]:
        return _level_4(data)
    if (order := {b"IM": "<", b"MI": ">"}.get(data[126:128])) is None:
        raise InputError(_DAMAGED)
    try:
        return dict(_level_5(memoryview(data)[128:], order))
    except InputError:
        raise
    except (struct.error, zlib.error, ValueError, KeyError, IndexError) as error:
        raise InputError(_DAMAGED) from error


def _level_4(data: bytes) -> dict[str, Array]:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="error"):
            variables = loadmat(io.BytesIO(data))
    except Exception as error:  # pure Python at this level, but with no one type of error
        raise InputError(_DAMAGED) from error
    arrays = {name: item for name, item in variables.items() if isinstance(item, np.ndarray)}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "iufc"}


def _level_5(data: memoryview, order: str) -> Iterator[tuple[str, Array]]:
    room = fields.MAX_BINARY_BYTES
    for count, (kind, body) in enumerate(_elements(data, order)):
        if count == MAX_VARIABLES:
            raise InputError(f"It has over {MAX_VARIABLES:,} variables. Save only the recording.")
        if kind == _COMPRESSED:
            _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(body[:4096], 8))
            if (room := room - size) < 0:
                raise InputError(
                    f"It expands past the limit of {fields.MAX_BINARY_BYTES / 1e6:,.0f} MB. "
                    "Save a shorter recording."
                )
            stream = zlib.decompressobj()
            inflated = stream.decompress(body, size + 16)
            if not stream.eof:
                raise InputError(_DAMAGED)
            kind, body = next(_elements(memoryview(inflated), order))
        if kind != _MATRIX:
            raise InputError(_DAMAGED)
        if body and (variable := _matrix(body, order)):
            yield variable


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Each (type, content). Up to four bytes of content may share eight with their tag."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:
            kind, size, start, following = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            following = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise InputError(_DAMAGED)
        yield kind, data[start : start + size]
        position = following


def _matrix(body: memoryview, order: str) -> tuple[str, Array] | None:
    (flags,) = struct.unpack_from(order + "I", body, 8)
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return None
    _, (_, dimensions), (_, name), *stored = islice(_elements(body, order), 5)
    shape = np.frombuffer(dimensions[:128], order + "i4").tolist()
    parts = [np.frombuffer(content, order + _STORAGE[kind]) for kind, content in stored]
    if any(part.size != math.prod(shape) for part in parts):
        raise InputError(_DAMAGED)
    fields.check_count(parts[0].size)
    array = fields.combine(parts[0], parts[1]) if flags & _COMPLEX_FLAG else parts[0]
    return bytes(name).decode("latin-1"), array.reshape(shape, order="F")
