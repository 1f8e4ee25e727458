"""What every driver must do.

By default this runs on emulators. With `--bench-file B.toml` it runs on that bench, 10 dB below
its drive and within its limits, and the tests that need RF also need `--arm`.
"""

import math
import os
import tomllib
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
import pytest

from instruments.errors import InputError
from instruments.interfaces import Analyzer, Source, SweptAnalyzer, Tuning
from instruments.interlock import Interlock, Permit
from instruments.storage import read_text
from testbench.lab.rig import drivers, emulated_rig, limits_of
from testbench.lab.rig_settings import HardwareSettings
from testbench.pytest_plugin import require_libiio
from testbench.roles.amplifiers import LinearAmplifier

EMULATED = ["keysight", "rs", "pluto", "rs+pluto"]
RATE_HZ, SAMPLES = 20e6, 16384


@dataclass
class Rig:
    source: Source
    analyzer: Analyzer
    interlock: Interlock
    frequency_hz: float
    input_dbm: float
    emulated: bool

    def measure(self, waveform, set_up, *, below_db=0.0, range_db=3.0):
        if not self.interlock.armed:
            pytest.skip("switches RF on: check the wiring, then add --arm")
        level = self.input_dbm - below_db
        peak_dbm = self.interlock.plan(waveform, self.frequency_hz, level).peak_analyzer_dbm
        tuning = Tuning(self.frequency_hz, RATE_HZ, 0.725 * RATE_HZ, peak_dbm + range_db)
        ready = []
        with self.interlock.transmit(
            waveform, self.frequency_hz, level, lambda: ready.append(set_up(tuning))
        ):
            return ready[0]()

    def record(self, waveform, **levels):
        def set_up(tuning):
            self.analyzer.configure(tuning, SAMPLES)
            return self.analyzer.capture

        return self.measure(waveform, set_up, **levels)


def pytest_generate_tests(metafunc):
    real = metafunc.config.getoption("--bench-file")
    metafunc.parametrize("rig", ["bench-file"] if real else EMULATED, indirect=True)


@pytest.fixture
def rig(request):
    path = request.config.getoption("--bench-file")
    with ExitStack() as stack:
        if path:
            if os.environ.get("PYTEST_XDIST_WORKER"):
                pytest.fail("Real instruments take one test at a time. Leave out -n.")
            settings = HardwareSettings(**tomllib.loads(read_text(path, 10**6))["amplifier"])
        else:
            if "pluto" in request.param:
                require_libiio()
            settings = stack.enter_context(emulated_rig(request.param, LinearAmplifier())).settings
        source, analyzer = (stack.enter_context(closing(driver)) for driver in drivers(settings))
        interlock = Interlock(source, limits_of(settings), armed=request.config.getoption("--arm"))
        drive_dbm = settings.drive_dbm
        if drive_dbm is None:
            drive_dbm = settings.saturation_input_dbm - settings.backoff_db
        yield Rig(source, analyzer, interlock, settings.frequency_hz, drive_dbm - 10, not path)


def band_db(capture, offset_hz, width_hz=400e3):
    window = np.blackman(capture.stream.size)
    spectrum = np.abs(np.fft.fft(capture.stream * window)) ** 2 / (window.size * (window @ window))
    near = np.abs(np.fft.fftfreq(window.size, 1 / capture.rate_hz) - offset_hz) < width_hz / 2
    return 10 * math.log10(spectrum[near].sum())


def test_both_identify_themselves_again_after_closing(rig):
    for instrument in (rig.source, rig.analyzer):
        first = instrument.identify()
        instrument.close()
        instrument.close()
        assert instrument.identify() == first
        assert first.description and first.address == instrument.address
        assert first.emulated or not rig.emulated


def test_the_source_refuses_a_permit_that_no_interlock_issued(rig, tones):
    forged = Permit(rig.interlock.drive(tones({64: 1})), rig.frequency_hz, -80.0)
    for method in (rig.source.load, rig.source.switch_on):
        with pytest.raises(InputError, match="Interlock"):
            method(forged)


def test_capture_needs_configuring_first(rig):
    with pytest.raises(InputError, match="configure"):
        rig.analyzer.capture()


def test_tones_arrive_on_their_own_sides_in_proportion(rig, tones):
    capture = rig.record(tones({128: 1, -64: 0.5}))
    strong = band_db(capture, 2.5e6)
    assert strong - band_db(capture, -1.25e6) == pytest.approx(6.02, abs=0.7)
    assert strong - band_db(capture, -2.5e6) > 25
    assert not capture.overloaded
    assert capture.stream.size / capture.rate_hz == pytest.approx(SAMPLES / RATE_HZ, rel=0.02)


def test_a_step_in_level_shows_in_the_very_next_capture(rig, tones):
    waveform = tones({128: 1})
    high, low = (band_db(rig.record(waveform, below_db=db), 2.5e6) for db in (0, 6))
    assert high - low == pytest.approx(6, abs=0.7)


def test_mean_power_does_not_depend_on_crest_factor_or_scale(rig, tones):
    flat = rig.record(tones({64: 1e-4}))
    peaky = rig.record(tones(dict.fromkeys(range(60, 68), 3e4)))
    assert band_db(peaky, 1.25e6, 1e6) == pytest.approx(band_db(flat, 1.25e6, 1e6), abs=0.7)


def test_a_short_odd_waveform_keeps_its_period(rig, tones):
    capture = rig.record(tones({3: 1}, samples=25))
    assert band_db(capture, 2.4e6) == pytest.approx(10 * math.log10(capture.mean_power), abs=0.2)


def test_rf_is_off_afterwards(rig, tones):
    on = band_db(rig.record(tones({128: 1})), 2.5e6)
    assert band_db(rig.analyzer.capture(), 2.5e6) < on - 25


def test_overload_is_reported(rig, tones):
    if not rig.emulated:
        pytest.skip("would overload a real analyzer on purpose")
    assert rig.record(tones({128: 1}), below_db=-20, range_db=-25).overloaded


def test_the_analyzers_own_measurements_agree_with_the_waveform(rig, tones):
    if not isinstance(rig.analyzer, SweptAnalyzer):
        pytest.skip("this analyzer only records I/Q")
    waveform = tones({32: 1, -224: 10**-0.75, 272: 10**-1.0})
    main_dbm = band_db(rig.record(waveform), 0.625e6)
    aclr = rig.measure(waveform, lambda at: rig.analyzer.set_up_aclr(at, 4.5e6, 5e6))
    assert (aclr.channel_dbm, aclr.lower_db, aclr.upper_db) == pytest.approx(
        (main_dbm, 15, 20), abs=1
    )
    trace = rig.measure(waveform, lambda at: rig.analyzer.set_up_sweep(at, 100e3))
    top = trace.levels_dbm.argmax()
    assert trace.frequencies_hz[top] == pytest.approx(rig.frequency_hz + 0.625e6, abs=200e3)
    assert trace.levels_dbm[top] == pytest.approx(main_dbm, abs=1)
