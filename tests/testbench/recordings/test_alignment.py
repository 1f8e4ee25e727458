import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample

from instruments.errors import InputError
from instruments.waveform import Waveform
from testbench.recordings.alignment import align, one_period


def ofdm(blocks, seed=0, rate_hz=80e6):
    """QPSK on 52 of 64 carriers, oversampled four times, with a mean power of 1."""
    carriers = 1j ** np.random.default_rng(seed).integers(4, size=(blocks, 64))
    carriers[:, np.r_[0, 27:38]] = 0
    samples = resample(np.fft.ifft(carriers).ravel(), blocks * 256)
    return Waveform(samples.reshape(blocks, 256) / samples.std(), rate_hz)


def error_db(found, expected):
    return 10 * np.log10(np.mean(np.abs(found - expected) ** 2) + 1e-30)


def period(found):
    return one_period(found.segments, found.period)


LOOP = ofdm(48)


@settings(max_examples=15)
@given(
    played_hz=st.sampled_from([80e6, 20e6]),
    ratio=st.sampled_from([0.3, 0.768, 1.0, 1.25, 3.072]),
    start=st.floats(0.01, 0.99),
    cfo_hz=st.floats(-300e3, 300e3),
    clock_ppm=st.floats(-100, 100),
)
def test_every_linear_impairment_is_undone(record, played_hz, ratio, start, cfo_hz, clock_ppm):
    played = Waveform(LOOP.samples, played_hz)
    period_s = played.samples.size / played_hz
    capture = record(
        played,
        rate_hz=ratio * played_hz,
        start_s=start * period_s,
        cfo_hz=cfo_hz,
        clock_ppm=clock_ppm,
        gain=0.02j,
        dc=0.5 - 1j,
        leak=0.1,
    )
    found = align(played, capture)
    assert error_db(period(found) / 0.02, played.stream) < -75
    assert found.cfo_hz == pytest.approx(cfo_hz, abs=0.5)
    assert found.clock_ppm == pytest.approx(clock_ppm, abs=0.05)
    [segment] = found.segments
    due_s = ((segment.start / played_hz / period_s - start + 0.5) % 1 - 0.5) * period_s
    assert segment.delay / capture.rate_hz == pytest.approx(due_s, abs=2e-11)
    assert found.notes == ()


def test_distortion_in_the_adjacent_channels_is_kept(record):
    spectrum = np.fft.fft(LOOP.stream * (1 - 0.04 * np.abs(LOOP.stream) ** 2))
    output = Waveform(np.fft.ifft(spectrum), 80e6)
    capture = record(output, rate_hz=100e6, start_s=3.3e-5, cfo_hz=-1e5, clock_ppm=40)
    found = np.fft.fft(period(align(LOOP, capture)))
    adjacent = np.abs(np.abs(np.fft.fftfreq(spectrum.size, 1 / 80e6)) - 20e6) < 9e6
    ratio = np.linalg.norm(found[adjacent]) / np.linalg.norm(spectrum[adjacent])
    assert 20 * np.log10(ratio) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("blocks", [1, 2, 7, 48])
def test_a_waveform_is_its_own_recording(blocks):
    played = ofdm(blocks)
    found = align(played, played)
    assert [(part.start, part.stream.size) for part in found.segments] == [(0, blocks * 256)]
    assert error_db(period(found), played.stream) < -80


def test_exactly_one_period_between_samples_is_good_to_its_ends(record):
    found = align(LOOP, record(LOOP, periods=1, start_s=1000.4 / 80e6))
    assert np.abs(period(found) - LOOP.stream).max() < 3e-3


def test_part_of_a_period_gives_a_stream_but_no_whole_period(record):
    found = align(LOOP, record(LOOP, periods=0.25, start_s=11_000 / 80e6))
    [segment] = found.segments
    assert (segment.start, segment.stream.size) == (11_000, 3072)
    assert error_db(segment.stream, np.roll(LOOP.stream, -11_000)[:3072]) < -75
    assert period(found) is None


def test_a_short_loop_gives_many_periods(record):
    played = ofdm(1)
    found = align(played, record(played, periods=40.5, start_s=1e-6, cfo_hz=2e5, clock_ppm=-80))
    assert found.segments[0].stream.size // 256 == 40
    assert error_db(period(found), played.stream) < -75


@pytest.mark.parametrize("seed", range(4))
def test_a_faded_recording_at_0_db_is_found_within_its_stated_errors(record, seed):
    gains = np.random.default_rng(seed).normal(size=(16, 2)) @ [1, 1j]
    paths = list(zip(np.arange(16) * 52e-9, gains, strict=True))
    capture = record(
        LOOP, periods=3, start_s=7e-5, cfo_hz=2.5e5, clock_ppm=90, paths=paths, snr_db=0, seed=seed
    )
    found = align(LOOP, capture)
    assert abs(found.cfo_hz - 2.5e5) < 4 * found.cfo_error_hz < 100
    assert abs(found.clock_ppm - 90) < 4 * found.clock_error_ppm < 30


def test_swapped_i_and_q_are_named_and_mended(record):
    samples = record(LOOP, start_s=2e-5, cfo_hz=5e4).samples
    found = align(LOOP, Waveform(samples.imag + 1j * samples.real, 80e6))
    assert found.swapped
    assert "swapped" in found.notes[0]
    assert error_db(period(found), LOOP.stream) < -75


@pytest.mark.parametrize(
    "limit",
    [
        lambda x: x.real.clip(-1.8, 1.8) + 1j * x.imag.clip(-1.8, 1.8),
        lambda x: x / np.maximum(np.abs(x) / 2, 1),
    ],
)
def test_clipping_is_named(record, limit):
    samples = record(LOOP, cfo_hz=5e4, snr_db=30).samples
    assert "clipped" in align(LOOP, Waveform(limit(samples), 80e6)).notes[0]


def test_compression_and_coarse_quantisation_are_not_called_clipping():
    compressed = LOOP.stream / (1 + np.abs(LOOP.stream) ** 4) ** 0.25
    assert align(LOOP, Waveform(np.tile(compressed, 3), 80e6)).notes == ()
    assert align(LOOP, Waveform(np.round(LOOP.stream * 10), 80e6)).notes == ()


def test_a_rounded_rate_is_followed_and_questioned():
    found = align(LOOP, Waveform(LOOP.samples, 80.04e6))
    assert found.clock_ppm == pytest.approx(500, abs=0.1)
    assert "stated sample rates" in found.notes[0]


def _every_fourth_block_shared():
    return np.where(np.arange(48)[:, None] % 4, ofdm(48, seed=1).samples, LOOP.samples)


TIMES = np.arange(6000)
REFUSED = {
    "like noise": Waveform(np.random.default_rng(0).normal(size=(6000, 2)) @ [1, 1j], 80e6),
    "single tone": Waveform(np.exp(0.1j * TIMES), 80e6),
    "another waveform": ofdm(48, seed=1),
    "another waveform.*scheme": Waveform(_every_fourth_block_shared(), 80e6),
    r"about (79|80|81)\S* MS/s would fit": Waveform(LOOP.samples, 122.88e6),
    "cannot hold a signal": Waveform(LOOP.samples, 80.0),
    "no signal": Waveform(np.full(500, 1 + 1j), 80e6),
    "only one of I and Q": Waveform(LOOP.samples.real, 80e6),
    "NaN": Waveform(np.r_[LOOP.stream, np.nan], 80e6),
    "Too little": Waveform(LOOP.stream[:20], 80e6),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_wrong_recording_is_refused_with_its_reason(reason):
    with pytest.raises(InputError, match=reason):
        align(LOOP, REFUSED[reason])


@settings(max_examples=25)
@given(count=st.integers(0, 700), ratio=st.floats(0.2, 3), seed=st.integers(0, 99))
def test_a_few_samples_of_noise_are_never_taken_for_the_waveform(count, ratio, seed):
    noise = np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]
    with pytest.raises(InputError):
        align(ofdm(2), Waveform(noise, ratio * 80e6))
