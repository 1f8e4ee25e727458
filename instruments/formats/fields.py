"""Size limits, and the checks on numbers and sample bytes that every reader shares."""

import math
import re
from collections.abc import Sequence

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array

MAX_SAMPLES = 50_000_000
MAX_BINARY_BYTES = 1_000_000_000
MAX_TEXT_BYTES = 200_000_000
MAX_METADATA_BYTES = 20_000_000
MAX_VARIABLES = 10_000
MAX_MAGNITUDE = 1e18  # the square still fits single precision

COPY_AGAIN = "Copy or save the file again."
REAL_NOTE = (
    "The file holds real samples, so Q is zero and the spectrum is symmetric. If they are only "
    "the I of a signal, its figures are wrong: give both halves, as in i.txt,q.txt."
)


def check_count(count: int) -> None:
    """Refuse more samples than the limit."""
    if count > MAX_SAMPLES:
        raise InputError(
            f"{count:,} samples are over the limit of {MAX_SAMPLES:,}. Use a shorter waveform."
        )


def check_expansion(variables: int, size_bytes: int) -> None:
    """Refuse a container with too many arrays, or too much in them once decompressed."""
    if variables > MAX_VARIABLES:
        raise InputError(f"It has over {MAX_VARIABLES:,} variables. Save only the recording.")
    if size_bytes > MAX_BINARY_BYTES:
        raise InputError(
            f"It expands past the limit of {MAX_BINARY_BYTES / 1e6:,.0f} MB. "
            "Save a shorter recording."
        )


def check_metadata_size(text: bytes | memoryview) -> None:
    """Refuse XML or JSON over the limit."""
    if len(text) > MAX_METADATA_BYTES:
        raise InputError(
            f"Its metadata is over the limit of {MAX_METADATA_BYTES / 1e6:g} MB. Check the file."
        )


def check_samples(samples: Array) -> None:
    """Refuse an empty row of samples, or one with values that no signal has."""
    if samples.size == 0:
        raise InputError("There are no samples. Record or generate the waveform again.")
    check_count(samples.size)
    with np.errstate(all="ignore"):
        bad = ~(np.abs(samples) <= MAX_MAGNITUDE)
    if bad.any():
        first = int(bad.argmax())
        cause = "too large to be a signal" if np.isfinite(samples[first]) else "NaN or infinite"
        raise InputError(
            f"Sample {first + 1:,} is {cause} ({int(bad.sum()):,} of {samples.size:,} are "
            "unusable). Check the data type and byte order, or make the waveform again."
        )


def number(value: object, name: str) -> float:
    """A finite number from a header field."""
    try:
        result = float(value) if isinstance(value, str | int | float) else math.nan
    except (ValueError, OverflowError):
        result = math.nan
    if isinstance(value, bool) or not math.isfinite(result):
        raise InputError(f"{name} should be a number, not {value!r:.40}. {COPY_AGAIN}")
    return result


def whole(value: object, name: str, least: int = 0) -> int:
    """A count from a header field."""
    result = number(value, name)
    if not (least <= result < 2**53 and result.is_integer()):
        raise InputError(
            f"{name} should be a whole number from {least}, not {value!r:.40}. {COPY_AGAIN}"
        )
    return int(result)


def positive(value: object, name: str) -> float:
    """A rate, interval or factor from a header field."""
    result = number(value, name)
    if not 1e-30 <= result <= 1e30:
        raise InputError(f"{name} should be a positive number, not {value!r:.40}. {COPY_AGAIN}")
    return result


def place(name: str, names: Sequence[str], what: str = "column") -> int:
    """The index of `name`: as spelt, else but for case, marks and unit, else as a count from 1."""
    for form in ("$^", r"[\W_]", r"[(\[].*|[\W_]"):
        wanted, *known = (
            re.sub(form, "", n if form == "$^" else n.lower()) for n in (name, *names)
        )
        if wanted and known.count(wanted) == 1:
            return known.index(wanted)
    if "column" in what and re.fullmatch("[0-9]{1,9}", name) and 1 <= int(name) <= len(names):
        return int(name) - 1
    choices = [n or str(index + 1) for index, n in enumerate(names)]
    raise InputError(f"It has no one {what} {name!r:.40}. Give one of: {listed(choices)}.")


def listed(items: Sequence[str], most: int = 12) -> str:
    """Items for a message, which stays short however many or long they are."""
    more = [f"and {len(items) - most:,} more"] * (len(items) > most)
    return "; ".join([f"{item:.60}" for item in items[:most]] + more)


def unpack(data: bytes | memoryview, dtype: str, width: int) -> Array:
    """View bytes as a table with `width` values for each instant."""
    size = np.dtype(dtype).itemsize * width
    if len(data) % size:
        raise InputError(
            f"{len(data):,} bytes of data are not a whole number of {size}-byte samples, so the "
            f"file is truncated or has another format. {COPY_AGAIN}"
        )
    check_count(len(data) // size)
    return np.frombuffer(data, dtype).reshape(-1, width)


def combine(i: Array, q: Array | float = 0.0, factor: float = 1.0) -> Array:
    """(I + jQ) · factor, in single precision where that loses nothing."""
    samples = np.empty(i.size, np.result_type(i.dtype, np.complex64))
    samples.real, samples.imag = i, q
    if factor != 1:
        samples *= factor
    return samples


def channel_notes(channels: int) -> tuple[str, ...]:
    """Say so if channels were left out."""
    return (f"The file holds {channels} channels; this is the first.",) if channels > 1 else ()
