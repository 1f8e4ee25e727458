"""Keysight ARB `.bin` waveforms: big-endian 16-bit I and Q with no header."""

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.levels import FULL_SCALE, Encoded, to_integers
from instruments.formats.recording import Recording
from instruments.waveform import Array, Waveform

MIN_SAMPLES = 60


def encode(waveform: Waveform, *, headroom_db: float | None = 0.0) -> Encoded:
    """The bytes of a file or an upload: an even count of at least 60 samples."""
    pairs, levels = to_integers(waveform, headroom_db, least=MIN_SAMPLES, multiple=2)
    return Encoded(**vars(levels), payload=pairs.astype(">i2").tobytes())


def decode(data: bytes, layout: str | None) -> Recording:
    """Read either byte order, since Keysight uses `.bin` for both."""
    pairs = fields.unpack(data, ">i2", 2)
    notes: tuple[str, ...] = ()
    if layout is None and data:
        layout = _byte_order(pairs[:: len(pairs) // (1 << 20) + 1], pairs[: 1 << 20])
        notes = (f"Read as {layout}, which the values fit; --layout overrides this.",)
    if layout == "little-endian":
        pairs = pairs.view("<i2")
    samples = fields.combine(pairs[:, 0], pairs[:, 1], 1 / FULL_SCALE)
    return Recording(samples, format="Keysight .bin", scale="full scale", notes=notes)


def _byte_order(spread: Array, run: Array) -> str:
    """Swapped bytes look like white noise that fills the I/Q square, corners and all."""
    swapped = spread.view("<i2")
    if _within_circle(spread):
        # Values under 8 bits stay inside the circle when swapped, but show a sign-only byte.
        weak = swapped.min() >= -128 and swapped.max() < 128 and np.unique(swapped).size > 4
        return "little-endian" if weak else "big-endian"
    big, little = (np.abs(np.diff(v.astype(float), axis=0)).sum() for v in (run, run.view("<i2")))
    if len(run) >= 16 and big < 0.5 * little:
        return "big-endian"
    if _within_circle(swapped) or (len(run) >= 16 and little < 0.5 * big):
        return "little-endian"
    raise InputError(
        "Its byte order is ambiguous: the values do not show it. Pass --layout big-endian "
        "(generators, N5106A) or --layout little-endian (N5110A). For 32-bit floats from "
        "GNU Radio, rename the file to .cf32."
    )


def _within_circle(pairs: Array) -> bool:
    """Whether enough samples to rule out chance all keep within full scale."""
    magnitudes = np.hypot(pairs[:, 0], pairs[:, 1], dtype=float)
    return len(pairs) >= MIN_SAMPLES and bool(magnitudes.max() <= FULL_SCALE + 2)
