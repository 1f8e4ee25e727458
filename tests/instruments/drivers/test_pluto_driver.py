import math
import re
import signal
import sys

import numpy as np
import pytest

from instruments.drivers.pluto import PlutoSource
from instruments.drivers.pluto_link import libiio_problem
from instruments.drivers.pluto_state import filter_file
from instruments.emulators.pluto_context import TX_LO, power_up
from instruments.errors import InputError, InstrumentError
from instruments.interfaces import Tuning
from instruments.waveform import Waveform


@pytest.mark.parametrize("rate_hz", [1e6, 20e6, 30.72e6, 61.44e6])
def test_the_level_is_exact_between_gain_steps_at_any_rate(wired, tones, rate_hz):
    bench = wired("pluto")
    with bench.interlock.transmit(Waveform(tones({8: 1}).samples, rate_hz), 2.4e9, -21.37):
        assert bench.path.device_input_dbm == pytest.approx(-21.37, abs=0.02)


def test_calibration_corrects_both_directions(wired, tones):
    bench = wired("pluto", source={"calibration_db": -2.5}, analyzer={"calibration_db": 4.0})
    radio = bench.served.source.radio
    radio.tx_error_db, radio.rx_error_db = -2.5, 4.0
    with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
        assert bench.path.device_input_dbm == pytest.approx(-20, abs=0.02)
    assert 10 * math.log10(bench.record(tones({8: 1})).mean_power) == pytest.approx(-20, abs=0.03)
    assert bench.source.capabilities(20e6).calibrated


def test_a_strong_unit_has_strong_tones_and_a_weak_one_is_not_trusted():
    def tone_dbm(calibration_db):
        return PlutoSource("ip:127.0.0.1", calibration_db=calibration_db).capabilities(1e6).tone_dbm

    assert [tone_dbm(db) for db in (None, 2.0, -2.0)] == [7, 9, 7]


def test_it_calibrates_only_when_a_setting_changes(wired, tones):
    bench = wired("pluto")
    bench.record(tones({8: 1}))
    first = bench.served.source.radio.calibrations
    bench.record(tones({9: 1}), -30)
    assert bench.served.source.radio.calibrations == first > 0


@pytest.mark.parametrize("rig", ["pluto", "rs+pluto"])
def test_the_analyzer_cannot_set_off_tones_around_the_interlock(wired, rig):
    bench = wired(rig)
    with pytest.raises(InputError, match="TX port"):
        bench.analyzer.configure(Tuning(2.4e9, 10e6, 7e6, -10), 4096)
    assert bench.served.analyzer.radio.calibrations == 0


def test_a_bandwidth_that_the_chip_clamps_silently_is_caught(wired, tones):
    bench = wired("pluto", source={"chip": "ad9364"})
    with pytest.raises(InstrumentError, match="rf_bandwidth = 20000000, not 40000000"):
        bench.record(Waveform(tones({8: 1}).samples, 40e6))


@pytest.mark.parametrize(
    ("frequency_hz", "rate_hz", "dbm", "words"),
    [
        (5e9, 20e6, -20, "325 to 3800 MHz"),
        (1e9, 80e6, -20, "61.44 MS/s"),
        (1e9, 20e6, 3, "would have to give peaks of 3.0 dBm"),
    ],
)
def test_what_it_cannot_do_is_known_beforehand(wired, tones, frequency_hz, rate_hz, dbm, words):
    plan = wired("pluto").interlock.plan(
        Waveform(tones({8: 1}).samples, rate_hz), frequency_hz, dbm
    )
    assert words in " ".join(plan.refusals)


def test_ctrl_c_waits_until_a_buffer_is_whole(wired, tones, monkeypatch):
    bench, made = wired("pluto"), []
    import iio

    make = iio.Buffer.__init__

    def interrupted(self, *arguments):
        signal.raise_signal(signal.SIGINT)
        make(self, *arguments)
        made.append(len(self))

    monkeypatch.setattr(iio.Buffer, "__init__", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            bench.record(tones({8: 1}))
    finally:
        signal.signal(signal.SIGINT, usual)
    assert made == [4 * 1024] and not bench.path.rf_on


def test_a_short_read_is_not_taken_for_a_capture(wired, tones):
    bench = wired("pluto")
    bench.faults.inject("short", "READBUF")
    with pytest.raises(InstrumentError, match="only 4096 samples"):
        bench.record(tones({8: 1}))


@pytest.mark.parametrize("address", ["", "ip:", "usb:", "local:", "192.168.2.1", "ip: x", "xml:a"])
def test_an_address_that_would_start_a_search_is_refused(address):
    with pytest.raises(InputError, match="not the address of one Pluto"):
        PlutoSource(address)


def test_a_missing_library_gives_the_remedy(monkeypatch, emulators):
    port = emulators("rs").source.port
    monkeypatch.setitem(sys.modules, "adi", None)
    assert "libiio" in libiio_problem()
    with pytest.raises(InputError, match="To get it"):
        PlutoSource(f"ip:127.0.0.1:{port}").identify()


@pytest.mark.parametrize("rate_hz", [1e6, 20e6, 30e6, 50e6, 61.44e6])
def test_our_filter_is_flat_and_as_strong_as_pyadi_iios(wired, rate_hz):
    """So a calibration_db that was measured with theirs still holds."""
    bench, files = wired("pluto"), [filter_file(rate_hz)]
    bench.served.source.radio._load_fir = lambda text, load=bench.served.source.radio._load_fir: (
        files.append(text) or load(text)
    )
    bench.source.identify()
    bench.source._link._radio.sample_rate = int(rate_hz)
    ours, theirs = (np.array(re.findall(r"^(-?\d+),", text, re.M), float) for text in files)
    assert files[0].split("\n")[:2] == files[1].split("\n")[:2]
    assert ours.size == theirs.size - 16 and np.abs(ours).max() < 32768
    band = np.linspace(0, 0.45, 50) / int(files[0].split()[5])
    response = np.abs(np.exp(2j * np.pi * np.outer(band, np.arange(ours.size))) @ ours)
    assert 20 * np.log10(response / theirs.sum()) == pytest.approx(0, abs=0.12)


def test_it_calibrates_at_the_frequency_in_use(wired, tones):
    bench = wired("pluto")
    for frequency_hz in (2.4e9, 2.42e9):
        with bench.interlock.transmit(tones({8: 1}), frequency_hz, -20):
            assert bench.served.source.radio.calibrated_at_hz == frequency_hz


def test_an_analyzer_powers_its_transmitter_down_and_says_how_to_wake_it(wired, tones):
    bench = wired("rs+pluto", analyzer={"tx_terminated": True})
    bench.record(tones({8: 1}))
    assert bench.served.analyzer.radio.number(*TX_LO, "powerdown") == 1
    assert "altvoltage1 powerdown 0" in bench.analyzer.notes()[-1]


def test_firmware_without_some_attributes_still_works(wired, tones, monkeypatch):
    newer = ("calib", "bist", "xo_", "external", "adi,")
    older = {key: value for key, value in power_up().items() if not key[3].startswith(newer)}
    monkeypatch.setattr("instruments.emulators.pluto_context.power_up", lambda: older)
    capture = wired("pluto").record(tones({8: 1}))
    assert 10 * math.log10(capture.mean_power) == pytest.approx(-20, abs=0.03)
