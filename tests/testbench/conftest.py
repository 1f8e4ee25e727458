"""A radio link that shares no code with the receiver: it sums the loop's Fourier series."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from instruments.waveform import Waveform


def _sum_series(coefficients, lowest, step, count):
    """Σ c[k] exp(2πj (lowest + k) step m) for each m, by Bluestein's identity."""
    size = coefficients.size
    chirp = np.exp(1j * np.pi * step * np.arange(max(size, count), dtype=float) ** 2)
    kernel = np.r_[chirp[size - 1 : 0 : -1], chirp[:count]].conj()
    total = fftconvolve(coefficients * chirp[:size], kernel, "valid") * chirp[:count]
    return total * np.exp(2j * np.pi * lowest * step * np.arange(count))


def _record(
    played,
    *,
    rate_hz=None,
    periods=1.2,
    start_s=0.0,
    cfo_hz=0.0,
    clock_ppm=0.0,
    paths=((0.0, 1.0),),
    gain=1.0,
    snr_db=None,
    dc=0.0,
    leak=0.0,
    seed=0,
):
    """Record a loop through an ideal anti-alias filter.

    `paths` are (delay in seconds, gain). `dc` and `leak` are relative to the signal's RMS.
    `snr_db` counts the noise in a quarter of the played rate, which is the Nyquist rate.
    """
    loop = played.stream.astype(complex)
    rate_hz = rate_hz or played.rate_hz
    period_s = loop.size / played.rate_hz
    harmonics = np.arange(loop.size) - loop.size // 2
    hertz = harmonics / period_s
    series = np.fft.fftshift(np.fft.fft(loop)) / loop.size
    series *= sum(g * np.exp(2j * np.pi * hertz * (start_s - delay)) for delay, g in paths)
    series *= np.abs(hertz + cfo_hz) <= rate_hz / 2
    rms = np.linalg.norm(series)
    count = round(periods * period_s * rate_hz)
    step = (1 + clock_ppm * 1e-6) / (rate_hz * period_s)
    samples = _sum_series(series, harmonics[0], step, count) + leak * rms
    samples = samples * np.exp(2j * np.pi * cfo_hz / rate_hz * np.arange(count)) + dc * rms
    if snr_db is not None:
        noise = np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]
        samples += noise * rms * np.sqrt(10 ** (-snr_db / 10) * 2 * rate_hz / played.rate_hz)
    return Waveform(gain * samples, rate_hz)


@pytest.fixture(scope="session")
def record():
    return _record
