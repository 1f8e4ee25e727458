"""The spectrum and ACLR of a recording, which unlike a simulated frame is no whole period."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from instruments.waveform import Array, Waveform

if TYPE_CHECKING:
    from testbench.recordings.alignment import Alignment

_BINS_PER_CHANNEL = 512
_SEGMENT_RANGE = (2048, 1 << 20)
_FEWEST_SAMPLES = 256
"""At a rate equal to the channels' spacing."""


def power_spectrum(waveform: Waveform, bandwidth_hz: float | None = None) -> tuple[Array, Array]:
    """Rising frequencies and the power density at each, by Welch's method.

    Hann segments overlap by three quarters, so that every sample away from the ends weighs the
    same. They put at least 512 bins across `bandwidth_hz` where the record is long enough.
    """
    from scipy import fft

    samples, rate_hz = waveform.stream, waveform.rate_hz
    wanted = _BINS_PER_CHANNEL * rate_hz / (bandwidth_hz or rate_hz)
    length = min(1 << math.ceil(math.log2(np.clip(wanted, *_SEGMENT_RANGE))), samples.size)
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    count = math.ceil(4 * (samples.size - length) / length) + 1
    starts = np.linspace(0, samples.size - length, count).round().astype(int)
    segments = np.lib.stride_tricks.sliding_window_view(samples, length)
    total = np.zeros(length)
    for batch in np.array_split(starts, min(count, count * length // (1 << 18) + 1)):
        total += (np.abs(fft.fft(segments[batch] * window, overwrite_x=True)) ** 2).sum(axis=0)
    density = total / (count * rate_hz * np.sum(window**2))
    return fft.fftshift(fft.fftfreq(length, 1 / rate_hz)), fft.fftshift(density)


def aligned_aclr(
    capture: Waveform, alignment: Alignment, width_hz: float, spacing_hz: float, notes: list[str]
) -> tuple[float | None, float | None]:
    """Lower and upper ACLR of the good stretches as recorded, in channels that follow the carrier.

    Their mean and the recorder's own image are taken out. `notes` is told why a side is None.
    """
    rate_hz, reach_hz = capture.rate_hz, spacing_hz + width_hz / 2
    needed_hz = 2 * (reach_hz + abs(alignment.cfo_hz))
    edges_hz = [abs(alignment.cfo_hz + side * reach_hz) for side in (-1, 1)]
    held = [2 * max(edge_hz, reach_hz) <= rate_hz for edge_hz in edges_hz]
    parts = [
        (samples, segment.gain)
        for segment in alignment.segments
        if (samples := capture.stream[segment.recorded]).size * spacing_hz / rate_hz
        >= _FEWEST_SAMPLES
    ]
    if not any(held):
        notes.append(f"ACLR was not measured: it needs at least {needed_hz / 1e6:.3g} MS/s.")
        return None, None
    if alignment.found("filter"):
        notes.append("ACLR was not measured, because of that filter.")
        return None, None
    if not parts:
        notes.append("ACLR was not measured: the recording is too short to resolve the channels.")
        return None, None
    if not all(held):
        notes.append(
            f"The {'upper' if held[0] else 'lower'} ACLR was not measured: that channel lies "
            f"beyond the recorded band. Centre the signal, or record at {needed_hz / 1e6:.3g} MS/s."
        )
    if any(fits and edge > 0.4 * rate_hz for fits, edge in zip(held, edges_hz, strict=True)):
        notes.append(
            "The adjacent channels reach beyond 0.4 of the recording's rate, where an analyzer's "
            f"filter rolls off, so ACLR may read high. Record at {needed_hz / 0.8e6:.3g} MS/s."
        )
    powers = np.zeros(3)
    for samples, gain in parts:
        mended = alignment.mended(samples - samples.mean())
        frequencies_hz, density = power_spectrum(Waveform(mended, rate_hz), width_hz)
        for side in (-1, 0, 1):
            away_hz = (frequencies_hz - alignment.cfo_hz - side * spacing_hz) % rate_hz
            inside = np.minimum(away_hz, rate_hz - away_hz) <= width_hz / 2
            powers[side + 1] += density[inside].sum() / density.size * samples.size / gain**2
    lower, upper = (
        10 * math.log10(powers[1] / power) if fits and power else None
        for fits, power in zip(held, powers[::2], strict=True)
    )
    return lower, upper
