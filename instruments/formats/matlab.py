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

_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_STORAGE[13] = "u8"
_MATRIX, _COMPRESSED, _COMPLEX_FLAG = 14, 15, 0x800
_STRUCTURE, _NUMERIC_CLASSES = 2, range(6, 16)
_MAX_DEPTH = 8
_DAMAGED = f"It is truncated, damaged or not a MATLAB file. {fields.COPY_AGAIN}"


def read_variables(data: bytes) -> dict[str, Array]:
    """Numeric arrays by name, as `a.b` within a structure. Text and cells are passed over."""
    if data.startswith(b"MATLAB 7.3") or b"\x89HDF" in (data[:4], data[512:516]):
        return _hdf5(data)
    if 0 in data[:4]:
        return _level_4(data)
    if (order := {b"IM": "<", b"MI": ">"}.get(data[126:128])) is None:
        raise InputError(_DAMAGED)
    try:
        variables = dict(islice(_level_5(memoryview(data)[128:], order), fields.MAX_VARIABLES + 1))
    except InputError:
        raise
    except (struct.error, zlib.error, ValueError, KeyError, IndexError) as error:
        raise InputError(_DAMAGED) from error
    fields.check_expansion(len(variables), 0)
    variables.pop("", None)  # MATLAB's own store for function handles and objects
    return variables


def _hdf5(data: bytes) -> dict[str, Array]:
    """Version 7.3. Only what the file itself stores is read, never a link or outside data."""
    import h5py

    variables: dict[str, Array] = {}
    size = 0

    def visit(name: str, item: object) -> None:
        nonlocal size
        if name.startswith("#") or not isinstance(item, h5py.Dataset) or not item.size:
            return
        halves = item.dtype.names == ("real", "imag")
        text = item.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in item.attrs
        if text or item.external or item.is_virtual or not (halves or item.dtype.kind in "iufc"):
            return
        fields.check_expansion(len(variables), size := size + item.nbytes)
        array = np.asarray(item)
        if halves:
            array = fields.combine(array["real"].ravel(), array["imag"].ravel()).reshape(item.shape)
        variables[name.replace("/", ".")] = array.T if "MATLAB_class" in item.attrs else array

    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            file.visititems(visit)
    except InputError:
        raise
    except Exception as error:
        raise InputError(_DAMAGED) from error
    return variables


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
    expanded = 0
    for count, (kind, body) in enumerate(_elements(data, order), 1):
        fields.check_expansion(count, 0)
        if kind == _COMPRESSED:
            _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(body[:4096], 8))
            fields.check_expansion(count, expanded := expanded + size)
            stream = zlib.decompressobj()
            inflated = stream.decompress(body, size + 16)
            if not stream.eof:
                raise InputError(_DAMAGED)
            kind, body = next(_elements(memoryview(inflated), order))
        if kind != _MATRIX:
            raise InputError(_DAMAGED)
        yield from _matrix(body, order)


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


def _matrix(body: memoryview, order: str, *within: str) -> Iterator[tuple[str, Array]]:
    """An array, or those in a structure. `within` names the structures and field that hold it."""
    flags = struct.unpack_from(order + "I", body, 8)[0] if body else 0
    if flags & 0xFF not in (_STRUCTURE, *_NUMERIC_CLASSES) or len(within) > _MAX_DEPTH:
        return
    elements = _elements(body, order)
    _, (_, dimensions), (_, own), *stored = islice(elements, 5)
    shape = np.frombuffer(dimensions[:128], order + "i4").tolist()
    path = within or (bytes(own).decode("latin-1"),)
    if flags & 0xFF == _STRUCTURE:
        (_, width), (_, packed) = stored
        step = struct.unpack(order + "I", width)[0]
        keys = [bytes(packed[n : n + step]).split(b"\0")[0] for n in range(0, len(packed), step)]
        for n, (_, field) in enumerate(islice(elements, fields.MAX_VARIABLES * bool(keys))):
            last = path[-1] + f"({n // len(keys) + 1})" * (math.prod(shape) > 1)
            key = keys[n % len(keys)].decode("latin-1")
            yield from _matrix(field, order, *path[:-1], last, key)
        return
    parts = [np.frombuffer(content, order + _STORAGE[kind]) for kind, content in stored]
    if any(part.size != math.prod(shape) for part in parts):
        raise InputError(_DAMAGED)
    fields.check_count(parts[0].size)
    array = fields.combine(parts[0], parts[1]) if flags & _COMPLEX_FLAG else parts[0]
    yield ".".join(path), array.reshape(shape, order="F")
