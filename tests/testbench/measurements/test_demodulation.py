import numpy as np
import pytest
from scipy.special import erfc

from testbench import (
    Bench,
    CpOfdmTransmitter,
    InputError,
    LmmseReceiver,
    Pts,
    RappAmplifier,
    Slm,
    System,
    UwOfdmTransmitter,
    Waveform,
    measure_distortion,
    plain,
    prp,
)
from testbench.kernels.randomness import random_bits
from testbench.measurements.demodulation import demodulate
from testbench.ofdm.reference_frame import Reference
from testbench.recordings.link_estimation import fit_response

PLAIN = UwOfdmTransmitter()
FLAT = ((0.0, 1.0),)
WHOLE_GUARD = ((0.0, 0.5), (137e-9, -0.3j), (411e-9, 1j), (800e-9, 0.4))


def frame(transmitter, blocks, seed=0):
    bits = random_bits(seed, blocks, transmitter.format.bits_per_block)
    sent = transmitter.transmit(bits)
    return sent.waveform, Reference(transmitter.format, bits, sent.rotations)


def allowed_evm_db(format, paths, snr_db):
    """σ² tr((GᴴHᴴHG)⁻¹) / Nd, where the received power is snr_db above σ² on N carriers."""
    hertz = format.system.frequencies * format.system.nyquist_rate_hz
    faded = sum(g * np.exp(-2j * np.pi * hertz * delay) for delay, g in paths)[:, None]
    faded = faded * format.generator.matrix
    noise = np.linalg.norm(faded) ** 2 / format.system.carriers * 10 ** (-snr_db / 10)
    return 10 * np.log10(noise * np.linalg.inv(faded.conj().T @ faded).diagonal().real.mean())


@pytest.mark.parametrize("shaping", ["filtered", "block"])
@pytest.mark.parametrize(
    ("build", "rate_hz", "paths"),
    [
        (lambda shaping: UwOfdmTransmitter(shaping=shaping), 100e6, FLAT),
        (lambda shaping: UwOfdmTransmitter(prp(), Pts(), "64qam", shaping), 30.72e6, WHOLE_GUARD),
        (lambda shaping: UwOfdmTransmitter(reducer=Slm(), shaping=shaping), 17.5e6, WHOLE_GUARD),
        (lambda shaping: CpOfdmTransmitter(shaping=shaping), 20e6, WHOLE_GUARD),
    ],
)
def test_evm_is_what_the_noise_allows_at_minus_40_db(record, build, rate_hz, paths, shaping):
    played, reference = frame(build(shaping), 400)
    capture = record(
        played,
        rate_hz=rate_hz,
        periods=1,
        start_s=3.2109e-4,
        cfo_hz=-150e3,
        clock_ppm=50,
        paths=paths,
        gain=3e-4j,
        dc=0.3,
        snr_db=40 + allowed_evm_db(reference.format, paths, 0),
    )
    result = demodulate(capture, reference)
    assert result.evm_db == pytest.approx(-40, abs=0.3)
    assert result.errors == 0
    assert result.blocks in (399, 400)
    assert result.ber == 0 < result.ber_high < 1e-3
    assert result.cfo_hz == pytest.approx(-150e3, abs=1)
    assert result.clock_ppm == pytest.approx(50, abs=0.2)
    assert result.phase_drift_deg == 0


@pytest.mark.parametrize("snr_db", [0, 5])
def test_a_noisy_recording_gives_the_textbook_qpsk_error_rate(record, snr_db):
    played, reference = frame(UwOfdmTransmitter(modulation="qpsk"), 400)
    capture = record(played, rate_hz=25e6, periods=1, cfo_hz=1.5e5, clock_ppm=-50, snr_db=snr_db)
    result = demodulate(capture, reference)
    assert result.ber_low < erfc(np.sqrt(10 ** (snr_db / 10) * 64 / 36 / 2)) / 2 < result.ber_high
    assert result.ber == result.errors / result.bits
    assert result.ber_high < 1.4 * result.ber
    assert result.cfo_hz == pytest.approx(1.5e5, abs=50)
    assert result.clock_ppm == pytest.approx(-50, abs=1)


def test_a_pluto_rate_takes_twice_its_worst_offsets(record):
    system = System(nyquist_rate_hz=5e6)
    played, reference = frame(UwOfdmTransmitter(plain(system), unique_word="zadoff-chu"), 100)
    capture = record(played, start_s=1e-4, cfo_hz=300e3, clock_ppm=100, snr_db=30, dc=2, leak=0.2)
    result = demodulate(capture, reference)
    # The word takes a quarter of the power, and the data fill 36 of the 64 dimensions.
    assert result.evm_db == pytest.approx(-30 + 10 * np.log10(36 / 64 / 0.75), abs=0.3)


@pytest.mark.parametrize("shaping", ["filtered", "block"])
def test_an_amplifier_measures_the_same_as_in_simulation(record, shaping):
    transmitter, amplifier = UwOfdmTransmitter(shaping=shaping), RappAmplifier(backoff_db=3)
    expected = measure_distortion(Bench(transmitter=transmitter, amplifier=amplifier), blocks=128)
    played, reference = frame(transmitter, 128)
    capture = record(amplifier.amplify(played), rate_hz=90e6, periods=2, start_s=1e-5, cfo_hz=2e5)
    result = demodulate(capture, reference)
    assert result.evm_db == pytest.approx(expected.evm.value, abs=0.1)
    assert result.ber == pytest.approx(expected.error_rate.ber, rel=0.2)
    assert result.aclr_lower_db == pytest.approx(expected.spectrum.lower_db, abs=0.15)
    assert result.aclr_upper_db == pytest.approx(expected.spectrum.upper_db, abs=0.15)


def test_swapped_i_and_q_keep_each_neighbour_on_its_side():
    played, reference = frame(PLAIN, 64)
    spur = 0.01 * np.exp(2j * np.pi * 20e6 / 80e6 * np.arange(played.samples.size))
    result = demodulate(Waveform(1j * (played.stream + spur).conj(), 80e6), reference)
    assert "swapped" in result.notes[0]
    assert result.aclr_upper_db == pytest.approx(40, abs=0.2)
    assert result.aclr_lower_db > 80


def test_a_slow_recording_has_no_aclr_and_says_why(record):
    played, reference = frame(PLAIN, 32)
    result = demodulate(record(played, rate_hz=40e6), reference)
    assert result.aclr_lower_db is result.aclr_upper_db is None
    assert "58 MS/s" in result.notes[0]


def test_bits_come_from_the_recording_and_not_from_the_reference():
    played, reference = frame(PLAIN, 100)
    altered = reference.bits.copy()
    altered[::5, 17] ^= 1
    assert demodulate(played, Reference(PLAIN.format, altered)).errors == 20


def test_repeating_a_loop_does_not_narrow_the_bound():
    played, reference = frame(PLAIN, 40)
    once = demodulate(played, reference)
    often = demodulate(Waveform(np.tile(played.stream, 30), 80e6), reference)
    assert (often.blocks, often.errors) == (1200, 0)
    assert often.ber_high == pytest.approx(once.ber_high)


def test_a_few_blocks_do_not_flatter_evm(record):
    played, reference = frame(PLAIN, 16)
    results = [
        demodulate(record(played, periods=0.3, paths=WHOLE_GUARD, snr_db=25, seed=seed), reference)
        for seed in range(12)
    ]
    mean_db = 10 * np.log10(np.mean([10 ** (result.evm_db / 10) for result in results]))
    assert -0.3 < mean_db - allowed_evm_db(PLAIN.format, WHOLE_GUARD, 25) < 1
    assert all("Record for longer" in result.notes[0] for result in results)


def test_slow_drift_is_tracked_and_reported_but_fast_phase_noise_counts(record):
    played, reference = frame(PLAIN, 400)
    samples = record(played, rate_hz=25e6, snr_db=37.5).samples
    turns = 2 * np.pi * np.arange(samples.size) / samples.size
    slow = demodulate(Waveform(samples * np.exp(0.5j * np.cos(2 * turns)), 25e6), reference)
    assert slow.evm_db == pytest.approx(-40, abs=0.3)
    assert slow.phase_drift_deg == pytest.approx(np.degrees(0.5 / np.sqrt(2)), rel=0.02)
    assert "drifted" in slow.notes[0]
    fast = demodulate(Waveform(samples * np.exp(0.05j * np.cos(40 * turns)), 25e6), reference)
    assert fast.evm_db == pytest.approx(10 * np.log10(0.05**2 / 2 + 1e-4), abs=0.3)


def test_the_given_receiver_detects_and_is_told_the_noise(record):
    played, reference = frame(PLAIN, 100)
    capture = record(played, paths=((0, 1), (50e-9, -0.95)), snr_db=8)
    assert (
        demodulate(capture, reference, receiver=LmmseReceiver()).evm_db
        < demodulate(capture, reference).evm_db - 1
    )


@pytest.mark.parametrize("blocks", [10, 48])
@pytest.mark.parametrize(
    "other",
    [
        UwOfdmTransmitter(reducer=Slm(), unique_word="zadoff-chu"),
        UwOfdmTransmitter(reducer=Slm(2), unique_word="zadoff-chu"),
        UwOfdmTransmitter(reducer=Pts(), unique_word="zadoff-chu"),
        UwOfdmTransmitter(reducer=Pts(2, 2), unique_word="zadoff-chu"),
        PLAIN,
    ],
)
def test_another_scheme_with_the_same_bits_is_refused(record, other, blocks):
    _, reference = frame(UwOfdmTransmitter(unique_word="zadoff-chu"), blocks)
    with pytest.raises(InputError, match="another waveform"):
        demodulate(record(frame(other, blocks)[0], rate_hz=25e6, snr_db=20), reference)


def test_a_related_generator_is_not_taken_for_noise():
    played, reference = frame(PLAIN, 48)
    mixed = played.samples + 0.9 * frame(UwOfdmTransmitter(prp()), 48)[0].samples
    with pytest.raises(InputError, match="another scheme"):
        demodulate(Waveform(mixed, 80e6), reference)


def test_less_than_a_block_is_refused():
    played, reference = frame(PLAIN, 4)
    with pytest.raises(InputError, match="no whole block"):
        demodulate(Waveform(played.stream[100:500], 80e6), reference)


def test_the_response_fit_finds_the_taps_of_a_plain_convolution():
    sent = np.random.default_rng(0).normal(size=(840, 2)) @ [1, 1j]
    taps = np.zeros(41, complex)
    taps[17:26] = np.arange(1, 10) * 1j ** np.arange(9)
    found = fit_response(sent, np.convolve(sent, taps, "valid")[::2], 10, 1e-9)
    assert (found.first, found.freedom) == (-3, pytest.approx(9))
    assert np.allclose(found.taps, taps[17:26])
