"""What a recording's own spectrum and amplitudes say about it, with no reference."""

import numpy as np
from scipy import fft

from instruments.waveform import Array, Waveform

_BINS = 256
_FRAMES = 256
_HINT_SAMPLES = 16 * _BINS
_LIKE_NOISE = (
    "Its spectrum is flat, like noise. Check that RF is on, the cables, the centre frequency, "
    "and which file was played."
)


def block_powers(samples: Array, length: int) -> Array:
    """The variance of each whole block of `length` samples, so that DC does not count."""
    blocks = samples[: samples.size // length * length].reshape(-1, length)
    powers = np.vecdot(blocks, blocks).real / length - np.abs(blocks.mean(axis=1)) ** 2
    return np.maximum(powers, 0).astype(float)


def loud_places(samples: Array, length: int) -> list[float]:
    """Where `length` samples may hold a signal: the middle of the energy first, then elsewhere."""
    if samples.size < 4 * length:
        return [(samples.size - 1) / 2]
    powers = block_powers(samples, length)
    above = powers - np.quantile(powers, 0.1)
    bursty = powers.max() > 2.5 * np.median(powers)
    energy = np.cumsum(above**2 if bursty and np.median(above) < above.mean() / 2 else powers)
    shares = np.array([0.5, 0.27, 0.73, 0.11, 0.89])
    blocks = np.searchsorted(energy, shares * energy[-1]).tolist()
    blocks.insert(1, int(np.convolve(powers, np.ones(3), "same").argmax()))
    blocks += [int(share * powers.size) for share in shares[:3]]
    return [(block + 0.5) * length for block in dict.fromkeys(blocks)]


def _spectrum(samples: Array, bins: int) -> tuple[Array, int]:
    """Power at rising frequencies, from frames spread over the energy, and how many they are."""
    bins = min(bins, samples.size)
    energy = np.cumsum(block_powers(samples, bins))
    blocks = np.unique(np.searchsorted(energy, (np.arange(_FRAMES) + 0.5) / _FRAMES * energy[-1]))
    # The shifts keep the window from always falling on the same part of an OFDM block.
    starts = np.minimum(blocks * bins + np.arange(blocks.size) * 97 % bins, samples.size - bins)
    rows = np.lib.stride_tricks.sliding_window_view(samples, bins)[starts]
    window = np.hanning(bins + 2)[1:-1].astype(np.float32) if len(rows) > 1 else 1.0
    power = np.abs(fft.fft((rows - rows.mean()) * window)) ** 2
    return fft.fftshift(power.mean(axis=0, dtype=float)), len(rows)


def occupied_band(
    waveform: Waveform, *, above_noise: bool = False, centre: float = 0.0
) -> tuple[float, float] | None:
    """The edges in Hz of a flat spectrum whose middle 90% of power lies where the waveform's does.

    With `above_noise`, a flat floor is taken off first, and None means that nothing else is there.
    Frequencies count from `centre`, a share of the rate.
    """
    for bins in (_BINS, 16 * _BINS):
        power, frames = _spectrum(waveform.stream, bins)
        power = np.roll(power, -round(centre * power.size))
        if above_noise:
            floor = np.quantile(power, 0.1) * (1 + 8 / np.sqrt(frames))
            rest = np.maximum(power - floor, 0)
            power = rest * (rest.sum() > 0.1 * power.sum())
        if not power.any():
            return None
        edges_hz = (np.arange(power.size) - power.size // 2 + 0.5) * waveform.rate_hz / power.size
        low, high = map(float, np.interp([0.05, 0.95], np.cumsum(power) / power.sum(), edges_hz))
        if high - low > 8 * waveform.rate_hz / bins or waveform.samples.size < 64 * _BINS:
            break
    return low - (high - low) / 18, high + (high - low) / 18


def likely_centres(samples: Array, width: float) -> list[float]:
    """Up to three places for a signal `width` wide, the likeliest first, as shares of the rate.

    The mean of the spectrum's logarithm scores each, so that a strong spur does not win.
    """
    power, _ = _spectrum(samples, _BINS if width > 0.1 else 8 * _BINS)
    size = power.size
    half = int(np.clip(width * size / 2, 1, max((size - 1) // 2, 1)))
    levels = np.log(power + 1e-6 * power.max() + 1e-30)
    scores = np.convolve(np.pad(levels, half, "wrap"), np.ones(2 * half + 1), "valid")
    centres: list[float] = []
    while len(centres) < 3 and np.isfinite(scores).any():
        best = int(scores.argmax())
        centres.append((best - size // 2) / size)
        scores[np.arange(best - 2 * half, best + 2 * half + 1) % size] = -np.inf
    return centres


def spectrum_hint(capture: Waveform, expected_hz: tuple[float, float], matched: bool) -> str | None:
    """Say why a recording's spectrum does not fit the band `expected_hz`, if it does not.

    A recording that `matched` in part has the right rate and centre, unless it is a tone.
    """
    if capture.samples.size < _HINT_SAMPLES:
        return None
    centre = likely_centres(capture.stream, (expected_hz[1] - expected_hz[0]) / capture.rate_hz)[0]
    band = occupied_band(capture, above_noise=True, centre=centre)
    if band is None:
        return None if matched else _LIKE_NOISE
    width, expected = band[1] - band[0], expected_hz[1] - expected_hz[0]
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
    return None


def image_dbc(samples: Array) -> float | None:
    """The level of an I/Q image, from how each frequency correlates with its mirror.

    For y = x + a x*, E[Y(f) Y(-f)] = a E[|Y(f)|² + |Y(-f)|²] while a is small. It must show at all
    frequencies alike, which a loop's chance and a signal's own pilots do not.
    """
    rows = samples[: min(samples.size // _BINS, 8 * _FRAMES) * _BINS].reshape(-1, _BINS)
    if len(rows) < 16:
        return None
    spectra = fft.fft((rows - rows.mean()) * np.hanning(_BINS).astype(np.float32))
    upper, lower = spectra[:, 2 : _BINS // 2], spectra[:, -2 : _BINS // 2 : -1]
    cross = (upper * lower).sum(axis=0, dtype=complex)
    power = (np.abs(upper) ** 2 + np.abs(lower) ** 2).sum(axis=0, dtype=float)
    if power.sum() ** 2 <= 12 * (power @ power):  # too few frequencies to compare
        return None
    share = cross.sum() / power.sum()
    error = 1.4 * np.linalg.norm(cross - share * power) / power.sum()  # neighbours overlap
    return float(20 * np.log10(abs(share))) if max(4 * error, 0.003) < abs(share) < 0.3 else None


def clipped_share(samples: Array, *, round_signal: bool = False) -> float:
    """The share of samples piled up at a limit of I, of Q or of the magnitude; 0 if none is.

    A `round_signal` is known to reach as far at every phase. Its square outline then shows
    clipping, even where later filters or noise have smeared the pile.
    """
    sizes = np.abs(samples)
    top = np.flatnonzero(sizes > 0.65 * sizes.max()) if samples.size else np.arange(0)
    loud, sizes = samples[top], sizes[top]
    if not loud.size:
        return 0.0
    sides = [sign * part for part in (loud.real, loud.imag) for sign in (1, -1)]
    square = sum(_piled(loud, side, 0.99, 1) for side in sides)
    if round_signal and not square:
        reach = np.maximum(np.abs(loud.real), np.abs(loud.imag))
        beyond = (np.abs(loud.real) + np.abs(loud.imag)) / np.sqrt(2) > 1.03 * reach.max()
        near = reach > 0.97 * reach.max()
        if min(_distinct(top[beyond]), _distinct(top[near])) > 40 + samples.size / 4000:
            square = int(np.count_nonzero(near))
    middle = np.count_nonzero(sizes < 0.9 * sizes.max())  # a steady envelope has none
    circle = _piled(loud, sizes, 0.999, 6) if middle > 0.01 * sizes.size else 0
    return max(square, circle) / samples.size


def _piled(samples: Array, values: Array, near: float, ratio: float) -> int:
    """How many `values` are at their limit, if `ratio` times those just below it.

    A loop reaches its peak in every period, so only samples that differ count as evidence.
    """
    limit = values.max()
    at_limit, rest = samples[values >= 0.9999 * limit], values[values < 0.9999 * limit]
    below = min(near * limit, rest.max(initial=0))  # a coarse converter's next code
    if limit <= 0 or at_limit.size < ratio * np.count_nonzero(rest >= below):
        return 0
    distinct = np.unique(np.round(at_limit[:4096] * (200 / limit))).size
    return at_limit.size if distinct >= 12 else 0


def _distinct(indices: Array) -> int:
    """The number of runs of neighbouring samples."""
    return int(np.count_nonzero(np.diff(indices, prepend=-2) > 1))
