import numpy as np
import pytest

from instruments.emulators.impairments import Impairments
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


def test_impairments_have_their_stated_sizes(tones):
    def lines(samples):
        return 20 * np.log10(np.abs(np.fft.fft(samples, norm="forward")) + 1e-12)

    two_tones = lines(Impairments(ripple_db=0).distort(tones({10: 0.1, 13: 0.1}).stream, 19.0))
    assert two_tones[[7, 16]] == pytest.approx(3 * -20 - 2 * 19, abs=0.02)
    impulse = np.fft.ifft(np.ones(1024), norm="forward") * 1e-6
    assert np.ptp(lines(Impairments().distort(impulse, 99.0))) == pytest.approx(0.2, abs=0.005)
    tone, rng = tones({100: 1}, 16384).stream, np.random.default_rng(0)
    assert lines(Impairments(0).mix(tone, 20e6, rng))[-100] == pytest.approx(-50, abs=0.01)
    wobble = np.angle(Impairments(image_dbc=-200).mix(tone, 20e6, rng) / tone, deg=True)
    assert wobble.std() == pytest.approx(0.3, rel=0.01)
