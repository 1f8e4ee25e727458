import numpy as np
import pytest

from instruments.errors import InputError
from instruments.formats import read_file, read_iq

FSW_SECOND = 1.460499e-05 + 4.245638e-07j


@pytest.mark.parametrize(
    ("name", "count", "rate_hz", "rms", "second"),
    [
        ("FG_Sine_0.35MHz.wv", 100, 35e6, 0.9999902, 0.06277657 + 0.06277657j),
        ("FG_Sine_1MHz_080deg.wv", 100, 100e6, 0.9176865, 0.05761895 - 0.8888516j),
        ("Sine-1MHZ.wv", 360, 30e6, 1.000003, 0.9781487 + 0.2079226j),
        ("dummy.wv", 2, 100e6, 0.7746164, 0.6000244 + 0.8000122j),
        ("dummy_mwv.wv", 2000, 200e6, 0, 0),
        ("FromFSW_1ch_WithPreview.iq.tar", 1001, 32e6, 0.0001040327, FSW_SECOND),
        ("Sine-1MHZ.iq.tar", 360, 30e6, 0.9999724, 0.9781189 + 0.2079163j),
        ("dummy.iq.tar", 2, 1e4, 0.7745967, 0.6 + 0.8j),
        ("FromFSW_1ch_asiqw.iqw", 1001, None, 0.0001040327, FSW_SECOND),
    ],
)
def test_recordings(shared_data, name, count, rate_hz, rms, second):
    recording = read_iq(shared_data / "iq-files" / name)
    assert (recording.samples.size, recording.rate_hz) == (count, rate_hz)
    assert recording.mean_power**0.5 == pytest.approx(rms, rel=1e-6)
    assert recording.samples[1] == pytest.approx(second, rel=1e-6)


def test_an_analyzers_noise_shows_either_iqw_order(shared_data, save):
    recording = read_iq(shared_data / "iq-files" / "FromFSW_1ch_WithPreview.iq.tar")
    assert recording.center_hz == 13.25e9
    assert recording.power_dbm == pytest.approx(10 * np.log10(0.0001040327**2 / 50) + 30)
    interleaved = save("a.iqw", recording.samples.tobytes())
    for path in (interleaved, shared_data / "iq-files" / "FromFSW_1ch_asiqw.iqw"):
        np.testing.assert_array_equal(read_iq(path).samples, recording.samples)


def test_keysight_trace(shared_data):
    path = shared_data / "iq-files" / "N9038A_OneTrace.csv"
    trace = read_file(path)
    assert (trace.levels_dbm.size, trace.rbw_hz, trace.span_hz) == (1001, 10e3, 270e6)
    assert trace.levels_dbm[:2] + 106.9897 == pytest.approx([12.7683, 8.6978], abs=1e-4)
    assert trace.frequencies_hz[trace.levels_dbm.argmax()] == 160.95e6
    assert "56.9081 dBuV" in trace.notes[0]
    with pytest.raises(InputError, match="swept trace"):
        read_iq(path)


@pytest.mark.parametrize(
    ("name", "count", "rate_hz", "papr_db"),
    [
        ("modes1_cut.bin", 131_072, None, 15.56),
        ("g001_433.92M_250k.cu8", 65_536, 250e3, 15.69),
        ("vdl2_iq_cut.wav", 60_000, 44_100, 4.93),
        ("cc1101.complex", 14_672, None, 2.62),
        ("usrp_samples.dat", 21_440, None, 9.92),
        ("weblab_Output_NN_Test.mat", 10_000, None, 3.92),
        ("rfsoc_rx_cut.mat", 8000, 614.4e6, 0.29),
        ("itu_DataTest3_cut.mat:in", 9000, None, 8.92),
        ("itu_DataTest3_cut.mat:out", 9000, None, 7.51),
    ],
)
def test_published_captures(shared_data, name, count, rate_hz, papr_db):
    recording = read_iq(shared_data / "field" / name)
    assert (recording.samples.size, recording.rate_hz) == (count, rate_hz)
    peak = np.abs(recording.samples).max() ** 2
    assert 10 * np.log10(peak / recording.mean_power) == pytest.approx(papr_db, abs=0.006)


@pytest.mark.parametrize(
    ("name", "points", "first_last_peak_mhz", "peak", "unit", "rbw_hz"),
    [
        ("E4411DATA.CSV", 401, (500, 1000, 882.5), 21.17, "dB", 100e3),
        ("N9340B.CSV", 461, (0.1, 30, 0.1), -43.73, "dBm", 10e3),
        ("tek_1M-11M.csv", 801, (1, 11, 1), 57.43, "dBuVPerMeter", 9e3),
        ("IN_001.csv", 271, (54, 88, 63.067), -94.5, "dBm", 15e3),
        ("RFExplorer.csv", 112, (600, 659.464, 614.464), -49.37, "dBm", None),
    ],
)
def test_published_traces(shared_data, name, points, first_last_peak_mhz, peak, unit, rbw_hz):
    trace = read_file(shared_data / "field" / name)
    top = trace.levels_dbm.argmax()
    assert (trace.levels_dbm.size, trace.unit, trace.rbw_hz) == (points, unit, rbw_hz)
    assert trace.frequencies_hz[[0, -1, top]] / 1e6 == pytest.approx(first_last_peak_mhz)
    assert trace.levels_dbm[top] == pytest.approx(peak, abs=0.005)
