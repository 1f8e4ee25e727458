import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.errors import InputError
from instruments.formats import Recording, Trace, read_file, read_iq, write_iq
from instruments.waveform import Waveform
from testbench.measurements.inspection import inspect_recording, power_spectrum


def tones(size, *pairs):
    time = np.arange(size) / 80e6
    return sum(level * np.exp(2j * np.pi * hz * time) for hz, level in pairs)


def as_json(found):
    return json.loads(json.dumps(dataclasses.asdict(found), allow_nan=False))


def test_tones_give_the_closed_forms():
    samples = tones(16000, (1e6, 1), (-21e6, 0.1), (19e6, 0.01))
    found = inspect_recording(Recording(samples, 80e6, scale="volts rms"), bandwidth_hz=20e6)
    assert (found.samples, found.duration_s, found.offset_hz) == (16000, 2e-4, 20e6)
    assert found.rms == pytest.approx(1.0101**0.5)
    assert found.papr_db == pytest.approx(10 * np.log10(1.11**2 / 1.0101))
    assert found.power_dbm == pytest.approx(10 * np.log10(1.0101 / 50) + 30)
    assert found.channel_power_dbm == pytest.approx(10 * np.log10(1 / 50) + 30)
    assert (found.aclr_lower_db, found.aclr_upper_db) == pytest.approx((20, 40))


def test_the_spectrum_is_welchs():
    from scipy.signal import welch

    samples = np.random.default_rng(0).normal(size=2 * 8192).view(complex)
    frequencies_hz, density = power_spectrum(Waveform(samples, 80e6))
    expected = welch(samples, 80e6, "hann", 2048, 1536, detrend=False, return_onesided=False)
    np.testing.assert_array_equal(frequencies_hz, np.fft.fftshift(expected[0]))
    np.testing.assert_allclose(density, np.fft.fftshift(expected[1]), rtol=0.01)


@pytest.mark.parametrize("size", [700, 50_000])
def test_a_clean_sixteen_bit_signal_shows_over_80_db(tmp_path, size):
    spectrum = np.random.default_rng(0).normal(size=2 * 65536).view(complex)
    samples = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(65536, 1 / 80e6)) < 9e6))[:size]
    write_iq(tmp_path / "a.wv", Waveform(samples, 80e6))
    found = inspect_recording(read_iq(tmp_path / "a.wv"), bandwidth_hz=18e6, offset_hz=20e6)
    assert min(found.aclr_lower_db, found.aclr_upper_db) > 80


@pytest.mark.parametrize(
    ("name", "rate_hz", "papr_db", "aclr_db"),
    [("DPA", 800e6, 6.73, (33.6, 31.6)), ("APA", 983.04e6, 8.30, (30.8, 31.1))],
)
def test_real_amplifiers(shared_data, name, rate_hz, papr_db, aclr_db):
    recording = read_iq(shared_data / "pa" / f"{name}_200MHz" / "test_output.csv", rate_hz=rate_hz)
    found = inspect_recording(recording, bandwidth_hz=200e6)
    assert found.papr_db == pytest.approx(papr_db, abs=0.005)
    assert (found.aclr_lower_db, found.aclr_upper_db) == pytest.approx(aclr_db, abs=0.2)


def test_a_trace_is_integrated_over_the_noise_bandwidth():
    offsets_hz = np.linspace(-40e6, 40e6, 8001)
    lines = ((0, 1), (-20e6, 1e-3), (20e6, 1e-4))  # each seen through a Gaussian RBW of 100 kHz
    levels = 1e-15 + sum(mw * 0.5 ** ((2 * (offsets_hz - hz) / 1e5) ** 2) for hz, mw in lines)
    trace = Trace(2.4e9 + offsets_hz, 10 * np.log10(levels), 1e5, "RMS")
    found = inspect_recording(trace, bandwidth_hz=18e6, offset_hz=20e6)
    assert (found.points, found.span_hz, found.peak_hz, found.rms) == (8001, 80e6, 2.4e9, None)
    assert found.channel_power_dbm == pytest.approx(0, abs=1e-3)
    assert (found.aclr_lower_db, found.aclr_upper_db) == pytest.approx((30, 40), abs=1e-3)
    unknown = inspect_recording(dataclasses.replace(trace, rbw_hz=None), bandwidth_hz=18e6)
    assert unknown.channel_power_dbm is None
    assert "no RBW" in " ".join(unknown.notes)


def test_a_real_trace_warns_of_its_settings(shared_data):
    found = inspect_recording(read_file(shared_data / "iq-files" / "N9038A_OneTrace.csv"))
    assert (found.peak_hz, round(found.peak_dbm, 2)) == (160.95e6, -50.08)
    assert "detector is 'Peak'" in found.notes[-1]
    assert "further apart than the RBW" in found.notes[-2]


@pytest.mark.parametrize(
    ("samples", "missing", "why"),
    [
        (np.zeros(5000, complex), ["papr_db", "power_dbm", "aclr_lower_db"], "zero"),
        (np.ones(2, complex), ["aclr_lower_db", "aclr_upper_db"], "too coarse"),
        (np.ones(5000, complex), ["power_dbm"], "not in volts"),
    ],
)
def test_a_figure_without_meaning_is_none_with_a_reason(samples, missing, why):
    found = as_json(inspect_recording(Recording(samples, 80e6), bandwidth_hz=20e6))
    assert [found[name] for name in missing] == [None] * len(missing)
    assert why in " ".join(found["notes"])


@pytest.mark.parametrize(
    ("rate_hz", "bandwidth_hz", "offset_hz", "cause"),
    [
        (None, None, None, "--rate"),
        (80e6, 30e6, None, "need 90,000,000 Hz"),
        (80e6, 20e6, 10e6, "overlap"),
        (80e6, None, 20e6, "--bandwidth too"),
        (80e6, np.nan, None, "--bandwidth, in Hz, must be"),
        (80e6, 20e6, -20e6, "--offset, in Hz, must be"),
    ],
)
def test_bad_settings(rate_hz, bandwidth_hz, offset_hz, cause):
    recording = Recording(np.ones(100, complex), rate_hz)
    with pytest.raises(InputError, match=cause):
        inspect_recording(recording, bandwidth_hz=bandwidth_hz, offset_hz=offset_hz)


@given(st.integers(1, 9000), st.integers(-30, 17), st.floats(1e-3, 1 / 3))
def test_ratios_do_not_depend_on_the_level(size, exponent, bandwidth_hz):
    samples = np.random.default_rng(size).normal(size=2 * size).view(complex)
    plain, scaled = (
        as_json(inspect_recording(Recording(x.astype("c8"), 1.0), bandwidth_hz=bandwidth_hz))
        for x in (samples, samples * 10.0**exponent)
    )
    for name in ("papr_db", "aclr_lower_db", "aclr_upper_db"):
        assert scaled[name] == pytest.approx(plain[name], abs=1e-3)
