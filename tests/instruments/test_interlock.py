import math
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from instruments import own_emulators
from instruments.errors import InputError, InstrumentError
from instruments.interfaces import Level
from instruments.interlock import Interlock, RfUnconfirmedError

RIGS = ["keysight", "rs", "pluto"]
OFF = {"keysight": "OUTP OFF", "rs": "OUTP1 OFF", "pluto": "WRITE.*OUTPUT voltage0 hardwaregain"}
posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows cannot send these signals")

PROGRAM = """
import sys, time
import numpy as np
from instruments.drivers.keysight import KeysightGenerator
from instruments.drivers.pluto import PlutoSource
from instruments.interlock import Interlock
from instruments.limits import Limits
from instruments.waveform import Waveform

address, mode = sys.argv[1:]
source = (PlutoSource if address.startswith("ip:") else KeysightGenerator)(address, timeout_s=60)
limits = Limits(max_device_input_dbm=10, max_analyzer_input_dbm=10, max_gain_db=0)
interlock = Interlock(source, limits, armed=mode != "unarmed")
transmission = interlock.transmit(Waveform(1j ** np.arange(64), 20e6), 2.4e9, -20)
if mode == "abandon":
    transmission.__enter__()
    sys.exit(0)
with transmission:
    print("on", flush=True)
    time.sleep(120)
"""


def program(served, mode):
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM, served.source.address, mode],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell that starts tests in the background leaves SIGINT ignored.
        preexec_fn=(lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        if os.name == "posix"
        else None,
    )


@pytest.mark.parametrize("rig", RIGS)
def test_rf_is_on_only_inside_the_block_and_comes_on_last(wired, tones, rig):
    bench, before = wired(rig), []

    def prepare():
        before.append(bench.path.device_input_dbm)

    with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20, prepare):
        assert bench.path.rf_on
        assert bench.path.device_input_dbm == pytest.approx(-20, abs=0.02)
    assert before[0] < -80
    assert not bench.path.rf_on


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
def test_any_exception_switches_off(wired, tones, rig, error):
    bench = wired(rig)
    with pytest.raises(error), bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
        raise error
    assert not bench.path.rf_on


@pytest.mark.parametrize("rig", ["keysight", "rs"])
def test_the_peak_decides_and_not_the_mean(wired, tones, rig):
    bench, four = wired(rig, limit_dbm=-10), tones(dict.fromkeys(range(4), 1))  # 6.02 dB
    bench.faults.watch()
    with pytest.raises(InputError, match=r"-9\.98 dBm at the device's input"):
        bench.record(four, -16)
    assert bench.faults.messages == []
    bench.record(four, -16.3, range_dbm=0)
    assert bench.path.greatest_device_dbm == pytest.approx(-10.28, abs=0.02)


def test_a_plutos_calibration_tones_count(wired, tones):
    refused, allowed = wired("pluto", limit_dbm=5), wired("pluto", limit_dbm=7.5)
    with pytest.raises(InputError, match="calibration tones"):
        refused.record(tones({8: 1}), -40)
    allowed.record(tones({8: 1}), -40)
    assert refused.path.greatest_device_dbm == -math.inf
    assert allowed.path.greatest_device_dbm == pytest.approx(7, abs=0.01)


@pytest.mark.parametrize("level", [math.nan, math.inf, -math.inf])
def test_a_level_that_is_no_number_is_refused(wired, tones, level):
    with pytest.raises(InputError, match="finite"):
        wired("rs").record(tones({8: 1}), level)


@pytest.mark.parametrize(("level", "words"), [((-17, -17), "reports -17"), ((-20, 11), "peaks")])
def test_what_the_source_reports_is_checked_before_rf(wired, tones, level, words):
    bench = wired("rs")
    bench.source.load = lambda permit: Level(*level)
    with pytest.raises(InstrumentError, match=words):
        bench.record(tones({8: 1}))
    assert bench.path.greatest_device_dbm == -math.inf


def test_a_permit_cannot_be_kept_altered_or_lent(wired, tones):
    bench, other, kept = wired("keysight"), wired("rs"), []
    load = bench.source.load
    bench.source.load = lambda permit: kept.append(permit) or load(permit)
    with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
        with pytest.raises(InputError, match="Interlock"):
            load(replace(kept[0], power_dbm=20))
        with pytest.raises(InputError, match="Interlock"):
            other.source.switch_on(kept[0])
        with pytest.raises(InputError, match="already transmitting"):
            bench.record(tones({8: 1}))
    with pytest.raises(InputError, match="Interlock"):
        bench.source.switch_on(kept[0])
    assert not bench.path.rf_on and not other.path.rf_on


def test_a_waveform_changed_in_place_is_checked_again(wired, tones):
    bench, waveform = wired("keysight", limit_dbm=-10), tones({8: 1})
    bench.record(waveform)
    waveform.samples[5] = 30
    with pytest.raises(InputError, match="max_device_input_dbm"):
        bench.record(waveform)


@pytest.mark.parametrize("rig", RIGS)
def test_a_lost_connection_is_remade_to_switch_off(wired, tones, rig):
    bench = wired(rig)
    with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
        bench.faults.inject("drop", OFF[rig])
    assert bench.faults.fired and not bench.path.rf_on


@pytest.mark.parametrize("rig", RIGS)
def test_rf_that_cannot_be_switched_off_is_reported_loudly(wired, tones, rig, caplog):
    bench = wired(rig)
    with (
        pytest.raises(RfUnconfirmedError, match="RF MAY STILL BE ON"),
        bench.interlock.transmit(tones({8: 1}), 2.4e9, -20),
    ):
        bench.faults.inject("vanish", 0)
        raise KeyboardInterrupt
    assert bench.path.rf_on
    assert [record.levelname for record in caplog.records] == ["CRITICAL"]


def test_a_loopback_emulator_of_another_process_needs_arming(emulators):
    served = emulators("keysight")
    served.faults.watch()
    with program(served, "unarmed") as child:
        assert "is not armed" in child.communicate(timeout=120)[1]
    assert served.faults.messages == []


def test_only_true_arms_and_a_stopped_emulator_is_no_longer_ours(wired):
    bench = wired("rs")
    assert bench.interlock.armed
    own_emulators.remove(bench.source.address)
    assert not bench.interlock.armed
    assert not Interlock(bench.source, bench.interlock.limits, armed="no").armed


def test_a_thread_that_sigterm_would_not_reach_cannot_transmit(wired, tones):
    bench = wired("rs")
    own_emulators.remove(bench.source.address)
    armed = Interlock(bench.source, bench.interlock.limits, armed=True)
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="main thread"):
            pool.submit(armed.transmit(tones({8: 1}), 2.4e9, -20).__enter__).result()
    finally:
        signal.signal(signal.SIGTERM, handler)


@posix_only
@pytest.mark.parametrize("rig", ["keysight", "pluto"])
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", -2)])
def test_a_signal_switches_off_and_then_has_its_effect(emulators, rig, name, status):
    served = emulators(rig)
    with program(served, "hold") as child:
        assert child.stdout.readline() == "on\n"
        assert served.path.rf_on
        child.send_signal(getattr(signal, name))
        child.communicate(timeout=120)
    assert child.returncode == status
    assert not served.path.rf_on


@pytest.mark.parametrize("rig", ["keysight", "pluto"])
def test_leaving_python_with_rf_on_switches_off(emulators, rig):
    served = emulators(rig)
    with program(served, "abandon") as child:
        errors = child.communicate(timeout=120)[1]
    assert (child.returncode, errors) == (0, "")
    assert served.path.greatest_device_dbm > -21 and not served.path.rf_on


@pytest.mark.parametrize("first", [True, False])
def test_no_signal_cuts_short_the_switching_off(wired, tones, first):
    bench, rf_when_handled = wired("rs"), []
    switch_off = bench.source.switch_off

    def impatient():
        for _ in range(3 * bench.path.rf_on):
            signal.raise_signal(signal.SIGTERM)
        switch_off()

    def handler(number, frame):
        rf_when_handled.append(bench.path.rf_on)
        raise SystemExit

    bench.source.switch_off = impatient
    usual = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(SystemExit), bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
            if first:
                signal.raise_signal(signal.SIGTERM)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert rf_when_handled == [False]


@posix_only
def test_ctrl_z_waits_until_rf_is_off(wired, tones):
    bench, rf_when_suspended = wired("rs"), []
    usual = signal.signal(signal.SIGTSTP, lambda *_: rf_when_suspended.append(bench.path.rf_on))
    try:
        with bench.interlock.transmit(tones({8: 1}), 2.4e9, -20):
            signal.raise_signal(signal.SIGTSTP)
            assert bench.path.rf_on
    finally:
        signal.signal(signal.SIGTSTP, usual)
    assert rf_when_suspended == [False]
