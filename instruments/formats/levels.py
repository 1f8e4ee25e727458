"""Scaling a waveform for a file, and the levels of the values that result."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.errors import InputError
from instruments.formats.fields import check_count, check_samples
from instruments.formats.recording import Recording
from instruments.waveform import Array, Waveform

FULL_SCALE = 32767
MAX_HEADROOM_DB = 60.0


@dataclass(frozen=True)
class Levels:
    """The count of samples stored, and their RMS and peak vector magnitude (full scale is 1)."""

    samples: int
    repeats: int
    rms: float
    peak: float

    @property
    def crest_db(self) -> float:
        """Peak over RMS. A capture of zeros, which has no crest factor, gives NaN."""
        return 20 * math.log10(self.peak / self.rms) if self.rms else math.nan


@dataclass(frozen=True)
class Encoded(Levels):
    """The bytes that a generator takes, and their levels."""

    payload: bytes


def to_floats(waveform: Waveform, headroom_db: float | None) -> tuple[Array, Levels]:
    """Little-endian single-precision samples, with 1.0 as full scale."""
    values = _scaled(waveform, headroom_db).astype("<c8")
    return values, _measure(values, 1, 1)


def to_integers(
    waveform: Waveform, headroom_db: float | None, *, least: int = 1, multiple: int = 1
) -> tuple[Array, Levels]:
    """Rows of int16 I and Q, repeated whole to reach `least` samples and a `multiple`."""
    scaled = _scaled(waveform, headroom_db)
    if headroom_db is None and (peak := float(np.abs(scaled).max())) > 1 + 0.5 / FULL_SCALE:
        raise InputError(
            f"The samples peak at {peak:.6g} of full scale and would clip in 16 bits. "
            "Give a headroom so that they are scaled, or choose a floating-point format."
        )
    step = multiple // math.gcd(scaled.size, multiple)
    repeats = step * math.ceil(least / (scaled.size * step))
    check_count(scaled.size * repeats)
    counts = scaled.view(np.float64)
    counts *= FULL_SCALE
    np.clip(np.rint(counts, out=counts), -FULL_SCALE, FULL_SCALE, out=counts)
    levels = _measure(scaled, repeats, FULL_SCALE)
    if levels.peak == 0:
        raise InputError(
            "Every sample rounds to zero in 16 bits, so the waveform has no level. "
            "Give a headroom so that it is scaled, or choose a floating-point format."
        )
    return np.tile(counts.astype(np.int16).reshape(-1, 2), (repeats, 1)), levels


def _scaled(waveform: Waveform, headroom_db: float | None) -> Array:
    """A double-precision copy whose largest magnitude is `headroom_db` below 1."""
    if headroom_db is not None and not 0 <= headroom_db <= MAX_HEADROOM_DB:
        raise InputError(
            f"The headroom must be from 0 to {MAX_HEADROOM_DB:g} dB below full scale, not "
            f"{headroom_db:g}. Less would clip, and more would leave too few bits."
        )
    check_samples(waveform.stream)
    samples = waveform.stream.astype(np.complex128)
    if headroom_db is not None:
        peak = float(np.abs(samples).max())
        if peak < np.finfo(float).tiny:
            raise InputError("Every sample is zero, so there is no level to scale. Give a signal.")
        samples *= 10 ** (-headroom_db / 20) / peak
    return samples


def _measure(values: Array, repeats: int, full_scale: float) -> Levels:
    rms, peak = math.sqrt(Recording(values).mean_power), float(np.abs(values).max())
    return Levels(values.size * repeats, repeats, rms / full_scale, peak / full_scale)
