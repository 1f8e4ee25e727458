"""A user's class that breaks its contract is corrected or told so."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import testbench as tb


@dataclass
class Own:
    change: object
    backoff_db: float = 7.0

    def amplify(self, waveform):
        x = waveform.stream * 10 ** (-self.backoff_db / 20)
        y = self.change(x / (1 + np.abs(x) ** 4) ** 0.25)
        return tb.Waveform(y.reshape(waveform.samples.shape), waveform.rate_hz)


def measured(amplifier, transmitter=None):
    bench = tb.Bench(transmitter or tb.UwOfdmTransmitter(), amplifier)
    return tb.measure_distortion(bench, blocks=64)


@pytest.mark.parametrize("delay", [0, 1, -3, 0.3, 0.04, 700.5])
def test_a_delay_is_removed_and_named(delay):
    def delayed(y):
        return 1j * np.fft.ifft(
            np.fft.fft(y) * np.exp(-2j * np.pi * np.fft.fftfreq(y.size) * delay)
        )

    found, right = measured(Own(delayed)), measured(tb.RappAmplifier(backoff_db=7))
    assert (found.evm.value, found.errors) == (pytest.approx(right.evm.value, abs=0.05), 0)
    assert ["delays its output" in note for note in found.conditions.notes] == [True] * bool(delay)


def test_an_undeclared_response_is_followed_and_named():
    found = measured(Own(lambda y: y + 0.3j * (np.roll(y, 2) - np.roll(y, -2))))
    assert found.evm.value == pytest.approx(measured(Own(np.copy)).evm.value, abs=1.5)
    assert "varies across the band" in found.conditions.notes[-1]


def test_working_in_place_changes_nothing():
    class InPlace:
        def amplify(self, waveform):
            waveform.samples[:] *= 0.1
            return waveform

    point = tb.measure_ber(tb.Bench(amplifier=InPlace()), [10], blocks=64).points[0]
    linear = tb.measure_ber(tb.Bench(amplifier=tb.LinearAmplifier()), [10], blocks=64).points[0]
    assert point.ber == pytest.approx(linear.ber, rel=0.01)


@pytest.mark.parametrize(("change", "cause"), [(np.conj, "resemble"), (np.zeros_like, "all zero")])
def test_an_output_that_is_not_the_signal_is_refused(change, cause):
    with pytest.raises(tb.InputError, match=cause):
        measured(Own(change))


def test_an_amplifier_that_normalises_is_told_so_by_the_sweep():
    bench = tb.Bench(amplifier=Own(lambda y: y / np.sqrt(np.mean(np.abs(y) ** 2))))
    assert "normalise" in tb.sweep_backoff(bench, [4, 8, 14], blocks=16).conditions.notes[-1]


def test_samples_at_their_own_scale_are_warned_of(recwarn):
    amplifier = tb.FittedAmplifier(tb.load_model("dpa"), 10)
    tb.sweep_backoff(tb.Bench(amplifier=amplifier), [6, 20], blocks=16)
    assert not recwarn.list
    x = tb.UwOfdmTransmitter().transmit(np.random.default_rng(0).integers(0, 2, (64, 144))).waveform
    with pytest.warns(UserWarning, match="driven at 30.0 dB"):
        output = amplifier.amplify(tb.Waveform(0.1 * x.samples / x.mean_power**0.5, x.rate_hz))
    assert "RMS" in output.notes[0]


class Wrapped:
    def __init__(self, change):
        self.inner, self.change = tb.UwOfdmTransmitter(reducer=tb.Slm()), change
        self.format = self.inner.format

    def transmit(self, bits):
        return self.change(self.inner.transmit(bits))


def test_a_transmitter_that_keeps_its_rotations_is_told_so():
    found = measured(tb.LinearAmplifier(), Wrapped(lambda sent: replace(sent, rotations=None)))
    assert "rotations" in found.conditions.notes[0]


def test_a_transmitter_that_clips_gets_an_evm_target():
    def clipped(sent):
        x = sent.waveform.samples
        return replace(sent, waveform=tb.Waveform(x / np.maximum(np.abs(x) / 2.2, 1), 80e6))

    sweeps = (
        tb.sweep_backoff(tb.Bench(Wrapped(change)), [9], blocks=16)
        for change in (clipped, lambda sent: sent)
    )
    assert [sweep.evm_target_db for sweep in sweeps] == [-19, None]


@pytest.mark.parametrize(("gain", "told"), [(1, False), (2, True)])
def test_a_channel_with_gain_is_told_so(gain, told):
    class Flat:
        def propagate(self, carriers, frequencies, rng):
            response = gain * rng.normal(size=(len(carriers), 2)).view(complex) / 2**0.5
            response = response * np.ones(frequencies.size)
            return tb.Faded(carriers * response, response)

    notes = tb.measure_ber(tb.Bench(channel=Flat()), [10], blocks=16).conditions.notes
    assert any("mean gain is +" in note for note in notes) == told
