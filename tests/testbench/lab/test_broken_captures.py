"""The hardware amplifier, behind an analyzer that spoils its captures."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import testbench as tb
from testbench.lab import periods


@pytest.fixture
def measure(emulated_amplifier, monkeypatch):
    amplifier = emulated_amplifier("keysight", tb.RappAmplifier(backoff_db=5))
    capture = amplifier._analyzer.capture

    def through(spoil):
        def spoiled():
            made = capture()
            return replace(made, samples=spoil(made.samples.copy()).astype(np.complex64))

        monkeypatch.setattr(amplifier._analyzer, "capture", spoiled)
        return tb.measure_distortion(tb.Bench(tb.UwOfdmTransmitter(), amplifier), blocks=48)

    return through


def test_breaks_in_every_capture_cost_nothing_and_are_named(measure):
    clean = measure(lambda x: x)
    assert clean.conditions.notes == ()
    for spoil, note in [
        (lambda x: np.delete(x, 8000), periods.BROKEN),
        (lambda x: np.delete(x, np.r_[600:616, 7000:7064]), periods.BROKEN),
        (lambda x: x * (np.abs(np.arange(x.size) - 9000) > 128), periods.BROKEN),
        (lambda x: x * np.where(np.arange(x.size) < 5000, 0.9, 1), periods.GAIN_STEPS),
    ]:
        found = measure(spoil)
        assert found.evm.value == pytest.approx(clean.evm.value, abs=0.2)
        assert found.spectrum.worst.value == pytest.approx(clean.spectrum.worst.value, abs=0.2)
        assert found.errors == clean.errors
        assert note in found.conditions.notes


def test_a_narrow_analyzer_is_named(measure):
    found = measure(lambda x: sosfilt(butter(3, 18 / 80, output="sos"), x))
    assert any("filter" in note for note in found.conditions.notes)


def test_a_part_that_no_capture_holds_is_an_error(noise):
    sent = noise(8192)
    with pytest.raises(tb.InstrumentError, match=r"missing from each of 4 captures.*zero"):
        holed = sent.stream * (np.abs(np.arange(8192) - 3000) > 50)
        periods.record_period(sent, lambda count: tb.Waveform(np.tile(holed, count), 20e6))
