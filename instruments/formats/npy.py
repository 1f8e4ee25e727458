"""NumPy `.npy` and `.npz` arrays. Only the header is interpreted, so nothing is unpickled."""

import io
import math
import re
import warnings
import zipfile

import numpy as np
from numpy.lib import format as npy_format

from instruments.errors import InputError
from instruments.formats import fields
from instruments.waveform import Array


def decode_archive(data: bytes) -> dict[str, Array]:
    """The arrays of an `.npz` by name. Any that are not numbers are passed over."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            fields.check_expansion(len(members), sum(member.file_size for member in members))
            contents = {m.filename.removesuffix(".npy"): archive.read(m) for m in members}
    except InputError:
        raise
    except Exception as error:  # each kind of compression has its own
        raise InputError(f"It is truncated or is no .npz file. {fields.COPY_AGAIN}") from error
    numeric = re.compile(rb"'descr': '.[iufc]")
    return {name: decode(body) for name, body in contents.items() if numeric.search(body[:200])}


def decode(data: bytes) -> Array:
    """The array in a `.npy` file."""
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
