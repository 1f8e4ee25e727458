"""NumPy `.npy` arrays of numbers. Only the header is interpreted, so nothing is unpickled."""

import io
import math
import warnings

import numpy as np
from numpy.lib import format as npy_format

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.raw import pair_up
from instruments.formats.recording import Recording
from instruments.waveform import Array


def decode(data: bytes, layout: str | None) -> Recording:
    """Read a complex vector, real I and Q as two columns or rows, or what `layout` says."""
    array = _array(data).squeeze()
    is_complex = array.dtype.kind == "c"
    notes: tuple[str, ...] = ()
    if is_complex and (array.ndim <= 1 or (array.ndim == 2 and layout == "blocks")):
        samples = array.astype(np.complex64 if array.itemsize == 8 else np.complex128).reshape(-1)
    elif not is_complex and array.ndim == 2 and 2 in array.shape:
        i, q = array.T if array.shape[1] == 2 else array
        samples = fields.combine(i, q)
    elif not is_complex and array.ndim == 1 and layout == "real":
        samples, notes = fields.combine(array), (fields.REAL_NOTE,)
    elif not is_complex and array.ndim == 1 and layout and array.size % 2 == 0:
        samples = pair_up(array, layout)
    else:
        options = (
            "--layout blocks if its rows follow each other in time"
            if is_complex
            else "--layout interleaved, blocks (every I, then every Q) or real for one row"
        )
        raise InputError(
            f"The layout of a {array.dtype.name} array of shape {array.shape} is ambiguous. "
            f"Save one complex vector, or pass {options}."
        )
    return Recording(samples, format=".npy", notes=notes)


def _array(data: bytes) -> Array:
    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            if npy_format.read_magic(file) == (1, 0):
                shape, fortran, dtype = npy_format.read_array_header_1_0(file)
            else:
                shape, fortran, dtype = npy_format.read_array_header_2_0(file)
    except Exception as error:  # the header is Python source, whose parser fails in many ways
        raise InputError(
            "Its header is truncated or is not NumPy's. Save the array again with numpy.save."
        ) from error
    if dtype.hasobject:
        raise InputError(
            "It holds pickled Python objects, which are never loaded because they can run code. "
            "Save a plain complex array."
        )
    if dtype.kind not in "iufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise InputError(f"Its type {dtype!s:.60} is not one for samples. Save a complex array.")
    count, body = math.prod(shape), memoryview(data)[file.tell() :]
    if count == 0:
        return np.empty(0, np.complex64)
    if len(shape) > 8 or min(shape, default=1) < 0 or len(body) != count * dtype.itemsize:
        raise InputError(
            f"Its header gives the shape {shape!s:.60}, but {len(body):,} bytes follow, so it is "
            f"truncated or damaged. {fields.COPY_AGAIN}"
        )
    fields.check_count(count if dtype.kind == "c" else count // 2)
    array = np.frombuffer(body, dtype)
    return array.reshape([int(n) for n in shape], order="F" if fortran else "C")
