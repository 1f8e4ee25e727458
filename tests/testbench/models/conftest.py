import numpy as np
import pytest


@pytest.fixture(scope="session")
def noise():
    """Make looping Gaussian noise of power 1 that fills `width` of the sample rate."""

    def make(size, width=0.2, seed=0):
        spectrum = np.random.default_rng(seed).normal(size=2 * size).view(complex)
        samples = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(size)) <= width / 2))
        return samples / np.sqrt(np.mean(np.abs(samples) ** 2))

    return make


@pytest.fixture(scope="session")
def delayed():
    """Delay a looping signal by any number of samples."""

    def delay(samples, by):
        turn = np.exp(-2j * np.pi * by * np.fft.fftfreq(samples.size))
        return np.fft.ifft(np.fft.fft(samples) * turn)

    return delay


@pytest.fixture(scope="session")
def aclr_db():
    """The worse ACLR of one period at 80 MS/s: 18 MHz wide, at ±20 MHz."""

    def measure(samples):
        power = np.abs(np.fft.fft(samples.ravel().astype(complex))) ** 2
        mhz = np.fft.fftfreq(power.size, 1 / 80)
        lower, main, upper = (power[np.abs(mhz - centre) < 9].sum() for centre in (-20, 0, 20))
        return 10 * np.log10(main / max(lower, upper))

    return measure
