import numpy as np
import pytest

from instruments.waveform import Waveform
from testbench.pytest_plugin import emulated_amplifier, emulated_rig  # noqa: F401


@pytest.fixture
def noise():
    """`noise(samples)` is a loop that fills 80 % of the Nyquist band, oversampled by four."""

    def make(samples=4096, rate_hz=20e6, seed=0):
        lines = np.random.default_rng(seed).standard_normal((samples, 2)) @ [1, 1j]
        stream = np.fft.ifft(lines * (np.abs(np.fft.fftfreq(samples)) < 0.1))
        stream /= np.sqrt(np.mean(np.abs(stream) ** 2))
        return Waveform(stream.astype(np.complex64).reshape(-1, 256), rate_hz)

    return make
