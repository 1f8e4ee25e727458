"""Making a user's waveform fit to loop through an amplifier, and look-alikes of it to learn on."""

import numpy as np
from scipy import fft

from instruments.waveform import Array

_CLEAN = 1e-8  # of the power, in the adjacent channels
_ROLL_OFF = 0.06
_LOOK_ALIKE_ROUNDS = 24


def occupied_edges(samples: Array, share: float = 0.99) -> tuple[float, float]:
    """The band that holds `share` of the power, in cycles per sample."""
    power = fft.fftshift(np.abs(fft.fft(samples)) ** 2).astype(np.float64)
    tails = np.array([1 - share, 1 + share]) / 2
    low, high = (np.searchsorted(np.cumsum(power), tails * power.sum()) - power.size // 2).tolist()
    return low / power.size, high / power.size


def upsampled(samples: Array, factor: int) -> Array:
    if factor == 1:
        return samples
    spectrum, half = fft.fft(samples), (samples.size + 1) // 2
    wider = np.zeros(samples.size * factor, spectrum.dtype)
    wider[:half], wider[half - samples.size :] = spectrum[:half], spectrum[half:]
    return fft.ifft(wider) * factor


def seamless(samples: Array, half_width: float) -> tuple[Array, int]:
    """Mend the jump from a record's end to its start, and say how many samples that touched.

    Near the join, the record fades into a copy filtered to ±`half_width` cycles per sample. The
    fade is the shortest that leaks as little as the record does under a window.
    """
    size = samples.size
    frequencies = np.abs(fft.fftfreq(size))
    outside = frequencies > half_width + 2 / size

    def leakage(x: Array) -> float:
        power = (np.abs(fft.fft(x)) ** 2).astype(np.float64)
        return float(power[outside].sum() / power.sum())

    from_join = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    enough = max(1.05 * leakage(samples * np.sin(np.pi * from_join / size) ** 2), _CLEAN)
    if (before := leakage(samples)) <= enough:
        return samples, 0
    passed = np.sin(np.pi / 2 * np.clip((1 - frequencies / half_width) / _ROLL_OFF, 0, 1)) ** 2
    filtered = fft.ifft(fft.fft(samples) * passed.astype(np.float32))
    best, reach = (before, samples, 0), round(16 / half_width)
    while reach <= size // 8 and best[0] > enough:
        fade = np.sin(np.pi / 2 * np.clip(1.25 - 1.25 * from_join / reach, 0, 1)) ** 2
        mended = samples + (filtered - samples) * fade.astype(np.float32)
        if (found := leakage(mended)) < 0.97 * best[0]:
            best = found, mended, 2 * reach
        reach *= 2
    return best[1:]


def look_alike(samples: Array, size: int, rng: np.random.Generator) -> Array:
    """New samples with the same spectrum and the same distribution of amplitudes.

    Schreiber and Schmitz's surrogate: noise is given each of the two in turn.
    """
    power = fft.fftshift(np.abs(fft.fft(samples)) ** 2).astype(np.float64)
    below = np.r_[0, np.cumsum(power)]
    places = (np.arange(samples.size + 1) - samples.size // 2 - 0.5) / samples.size
    edges = (np.arange(size + 1) - size // 2 - 0.5) / size
    magnitudes = fft.ifftshift(np.sqrt(np.diff(np.interp(edges, places, below)).clip(0)))
    ranks = np.linspace(0, samples.size - 1, size).round().astype(int)
    amplitudes = np.sort(np.abs(samples))[ranks]
    magnitudes *= np.sqrt(size) * np.linalg.norm(amplitudes) / np.linalg.norm(magnitudes)
    magnitudes = magnitudes.astype(np.float32)
    spectrum = np.exp(2j * np.pi * rng.random(size)).astype(np.complex64)
    for _ in range(_LOOK_ALIKE_ROUNDS):
        x = fft.ifft(magnitudes * np.sign(spectrum))
        order = np.argsort(np.abs(x))
        x[order] = np.sign(x[order]) * amplitudes
        spectrum = fft.fft(x)
    return fft.ifft(magnitudes * np.sign(spectrum))
