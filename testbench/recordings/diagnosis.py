"""What a recording's own spectrum and amplitudes say about how it was made."""

import numpy as np

from instruments.waveform import Array, Waveform

_SPECTRUM_SAMPLES = 1 << 16
_BINS = 256
_HOP = 241
"""A prime, so that the window does not always fall on the same part of a block."""
_HINT_SAMPLES = 16 * _BINS
_LIKE_NOISE = (
    "Its spectrum is flat, like noise. Check that RF is on, the cables, the centre frequency, "
    "and which file was played."
)


def occupied_band(waveform: Waveform, *, above_noise: bool = False) -> tuple[float, float] | None:
    """The edges in Hz of a flat spectrum whose middle 90% of power lies where the waveform's does.

    With `above_noise`, a flat floor is taken off first, and None means that nothing else is there.
    """
    stream = waveform.stream
    start = max(0, (stream.size - _SPECTRUM_SAMPLES) // 2)
    stream = stream[start : start + _SPECTRUM_SAMPLES]
    bins = min(_BINS, stream.size)
    rows = np.lib.stride_tricks.sliding_window_view(stream - stream.mean(), bins)[::_HOP]
    window = np.hanning(bins + 2)[1:-1] if len(rows) > 1 else 1.0
    power = np.fft.fftshift((np.abs(np.fft.fft(rows * window)) ** 2).mean(axis=0))
    if above_noise:
        floor = np.quantile(power, 0.1) * (1 + 8 / np.sqrt(len(rows)))
        rest = np.maximum(power - floor, 0)
        power = rest if rest.sum() > 0.1 * power.sum() else np.zeros(bins)
    if not power.any():
        return None
    edges_hz = (np.arange(bins) - bins // 2 + 0.5) * waveform.rate_hz / bins
    low, high = map(float, np.interp([0.05, 0.95], np.cumsum(power) / power.sum(), edges_hz))
    return low - (high - low) / 18, high + (high - low) / 18


def spectrum_hint(capture: Waveform, expected_hz: tuple[float, float], matched: bool) -> str | None:
    """Say why a recording's spectrum does not fit the band `expected_hz`, if it does not.

    A recording that `matched` in part has the right rate and centre, unless it is a tone.
    """
    if capture.samples.size < _HINT_SAMPLES:
        return None
    band = occupied_band(capture, above_noise=True)
    if band is None:
        return None if matched else _LIKE_NOISE
    width, expected = band[1] - band[0], expected_hz[1] - expected_hz[0]
    offset = (sum(band) - sum(expected_hz)) / 2
    if width <= 6 * capture.rate_hz / _BINS < expected / 2:
        return "It holds a single tone: check that the generator's ARB and modulation are on."
    if matched:
        return None
    if abs(width / expected - 1) > 0.04:
        return (
            f"Its signal is {width / 1e6:.3g} MHz wide where the reference is "
            f"{expected / 1e6:.3g} MHz, so the stated rate of {capture.rate_hz / 1e6:.6g} MS/s "
            f"may be wrong: about {capture.rate_hz * expected / width / 1e6:.3g} MS/s would fit. "
            "Check --rate, the generator's sample clock, and which file was played."
        )
    if abs(offset) > 0.03 * expected:
        return (
            f"Its signal lies {offset / 1e6:+.2g} MHz from the centre: set the analyzer to the "
            "generator's frequency, and check which file was played."
        )
    return None


def clipped_share(samples: Array, periods: float) -> float:
    """The share of samples piled up at a limit of I, of Q or of the magnitude; 0 if none is.

    A clean recording reaches its largest value once in each of its `periods`.
    """
    shares = [0.0]
    for part in (np.real, np.imag, np.abs):
        values = part(samples)
        share = 0.0
        for sign, limit in ((1, values.max()), (-1, -values.min())):
            close = sign * values[values > 0.97 * limit if sign > 0 else values < -0.97 * limit]
            at_limit = np.count_nonzero(close >= 0.9995 * limit)
            if limit > 0 and at_limit > max(3 * (periods + 1), close.size / 3):
                share += at_limit / samples.size
        shares.append(share)
    return max(shares)
