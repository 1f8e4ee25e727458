import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbench as tb
from testbench.measurements.chain import AT_MODELS_EDGE, BEYOND_MODEL
from testbench.measurements.readying import DIVERGED, NO_ROOM, ready

PRP = tb.UwOfdmTransmitter(tb.prp())


def bits_for(transmitter, blocks, seed=0):
    return np.random.default_rng(seed).integers(0, 2, (blocks, transmitter.format.bits_per_block))


def distortion(transmitter, amplifier=None, blocks=256):
    bench = tb.Bench(transmitter, amplifier or tb.LinearAmplifier())
    return tb.measure_distortion(bench, blocks=blocks)


@pytest.mark.parametrize(
    ("inner", "evm_db"),
    [
        (PRP, -19),
        (tb.UwOfdmTransmitter(modulation="qpsk", unique_word="zadoff-chu"), -13),
        (tb.UwOfdmTransmitter(tb.systematic(), tb.Slm(), "256qam"), -32),
        (tb.CpOfdmTransmitter(tb.System(128), "64qam", reducer=tb.Pts(2)), -25),
    ],
)
def test_clipping_spends_the_standards_evm_and_leaks_nothing(inner, evm_db):
    found = distortion(tb.Cfr(inner))
    assert evm_db - 0.8 < found.evm.value <= evm_db
    assert found.spectrum.worst.value > 110
    assert found.errors == 0
    assert found.output_power_db == pytest.approx(distortion(inner).output_power_db, abs=0.01)


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(4, 40))
def test_no_frame_overspends(seed, blocks):
    """By the plain formula: each block's DFT, then Gᴴ."""
    bits, system = bits_for(PRP, blocks, seed), PRP.format.system
    spectrum = np.fft.fft(CLIPPED.transmit(bits).waveform.stream)
    half = spectrum.size // 8
    nyquist = np.fft.ifft(np.r_[spectrum[:half], spectrum[-half:]]).reshape(blocks, -1)
    found = np.fft.fft(nyquist)[:, system.used] @ PRP.generator.matrix.conj()
    sent = PRP.format.constellation.modulate(bits)
    found *= np.vdot(sent, sent) / np.vdot(sent, found)
    assert 20 * np.log10(np.linalg.norm(found - sent) / np.linalg.norm(sent)) <= -22


CLIPPED = tb.Cfr(PRP, evm_db=-22)


def test_a_stated_level_is_kept_whatever_it_spends():
    hard, gentle = (tb.Cfr(PRP, level_db=level_db) for level_db in (2, 7))
    assert distortion(hard).evm.value > -16
    peak = gentle.transmit(bits_for(PRP, 256)).waveform.peak_power
    assert 7 < 10 * np.log10(peak) < 7.8


def test_clipping_leaves_the_amplifier_its_share():
    found = distortion(tb.Cfr(PRP), tb.RappAmplifier(backoff_db=4))
    assert -19.7 < found.evm.value <= -19
    assert NO_ROOM in distortion(tb.Cfr(PRP), tb.RappAmplifier(backoff_db=-2), 16).conditions.notes


class Recorder:
    """Saleh's tube, whose output falls beyond saturation, behind an echo."""

    def __init__(self, backoff_db):
        self.backoff_db, self.inputs = backoff_db, []

    def amplify(self, waveform):
        self.inputs.append(waveform.stream.copy())
        x = (waveform.stream + 0.1j * np.roll(waveform.stream, 1)) * 10 ** (-self.backoff_db / 20)
        u = np.abs(x) ** 2
        y = 2 * x / (1 + u) * np.exp(1j * u / (1 + u))
        return tb.Waveform(y.reshape(waveform.samples.shape), waveform.rate_hz)


def test_predistortion_linearises_ones_own_class_at_equal_input_power_on_other_data():
    device = Recorder(16)
    found = distortion(tb.Dpd(PRP), device, 128)
    assert found.spectrum.worst.value > distortion(PRP, Recorder(16)).spectrum.worst.value + 18
    *learning, scored = device.inputs
    assert [np.mean(np.abs(x) ** 2) for x in device.inputs[1:]] == pytest.approx(
        [1] * len(learning), rel=1e-3
    )
    assert max(abs(np.vdot(x, scored)) / x.size for x in learning) < 0.1


@pytest.mark.parametrize("expansion_db", [0, 1.5])
def test_expansion_is_bounded(expansion_db):
    learned = ready(tb.Bench(tb.Dpd(PRP, expansion_db), tb.RappAmplifier(backoff_db=6)))
    for seed in range(4):
        bits = bits_for(PRP, 8 << seed, seed)
        before, after = (t.transmit(bits).waveform for t in (PRP, learned.transmitter))
        rise_db = 10 * np.log10(after.peak_power / before.peak_power * before.mean_power)
        assert expansion_db - 0.7 < rise_db <= expansion_db + 1e-4


def test_learning_that_diverges_stops_and_says_so():
    class Drifting(Recorder):
        def amplify(self, waveform):
            output = super().amplify(waveform)
            noise = np.random.default_rng(len(self.inputs)).normal(size=output.samples.shape)
            return tb.Waveform(output.samples + 1e-4 * 3 ** len(self.inputs) * noise, 80e6)

    device = Drifting(16)
    assert DIVERGED in ready(tb.Bench(tb.Dpd(PRP), device)).notes
    assert len(device.inputs) < 8


def test_peaks_stay_in_a_models_range_or_are_said_not_to():
    def notes(backoff_db):
        amplifier = tb.FittedAmplifier(tb.load_model("dpa"), backoff_db)
        return " ".join(distortion(tb.Dpd(PRP), amplifier, 64).conditions.notes)

    assert (notes(0).count(BEYOND_MODEL), notes(8), notes(16)) == (1, AT_MODELS_EDGE, "")


def test_stages_come_in_order():
    with pytest.raises(tb.InputError, match="comes last"):
        tb.Cfr(tb.Dpd(PRP))
