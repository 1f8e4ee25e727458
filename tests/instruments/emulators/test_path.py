import numpy as np
import pytest

from instruments.emulators.path import Receiver, RfPath
from instruments.waveform import Waveform


@pytest.mark.parametrize("rate_hz", [20e6, 27e6])
def test_a_received_tone_has_both_clock_errors_in_its_frequency(tones, rate_hz):
    path = RfPath(lambda w: Waveform(10 * w.samples, w.rate_hz), input_loss_db=6, output_loss_db=20)
    path.emit(tones({100: 1, 500: 1}), 1e9, clock_ppm=20)
    heard = path.receive(path.signal, Receiver(1e9 + 1e5, 16e6, -5, 0), rate_hz, 5000)
    frequency_hz = (1e9 + 100 / 1024 * 20e6) * (1 + 25e-6) - (1e9 + 1e5)
    still = heard * np.exp(-2j * np.pi * frequency_hz / rate_hz * np.arange(5000))
    assert np.abs(still - still.mean()).max() < 1e-4
    assert abs(still.mean()) == pytest.approx(10 ** (-6 / 20), rel=1e-4)
    assert path.greatest_device_dbm == pytest.approx(0.02, abs=0.01)


def test_noise_has_its_stated_density():
    noise = RfPath(lambda w: w).receive(None, Receiver(1e9, 1e6, 0, 1e-12), 2e6, 100_000)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(2e-6, rel=0.02)
