"""Records of a narrow signal must give a model that holds for a predistorted, wider one."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from instruments.waveform import Waveform
from testbench.models.cascade import Cascade
from testbench.models.fitting import fit_amplifier
from testbench.models.polynomial import evaluate


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


def limiter(x):
    u = np.abs(x) ** 2
    return x / (1 + u**2) ** 0.25 * np.exp(0.25j * u / (1 + u))


def output_filter(x):
    y = limiter(x)
    return y + (0.2 - 0.1j) * np.roll(y, 1) - 0.05 * np.roll(y, 2)


def both_filters(x):
    y = limiter(x + (0.07 + 0.04j) * np.roll(x, 1))
    return y - 0.05j * np.roll(y, 2)


def sag(x):
    y = limiter(x)
    return y * (1 - 0.006 * sum(np.roll(np.abs(y) ** 2, lag) for lag in range(8)))


def test_a_cascade_finds_both_filters(noise):
    x = noise(4096, 0.7)
    x /= 1.1 * np.abs(x).max()
    found = Cascade.fitted(x, both_filters(2 * x), np.ones(x.size, bool))
    before, after = np.zeros(11, complex), np.zeros(33, complex)
    before[4:6], after[12:15] = (1, 0.07 + 0.04j), (1, 0, -0.05j)
    np.testing.assert_allclose(found.before, before, atol=1e-3)
    np.testing.assert_allclose(found.after, after, atol=1e-3)


@pytest.mark.parametrize(
    ("device", "rms"), [(output_filter, 1e-3), (both_filters, 5e-4), (sag, 2e-3)]
)
def test_a_model_holds_for_input_in_the_adjacent_channels(noise, device, rms):
    """An error 51 dB down costs under 1 dB at an ACLR of 45 dB."""
    x = 0.6 * noise(9000)
    y = device(x) + rms * noise(x.size, 1, seed=1)
    fit = fit_amplifier(Waveform(x, 80e6), Waveform(y, 80e6))
    wide = 0.5 * noise(8192, seed=2) + 0.07 * noise(8192, 0.7, seed=3)
    cycles = np.fft.fftfreq(wide.size)
    true = np.fft.fft(device(wide)) * np.exp(2j * np.pi * cycles * fit.delay_samples)
    model = np.fft.fft(evaluate(fit.model.branches, wide / fit.model.largest_input))
    error = np.abs(true - model * np.vdot(model, true) / np.vdot(model, model)) ** 2
    worst = max(error[np.abs(cycles - side) < 0.1125].sum() for side in (-0.25, 0.25))
    assert 10 * np.log10(worst / np.vdot(true, true).real) < -51
