"""A real instrument's own faults: phase noise, an I/Q image, ripple and compression."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from instruments.waveform import Array

_LOOP_BANDWIDTH_HZ = 100e3
_RIPPLE_DELAY = 3
"""In samples, of the echo that makes the ripple."""


@dataclass(frozen=True)
class Impairments:
    """The defaults are a Pluto's. Each instrument has an intercept of its own to go with them."""

    phase_noise_deg: float = 0.3
    """RMS. It is flat to 100 kHz, and falls by 20 dB a decade from there."""
    image_dbc: float = -50.0
    ripple_db: float = 0.1
    """Either side of flat."""
    intercept_db: float = 0.0
    """How far the third-order intercept lies above the instrument's usual one."""
    third_order: complex = 1.0
    """1 compresses, -1 expands, and 1j turns the phase."""

    def distort(self, loop: Array, intercept_dbm: float) -> Array:
        """Compression and ripple. To third order the first is x (1 - third_order |x|² / IP3)."""
        relative = np.abs(loop) ** 2 / 10 ** ((intercept_dbm + self.intercept_db) / 10)
        lines = fft.fft(loop * np.exp(-self.third_order / 2 * np.log1p(2 * relative)))
        echo = np.exp(-2j * np.pi * _RIPPLE_DELAY * fft.fftfreq(loop.size))
        rippled = lines * (1 + 1j * (10 ** (self.ripple_db / 20) - 1) * echo)
        return fft.ifft(rippled).astype(np.complex64)

    def mix(self, samples: Array, rate_hz: float, rng: np.random.Generator) -> Array:
        """What an I/Q mixer and its oscillator add."""
        offsets = fft.rfftfreq(samples.size, 1 / rate_hz) / _LOOP_BANDWIDTH_HZ
        shaped = fft.rfft(rng.standard_normal(samples.size)) / (1 + 1j * offsets)
        phase = fft.irfft(shaped * (offsets > 0), samples.size)
        phase *= math.radians(self.phase_noise_deg) / (phase.std() or 1.0)
        mirrored = samples + 10 ** (self.image_dbc / 20) * samples.conj()
        return (mirrored * np.exp(1j * phase)).astype(np.complex64)
